"""Draws from the prior, and data simulated from them."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from scipy.spatial.distance import squareform

from torchnetggm.errors import InputError
from torchnetggm.spike_slab.prior import Mixture, SpikeSlabPrior

_MOST_REJECTIONS = 1000  # in a row: a prior that needs more is hardly the one that was written down


@dataclass(frozen=True)
class PriorDraws:
    """Independent draws from the prior.

    Attributes
    ----------
    eta : ndarray of shape (draws, 3, Q + 1)
    partial_correlation : ndarray of shape (draws, p, p)
    data : ndarray of shape (draws, rows, p)
        Simulated rows from each draw, of variables with unit variance.
    """

    eta: np.ndarray
    partial_correlation: np.ndarray
    data: np.ndarray


def draw_prior(
    prior: SpikeSlabPrior,
    design: np.ndarray,
    draws: int,
    rng: np.random.Generator,
    *,
    rows: int = 0,
    eta: np.ndarray | None = None,
) -> PriorDraws:
    """Draw η (unless it is given) and ρ together, rejecting both where ρ is not definite."""
    etas, matrices, data = [], [], []
    for _ in range(draws):
        drawn, rho, factor = _draw_definite(prior, design, eta, rng)
        root = linalg.solve_triangular(factor, np.eye(len(rho)), lower=True)
        etas.append(drawn)
        matrices.append(rho + np.eye(len(rho)))
        data.append(rng.standard_normal((rows, len(rho))) @ (root / np.linalg.norm(root, axis=0)))
    return PriorDraws(np.stack(etas), np.stack(matrices), np.stack(data))


def _draw_definite(
    prior: SpikeSlabPrior, design: np.ndarray, fixed: np.ndarray | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """η, ρ as a matrix, and the Cholesky factor of ``I − ρ``."""
    pairs, columns = design.shape
    for _ in range(_MOST_REJECTIONS):
        eta = rng.normal(prior.eta_mean(columns), prior.eta_sd(columns)) if fixed is None else fixed
        slab = Mixture.given(torch.from_numpy(eta), torch.from_numpy(design), prior.s0)
        in_slab, noise = rng.logistic(size=pairs) < slab.logit.numpy(), rng.laplace(size=pairs)
        from_slab = slab.location.numpy() + slab.scale.numpy() * noise
        rho = squareform(np.where(in_slab, from_slab, prior.s0 * noise))
        factor, failed = linalg.lapack.dpotrf(np.eye(len(rho)) - rho, lower=True)
        if not failed and np.isfinite(factor).all():
            return eta, rho, factor
    raise InputError(
        f"None of {_MOST_REJECTIONS} draws from this prior was positive definite. Make its slab "
        "rarer (m2), narrower (m1) or closer to zero (g0)."
    )
