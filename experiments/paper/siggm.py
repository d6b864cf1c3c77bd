"""The baseline siGGM (Higgins, Kundu and Guo, arXiv 1803.00513), on our solver.

It finds a mode, over Θ, α, μ and η > 0, of

    −logdet Θ + tr(RΘ) + Σ_{j<k} [ν exp(α) |Θ| + (α − μ + η a)² / 20 + μ² / 10] − 29 log η + 6η,

where a is the network. The last two terms are a Gamma(30, rate 6) prior on η, which is what forces
the network to matter. Each block has an exact update, and ν is chosen by BIC.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import wrightomega

from torchnetggm import graphical_lasso
from torchnetggm.metrics import count_edges, deviance
from torchnetggm.networks import to_matrix, to_pairs

ALPHA_VARIANCE, MU_VARIANCE = 10.0, 5.0
ETA_SHAPE, ETA_RATE = 30.0, 6.0
# From graphs that are nearly full to graphs with the network's edges alone.
NU = np.geomspace(0.05, 3.0, 16)
_ROUNDS, _TOLERANCE = 100, 1e-3


@dataclass(frozen=True)
class Mode:
    """Θ, (K, p, p); α and μ, (K, m); η and whether the updates settled, (K,): one for each ν."""

    precision: torch.Tensor
    alpha: np.ndarray
    mu: np.ndarray
    eta: np.ndarray
    converged: np.ndarray


def siggm(correlation: np.ndarray, n: int, network: np.ndarray) -> tuple[torch.Tensor, bool]:
    """Return the precision matrix at the ν of least BIC, and whether its updates settled."""
    mode = find_modes(correlation, network, NU)
    fit = n * deviance(mode.precision, torch.tensor(correlation))
    best = int((fit + np.log(n) * count_edges(mode.precision)).argmin())
    return mode.precision[best], bool(mode.converged[best])


def find_modes(correlation: np.ndarray, network: np.ndarray, nu: np.ndarray) -> Mode:
    """Run the block updates for every ν as one batch."""
    R, a, nu = torch.tensor(correlation), to_pairs(torch.tensor(network)).numpy(), nu[:, None]
    eta = np.full((len(nu), 1), ETA_SHAPE / ETA_RATE)
    alpha, precision = -eta * a, None
    for _ in range(_ROUNDS):
        penalty = to_matrix(torch.tensor(nu / 2 * np.exp(alpha)), len(R))
        solution = graphical_lasso(R, penalty, init=precision, validate=False)
        precision, previous = solution.precision, alpha
        eta, mu = _update_eta_and_mu(alpha, a)
        # With d = centre − α, stationarity reads d exp(d) = variance · ν |Θ| exp(centre).
        centre = mu - eta * a
        with np.errstate(divide="ignore"):
            log_pull = np.log(ALPHA_VARIANCE * nu * to_pairs(precision).abs().numpy()) + centre
        alpha = centre - wrightomega(log_pull)
        settled = np.abs(alpha - previous).max(1) < _TOLERANCE
        if settled.all():
            break
    return Mode(precision, alpha, mu, eta[:, 0], settled & solution.converged.numpy())


def _update_eta_and_mu(alpha: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise over both at once: without μ, each α + ηa has the sum of the two variances."""
    variance = ALPHA_VARIANCE + MU_VARIANCE
    quadratic, linear = a @ a / variance, (alpha @ a)[:, None] / variance + ETA_RATE
    eta = (np.sqrt(linear**2 + 4 * quadratic * (ETA_SHAPE - 1)) - linear) / (2 * quadratic)
    return eta, MU_VARIANCE / variance * (alpha + eta * a)
