"""A start for Newton on a CPU, so close that it seldom has more to do than certify it."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchnetggm.glasso.certificate import factorize, invert
from torchnetggm.glasso.problem import Problem
from torchnetggm.glasso.solution import Settings

# Below this many variables Newton is done long before the compiled kernel has loaded. The rule
# looks at nothing but p, so an answer depends neither on its batch nor on earlier calls.
_MIN_VARIABLES = 10
# The gap is at most a few times the last sweep's change, and a spare sweep costs far less than
# a Newton step.
_MARGIN = 0.1
# How closely columns are solved. Errors that a well-conditioned W shrugs off break the others.
_QUICK, _CAREFUL, _EXACT = 0.1, 1e-2, 1e-8
# Newton is always left some of `max_iter`.
_SHARE_OF_ITERATIONS = 0.8


def pays_for(problem: Problem) -> bool:
    """Say whether the head start can and should be used."""
    return problem.S.device.type == "cpu" and problem.S.shape[-1] >= _MIN_VARIABLES


def approach(problem: Problem, settings: Settings) -> tuple[Tensor, Tensor]:
    """Return an estimate of each precision matrix, (b, p, p), and the sweeps it took, (b,)."""
    from torchnetggm.glasso.sweeps import BROKEN, STALLED, Goal, ascend

    S, low, high, init, covariance = problem
    if init is None:
        precision, covariance = torch.zeros_like(low), low.new_empty((0, 0, 0))
    else:
        precision = init.clone(memory_format=torch.contiguous_format)
        covariance = _inverse(precision, torch.float32) if covariance is None else covariance
    goal = Goal(_MARGIN * settings.tol, int(_SHARE_OF_ITERATIONS * settings.max_iter), _QUICK)
    sweeps = np.zeros(len(low), np.int64)
    endings = ascend(*map(_as_array, (S, low, high, precision, covariance.float())), goal, sweeps)

    # Nearly singular problems are beyond float32. They go on, or begin again, in float64.
    for m in np.flatnonzero((endings == STALLED) | (endings == BROKEN)):
        member = slice(m, m + 1)
        if endings[m] == BROKEN:
            precision[member] = 0
        tensors = (S[member], low[member], high[member], precision[member])
        covariance = _inverse(precision[member], torch.float64)
        careful = goal._replace(accuracy=_EXACT if endings[m] == BROKEN else _CAREFUL)
        ascend(*map(_as_array, (*tensors, covariance)), careful, sweeps[member])
    return precision, torch.from_numpy(sweeps)


def _as_array(matrices: Tensor) -> NDArray[np.floating]:
    """View a batch as a contiguous array, of one member if all share it."""
    return (matrices[:1] if matrices.stride(0) == 0 else matrices).contiguous().numpy()


def _inverse(precision: Tensor, dtype: torch.dtype) -> Tensor:
    """Invert. A member that is not positive definite is zeroed, for a cold start."""
    factor, logdet = factorize(precision.to(dtype))
    unusable = ~logdet.isfinite()
    if unusable.any():
        precision[unusable] = 0
        factor[unusable] = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return invert(factor)
