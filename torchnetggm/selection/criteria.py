"""What the search for β minimises.

A criterion names the F correlation matrices to solve for each β (one, or one per fold), and turns
the F precision matrices into a number.
"""

import math
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torchnetggm.metrics import deviance, gaussian_log_likelihood

# As β moves, edges enter and leave like a random walk, so a criterion is jagged on the scale of
# the cost of √edges edges. This share of that scale spans the near-best points on the real data.
_JAGGEDNESS = 2 / 3


class Criterion(Protocol):
    """A measure of a fit on the correlation scale; lower is better."""

    @property
    def correlations(self) -> Tensor:
        """The matrices to solve, (F, p, p)."""

    @property
    def edge_cost(self) -> float:
        """The change in the criterion that one edge is worth."""

    @property
    def network_cost(self) -> float:
        """What each network adds when sets of networks are compared."""

    @property
    def max_edges(self) -> float:
        """The most edges for which the criterion can be trusted."""

    def __call__(self, precision: Tensor, n_edges: Tensor) -> Tensor:
        """Score solutions: (B, F, p, p) and (B, F) → (B,)."""


@dataclass(frozen=True)
class InformationCriterion:
    """EBIC = −n (logdet Θ − tr RΘ) + edges · (log n + 4γ log p), which is the BIC at γ = 0."""

    correlations: Tensor
    n: int
    gamma: float = 0.0

    @property
    def edge_cost(self) -> float:
        return math.log(self.n) + 4 * self.gamma * math.log(self.correlations.shape[-1])

    @property
    def network_cost(self) -> float:
        return math.log(self.n)

    @property
    def max_edges(self) -> float:
        # Where R is singular, or nearly, the likelihood grows without bound as the graph fills.
        # A mean degree of n/4 keeps well clear of that.
        p = self.correlations.shape[-1]
        return p * self.n / 8 if 2 * p > self.n else math.inf

    def __call__(self, precision: Tensor, n_edges: Tensor) -> Tensor:
        fit = self.n * deviance(precision, self.correlations.to(precision))
        return (fit + self.edge_cost * n_edges.to(fit))[:, 0]


@dataclass(frozen=True)
class HeldOutLoss:
    """Minus the mean held-out log-likelihood per row.

    Attributes
    ----------
    correlations : Tensor of shape (F, p, p)
        The correlation matrix of each fold's training rows.
    held_out : Tensor of shape (F, p, p)
        The second moments of its other rows, standardised as the training rows were.
    log_scale : float
        The mean over folds of Σ_j log(training scale / scale of all rows), which puts the folds on
        one scale.
    n : int
        The rows in all.
    """

    correlations: Tensor
    held_out: Tensor
    log_scale: float
    n: int

    # Held-out rows punish a dense graph or a useless network by themselves.
    network_cost = 0.0
    max_edges = math.inf

    @property
    def edge_cost(self) -> float:
        # An edge that fits noise alone loses 1/(2n) per held-out row.
        return 0.5 / self.n

    def __call__(self, precision: Tensor, n_edges: Tensor) -> Tensor:
        scores = gaussian_log_likelihood(precision, self.held_out.to(precision))
        return self.log_scale - scores.mean(-1)


def search_noise(criterion: Criterion, n_edges: float) -> float:
    """Return the difference below which two searches near `n_edges` edges count as tied."""
    return _JAGGEDNESS * criterion.edge_cost * math.sqrt(max(n_edges, 1))
