"""The negative log posterior on one flat vector, with its gradient in closed form.

A position holds, in order: each pair's standard normals, ``log d`` for ``d = √Θ_jj``, and η in
prior standard deviations from its prior mean, unless η is fixed. With ``P = I − ρ``, S the
correlation matrix, (α, β) the prior of d, and x everything but ``log d``::

    U = ½ |x|² + Σ_j ((α − n) log d_j + β / d_j) + n/2 (Σ_jk S_jk d_j d_k P_jk − logdet P)

    ∂U/∂ρ_jk = n (P⁻¹_jk − S_jk d_j d_k)

The work on pairs is done in the dtype of the position, and float32 is enough for it. The
factorisation of P and the sums that make up U are float64, because n multiplies their errors.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchnetggm.spike_slab.kernel import Target
from torchnetggm.spike_slab.nuts.forms import FORMS, NORMALS_PER_PAIR


class Potential:
    """A `Target` in one of the forms, in torch, on any device."""

    def __init__(
        self, target: Target, form: str, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> None:
        self.target, self.form, self.device, self.dtype = target, form, device, dtype
        pairs, columns = target.design.shape
        normals = NORMALS_PER_PAIR[form] * pairs
        self.normals = slice(0, normals)
        self.log_diagonal = slice(normals, normals + target.p)
        self.size = normals + target.p + (3 * columns if target.eta is None else 0)
        self.coefficients = slice(normals + target.p, self.size)

        prior = target.prior
        self._eta_mean = self.tensor(prior.eta_mean(columns) if target.eta is None else target.eta)
        self._eta_sd = self.tensor(prior.eta_sd(columns))
        self._units = self.tensor(np.array([[1 / prior.s0], [1], [1]]))
        self._design = self.tensor(target.design.T)
        self._correlation = torch.tensor(target.correlation, dtype=torch.float64, device=device)
        self._identity = torch.eye(target.p, dtype=torch.float64, device=device)
        self._rows, self._columns = torch.triu_indices(target.p, target.p, 1, device=device)

    def tensor(self, values: np.ndarray) -> Tensor:
        """A copy of `values` on this potential's device and in its dtype."""
        return torch.tensor(np.ascontiguousarray(values), dtype=self.dtype, device=self.device)

    def eta(self, position: Tensor) -> Tensor:
        """η at `position`, of shape (3, Q+1)."""
        if self.target.eta is not None:
            return self._eta_mean
        return self._eta_mean + self._eta_sd * position[self.coefficients].view(3, -1)

    def rho(self, position: Tensor) -> Tensor:
        """The partial correlations at `position`, of shape (m,), in float64."""
        return self.target.prior.s0 * self.slopes(position)[0].double()

    def slopes(self, position: Tensor) -> Tensor:
        """What the form returns at `position`, a row for each value."""
        linear = (self._units * self.eta(position))[:, :, None] * self._design  # never TF32
        normals = position[self.normals].view(NORMALS_PER_PAIR[self.form], -1)
        return torch.stack(FORMS[self.form](*linear.sum(1), *normals))

    def __call__(self, position: Tensor) -> tuple[float, Tensor]:
        """U and its gradient. U is infinite or NaN where P is not positive definite."""
        n, prior = self.target.n, self.target.prior
        slopes = self.slopes(position)
        rho = self._identity.new_zeros(self._identity.shape)
        rho[self._rows, self._columns] = prior.s0 * slopes[0].double()
        matrix = self._identity - rho - rho.T
        factor, failed = torch.linalg.cholesky_ex(matrix)
        root = torch.linalg.solve_triangular(factor, self._identity, upper=False)

        log_d = position[self.log_diagonal].double()
        d = log_d.exp()
        scaled = self._correlation * torch.outer(d, d)
        fit = (scaled * matrix).sum(1)
        by_t = n * prior.s0 * (root.T @ root - scaled)[self._rows, self._columns]
        pulled = slopes[1:] * by_t.to(self.dtype)

        gradient = position.clone()
        gradient[self.normals] += pulled[3:].ravel()
        gradient[self.log_diagonal] = (
            prior.diagonal_shape - prior.diagonal_scale / d + n * (fit - 1)
        )
        if self.target.eta is None:
            by_eta = (pulled[:3, None] * self._design).sum(-1)
            gradient[self.coefficients] += (self._units * self._eta_sd * by_eta).ravel()

        each = (prior.diagonal_shape - n) * log_d + prior.diagonal_scale / d - log_d.square() / 2
        each += n * (fit / 2 - factor.diagonal().log())
        energy = position.double().square().sum() / 2 + each.sum()
        return energy.masked_fill(failed != 0, torch.inf).item(), gradient

    def differentiable(self, position: Tensor) -> Tensor:
        """U as a float64 scalar on the CPU, which autograd can differentiate once."""
        energy, gradient = self(position.detach())
        if not math.isfinite(energy):
            energy, gradient = math.inf, torch.zeros_like(gradient)
        # Zero in value, with the gradient that we already have.
        linear = gradient.dot(position - position.detach())
        return linear.to("cpu", torch.float64) + energy
