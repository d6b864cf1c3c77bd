"""A diagonal mass matrix that learns from gradients as well as from draws.

Pyro's own takes each coordinate's variance. But η is far tighter given the pairs' normals than it
is over the whole posterior, and the tight direction limits the step size. The variance of the
gradient measures that tightness, so we take ``√(Var[x] / Var[∂U/∂x])``. For independent normals
this ratio is exact after two draws, so it also stays quiet over tens of thousands of coordinates.
"""

from typing import Any

import torch
from pyro.infer.mcmc.adaptation import BlockMassMatrix
from torch import Tensor

SITE = "position"
BLOCK = (SITE,)

PRIOR_DRAWS = 5
"""The scale in use counts as this many draws, as in Stan, so that a stuck window does no harm."""


class GradientMassMatrix(BlockMassMatrix):
    """Adapts `deviation`, whose square is the inverse mass."""

    def __init__(self, deviation: Tensor) -> None:
        super().__init__()
        self.restart(deviation)

    def restart(self, deviation: Tensor) -> None:
        """Use `deviation` from now on, and begin a new window."""
        self.deviation = deviation
        self.inverse_mass_matrix = {BLOCK: deviation.square()}
        self.count = 0
        # Welford's means and sums of squares, each with a row for draws and a row for gradients.
        self.moments = deviation.new_zeros((2, 2, len(deviation)))

    def configure(self, *_: Any, **__: Any) -> None:
        """Keep the starting scale, which Pyro's set-up would replace by ones."""
        self.mass_matrix_size[BLOCK] = len(self.deviation)

    def update(self, z: dict[str, Tensor], z_grad: dict[str, Tensor]) -> None:
        """Add a draw and its gradient to the window."""
        mean, squares = self.moments
        value = torch.stack([z[SITE] / self.deviation, z_grad[SITE] * self.deviation])
        self.count += 1
        change = value - mean
        mean += change / self.count
        squares += change * (value - mean)

    def end_adaptation(self) -> None:
        """Take the window's estimate."""
        draws, gradients = self.moments[1] + PRIOR_DRAWS
        self.restart(self.deviation * (draws / gradients) ** 0.25)
