"""Linear systems in the Hessian of −logdet Θ, which maps D to W D W, on a set of free entries.

A symmetric matrix that is zero off the set is held as a "vector" of shape (b, m, n). The two
patterns below differ in how they store it, and `Hessian` works with either.
"""

import functools
import warnings
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchnetggm.glasso.certificate import inner
from torchnetggm.glasso.problem import LARGE

# Sparse products beat dense ones on a CPU up to about this share of free entries.
_SPARSE_SHARE = 0.25
# A GPU idles while the host asks whether all members are done, so it asks only this often.
_CHECK_EVERY = 4


class DensePattern:
    """Free entries as a mask over whole matrices: any batch, on any device."""

    def __init__(self, free: Tensor) -> None:
        self._free = free

    def gather(self, matrix: Tensor) -> Tensor:
        """Keep the free entries of a matrix."""
        return matrix * self._free

    def scatter(self, vector: Tensor) -> Tensor:
        """Write a vector out as a matrix."""
        return vector

    def sandwich(self, outer: Tensor, vector: Tensor) -> Tensor:
        """Compute `outer @ vector @ outer`. Entries that are not free are left to be masked."""
        product = outer @ vector @ outer
        return torch.add(product, product.mT).mul_(0.5)

    def multiply(self, vector: Tensor, matrix: Tensor) -> Tensor:
        """Compute `vector @ matrix`."""
        return vector @ matrix


class SparsePattern:
    """Free entries as a list: one large problem on a CPU."""

    def __init__(self, free: Tensor) -> None:
        _silence_sparse_notices()
        self._p = p = free.shape[-1]
        self._positions = free.flatten().nonzero()[:, 0]
        rows, columns = self._positions // p, self._positions % p
        row_numbers = torch.arange(p + 1, device=free.device)
        self._whole = (torch.searchsorted(rows, row_numbers), columns)
        # Products are sampled on one triangle and mirrored: half the work, and exact symmetry.
        upper = rows <= columns
        self._triangle = (torch.searchsorted(rows[upper], row_numbers), columns[upper])
        mirrored = rows.minimum(columns) * p + rows.maximum(columns)
        self._mirror = torch.searchsorted(self._positions[upper], mirrored)

    def gather(self, matrix: Tensor) -> Tensor:
        """Keep the free entries of a matrix."""
        return matrix.flatten().index_select(0, self._positions)[None, None]

    def scatter(self, vector: Tensor) -> Tensor:
        """Write a vector out as a matrix."""
        flat = vector.new_zeros(self._p**2).index_copy_(0, self._positions, vector.flatten())
        return flat.view(1, self._p, self._p)

    def sandwich(self, outer: Tensor, vector: Tensor) -> Tensor:
        """Compute the free entries of `outer @ vector @ outer`."""
        half = self.multiply(vector, outer)[0].T.contiguous().T
        samples = self._matrix(self._triangle, vector.new_zeros(len(self._triangle[1])))
        product = torch.sparse.sampled_addmm(samples, outer[0], half, beta=0)
        return product.values().index_select(0, self._mirror)[None, None]

    def multiply(self, vector: Tensor, matrix: Tensor) -> Tensor:
        """Compute `vector @ matrix`."""
        if matrix.dtype == torch.float64:
            return (self._matrix(self._whole, vector.flatten()) @ matrix[0])[None]
        # A weighted sum of rows in float32 is what embeddings are tuned for.
        starts, columns = self._whole
        return embedding_bag(
            columns, matrix[0], starts[:-1], mode="sum", per_sample_weights=vector.flatten()
        )[None]

    def _matrix(self, indices: tuple[Tensor, Tensor], values: Tensor) -> Tensor:
        size = (self._p, self._p)
        return torch.sparse_csr_tensor(
            *indices, values, size, device=values.device, check_invariants=False
        )


Pattern = DensePattern | SparsePattern


def pattern_of(free: Tensor) -> Pattern:
    """Choose the faster storage for a symmetric mask of shape (b, p, p)."""
    b, p, _ = free.shape
    alone_on_cpu = b == 1 and p > LARGE and free.device.type == "cpu"
    if alone_on_cpu and free.count_nonzero() <= _SPARSE_SHARE * p**2:
        return SparsePattern(free)
    return DensePattern(free)


class Hessian(NamedTuple):
    """The map D ↦ W D W on the free entries of `pattern`."""

    pattern: Pattern
    precision: Tensor
    covariance: Tensor

    def times(self, vector: Tensor) -> Tensor:
        """Compute W D W."""
        return self.pattern.sandwich(self.covariance, vector)

    def solve(
        self, target: Tensor, mask: Tensor, reduction: Tensor | float, max_steps: int
    ) -> tuple[Tensor, Tensor]:
        """Solve W D W = `target` where `mask` is one, by preconditioned conjugate gradients.

        The preconditioner Θ D Θ is the exact inverse when all entries are free. A member stops for
        good once its residual has shrunk by its `reduction`, so none depends on the others.

        Returns D and the number of steps that each member took.
        """
        residual = target * mask
        solution = torch.zeros_like(residual)
        search = self.pattern.sandwich(self.precision, residual).mul_(mask)
        norm = inner(residual, search)
        goal = norm * reduction**2
        running = norm > goal
        steps = torch.zeros_like(running, dtype=torch.int64)
        alone_on_cpu = residual.device.type == "cpu" and len(residual) == 1
        for step in range(1, max_steps + 1):
            image = self.times(search).mul_(mask)
            curvature = inner(search, image)
            running &= curvature > 0
            length = (norm / curvature).where(running, 0)[:, None, None]
            solution.addcmul_(length, search)
            residual.addcmul_(length, image, value=-1)
            preconditioned = self.pattern.sandwich(self.precision, residual).mul_(mask)
            previous, norm = norm, inner(residual, preconditioned)
            steps += running
            running &= norm > goal
            if (alone_on_cpu or step % _CHECK_EVERY == 0) and not running.any():
                break
            momentum = (norm / previous).where(running, 0)[:, None, None]
            search = preconditioned.addcmul_(momentum, search)
        return solution, steps


@functools.cache
def _silence_sparse_notices() -> None:
    """Use up the notice, given once per process, that torch's sparse tensors are in beta."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        torch.ones(1, 1, device="cpu").to_sparse_csr()
