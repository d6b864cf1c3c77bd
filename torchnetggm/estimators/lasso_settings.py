"""The boundary for the lasso's settings: from an estimator's parameters to a problem to search."""

import math
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchnetggm.devices import resolve_device
from torchnetggm.errors import InputError
from torchnetggm.estimators.alignment import AlignedNetworks, locate_pairs
from torchnetggm.estimators.folds import naming_fold, rows_of, second_moments, split_rows, subsample
from torchnetggm.estimators.sample import Sample
from torchnetggm.io.archive import fingerprint
from torchnetggm.networks import standardize
from torchnetggm.seeding import resolve_seed
from torchnetggm.selection.criteria import Criterion, HeldOutLoss, InformationCriterion
from torchnetggm.selection.grid import GRID_POINTS
from torchnetggm.selection.problem import LassoProblem
from torchnetggm.selection.search import SearchOptions, check_budget

if TYPE_CHECKING:
    from torchnetggm.estimators.lasso import NetworkGraphicalLasso


def lasso_problem(
    settings: "NetworkGraphicalLasso", sample: Sample, networks: AlignedNetworks, seed: int
) -> LassoProblem:
    """Check the settings that define the criterion, and state the problem."""
    resolve_device(settings.device)
    if not (isinstance(settings.tol, Real) and 0 < settings.tol < math.inf):
        raise InputError(f"tol must be a positive number, not {settings.tol!r}.")
    forced = locate_pairs(settings.forced_edges, sample, "forced_edges")
    forbidden = locate_pairs(settings.forbidden_edges, sample, "forbidden_edges")
    if both := sorted(set(map(tuple, forced)) & set(map(tuple, forbidden))):
        pair = tuple(sample.names[end] for end in both[0])
        raise InputError(f"The pair {pair} is in both forced_edges and forbidden_edges.")
    return LassoProblem(
        correlation=torch.from_numpy(sample.correlation),
        n=sample.n,
        networks=standardize(torch.from_numpy(networks.values)),
        criterion=_criterion(settings, sample, seed),
        forced=forced,
        forbidden=forbidden,
        tol=float(settings.tol),
        device=str(settings.device),
    )


def search_options(settings: "NetworkGraphicalLasso", problem: LassoProblem) -> SearchOptions:
    """Check the settings of the search."""
    if settings.search not in ("bayesopt", "grid"):
        raise InputError(f"search must be 'bayesopt' or 'grid', not {settings.search!r}.")
    evaluations = settings.evaluations
    if evaluations is not None:
        evaluations = check_count(evaluations, "evaluations")
        GRID_POINTS.check(evaluations, "the number of evaluations")
    bounds = settings.bounds
    if bounds is not None:
        shape = (len(problem.networks) + 1, 2)
        bounds = _finite_array(bounds, shape, "bounds", "a (low, high) for the intercept")
        if (bounds[:, 0] > bounds[:, 1]).any():
            raise InputError(f"bounds must have low ≤ high in each pair, not {bounds.tolist()}.")
    batch_size = check_count(settings.batch_size, "batch_size")
    options = SearchOptions(settings.search, evaluations, batch_size, bounds)
    check_budget(problem, options)
    return options


def given_beta(beta: Any, problem: LassoProblem) -> np.ndarray:
    """Check a β that skips the search."""
    return _finite_array(beta, (len(problem.networks) + 1,), "beta", "a number for the intercept")


def job_seed(random_state: Any, checkpoint: Any) -> int:
    """Resolve a seed. A job that is to be resumed cannot draw a fresh one each time."""
    return 0 if random_state is None and checkpoint is not None else resolve_seed(random_state)


def job_fingerprint(problem: LassoProblem, options: SearchOptions, *others: Any) -> str:
    """Digest everything that the course of a search depends on."""
    fields = {**vars(problem), **vars(problem.criterion), **vars(options)}
    del fields["criterion"], fields["device"]
    parts = (part.numpy() if isinstance(part, torch.Tensor) else part for part in fields.values())
    return fingerprint(*parts, *others)


def check_count(value: Any, argument: str) -> int:
    """Check a whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{argument} must be a whole number of 1 or more, not {value!r}.")
    return int(value)


def _criterion(settings: "NetworkGraphicalLasso", sample: Sample, seed: int) -> Criterion:
    correlation = torch.from_numpy(sample.correlation)[None]
    match settings.criterion:
        case "bic":
            return InformationCriterion(correlation, sample.n)
        case "ebic":
            if not (isinstance(settings.gamma, Real) and 0 <= settings.gamma < math.inf):
                raise InputError(f"gamma must be a number of 0 or more, not {settings.gamma!r}.")
            return InformationCriterion(correlation, sample.n, float(settings.gamma))
        case "cv":
            return _held_out_loss(settings, sample, seed)
    raise InputError(f"criterion must be 'bic', 'ebic' or 'cv', not {settings.criterion!r}.")


def _held_out_loss(settings: "NetworkGraphicalLasso", sample: Sample, seed: int) -> HeldOutLoss:
    rows = rows_of(sample)
    folds = split_rows(settings.cv, len(rows), seed)
    correlations, held_out, log_scales = [], [], []
    for index, (train, test) in enumerate(folds):
        with naming_fold(index, len(folds)):
            training = subsample(sample, train, settings.missing)
        correlations.append(training.correlation)
        held_out.append(second_moments(rows[test], training.location, training.scale))
        log_scales.append(np.log(training.scale / sample.scale).sum())
    return HeldOutLoss(
        torch.from_numpy(np.stack(correlations)),
        torch.from_numpy(np.stack(held_out)),
        float(np.mean(log_scales)),
        sample.n,
    )


def _finite_array(value: Any, shape: tuple[int, ...], argument: str, first: str) -> np.ndarray:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().numpy()
    try:
        array = np.array(value, dtype=float, ndmin=len(shape))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(
            f"{argument} must hold {first} and then one for each of the {shape[0] - 1} networks, "
            f"all finite, not {value!r}."
        )
    return array
