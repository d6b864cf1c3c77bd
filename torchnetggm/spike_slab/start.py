"""Where chains begin. The default prior is far too wide to start from, so use a lasso fit."""

import math

import numpy as np
import torch

from torchnetggm.glasso import graphical_lasso
from torchnetggm.metrics import partial_correlation
from torchnetggm.networks import to_pairs
from torchnetggm.seeding import derive_seed
from torchnetggm.spike_slab.kernel import Point, Target

_SPREAD = 0.3  # of the log penalty either way, so that R-hat compares chains that began apart
_LOOSE_TOLERANCE = 1e-2


def lasso_start(target: Target, seed: int, chain: int) -> Point:
    """A lasso fit at about the penalty that noise cannot beat, and an η that suits its edges."""
    p, rng = target.p, np.random.default_rng(derive_seed(seed, "start", chain))
    penalty = math.sqrt(2 * math.log(p) / target.n) * math.exp(rng.uniform(-_SPREAD, _SPREAD))
    correlation = torch.from_numpy(target.correlation)
    precision = graphical_lasso(correlation, penalty, _LOOSE_TOLERANCE, validate=False).precision
    if not precision.isfinite().all() or torch.linalg.cholesky_ex(precision).info:
        precision = correlation.diagonal().reciprocal().diag()
    rho = to_pairs(partial_correlation(precision)).numpy()
    eta = _matching_eta(target, rho) if target.eta is None else target.eta
    return Point(rho, precision.diagonal().sqrt().numpy(), eta)


def _matching_eta(target: Target, rho: np.ndarray) -> np.ndarray:
    """Intercepts from the edges' count, mean and spread, each drawn towards its prior."""
    prior, edges = target.prior, rho[rho != 0]
    eta = prior.eta_mean(target.design.shape[1])
    scale = prior.s0 * (1 + math.exp(prior.m1))
    eta[0, 0] = edges.sum() / (len(edges) + (scale / prior.g0) ** 2)
    if len(edges):
        spread = max(np.abs(edges - eta[0, 0]).mean(), scale)
        weight = len(edges) / (len(edges) + prior.g1**-2)
        eta[1, 0] += weight * math.log(spread / scale)
    eta[2, 0] = math.log((len(edges) + 0.5) / (len(rho) - len(edges) + 0.5))
    return eta
