"""The Newton direction: which entries may move, and where the quadratic model sends them.

Once each free entry's sign is fixed the objective is smooth, with gradient G = W̃ − W, and the
model of a step D is ⟨G, D⟩ + ½⟨D, W D W⟩.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchnetggm.glasso.certificate import inner
from torchnetggm.glasso.hessian import Pattern, conjugate_gradients, pattern_of
from torchnetggm.glasso.problem import LARGE, diagonal

_WORST_SHARE = 0.5
_GROWTH = 0.5
_RESOLVES = 3
_LOOSEST_REDUCTION = 0.1
_RESOLVE_REDUCTION = 0.3
_MAX_CG_STEPS = 50
_FLOAT32_PRECISION = 1e3


class Direction(NamedTuple):
    """A step and what the line search needs of it, each as a vector of `pattern`."""

    pattern: Pattern
    start: Tensor  # Θ
    step: Tensor  # D
    sign: Tensor  # the side of zero that an entry must keep to; 0 if it has no penalty
    gradient: Tensor  # G
    slope: Tensor  # W̃, the gradient of the objective's linear part
    work: Tensor  # (b,) steps of conjugate gradients


def newton_direction(
    precision: Tensor, covariance: Tensor, dual: Tensor, penalized: Tensor, accuracy: Tensor
) -> Direction:
    """Minimise the quadratic model over the free entries, keeping to their signs."""
    gradient = dual - covariance
    free = _free_entries(precision, gradient, penalized)
    pattern = pattern_of(free)
    start, gradient = pattern.gather(precision), pattern.gather(gradient)
    sign = start.where(start != 0, -gradient).sign_() * pattern.gather(penalized)

    dtype = _working_dtype(precision)
    theta, W = precision.to(dtype), covariance.to(dtype)
    G, origin, side = gradient.to(dtype), start.to(dtype), sign.to(dtype)
    moving = pattern.gather(free).to(dtype)
    reduction = accuracy.clamp(max=_LOOSEST_REDUCTION).to(dtype)
    first, work = conjugate_gradients(pattern, theta, W, -G, moving, reduction, _MAX_CG_STEPS)

    # Entries that would cross zero are held there, and the others make up for it.
    step, held = first, torch.zeros_like(first, dtype=torch.bool)
    for _ in range(_RESOLVES):
        crossing = (origin + step) * side < 0
        affected = crossing.any((-2, -1), keepdim=True)
        if not affected.any():
            break
        held |= crossing
        step = step.where(~held, -origin)
        residual = -(G + pattern.sandwich(W, step))
        mask = moving * (affected & ~held)
        correction, steps = conjugate_gradients(
            pattern, theta, W, residual, mask, _RESOLVE_REDUCTION, _MAX_CG_STEPS
        )
        step, work = step + correction, work + steps
    held |= (origin + step) * side < 0
    step = step.where(~held, -origin)

    # Holding entries can spoil the step. The first one always descends, if kept short enough.
    descends = (inner(step, G + pattern.sandwich(W, step) / 2) < 0)[:, None, None]
    step = step.double().where(~held, -start).where(descends, first)
    return Direction(pattern, start, step, sign, gradient, pattern.gather(dual), work)


def _free_entries(precision: Tensor, gradient: Tensor, penalized: Tensor) -> Tensor:
    """Mark the support, and the zeros that most violate their optimality condition."""
    support = (precision != 0) | ~penalized
    violation = gradient.abs().masked_fill_(support, 0)
    violators = violation.count_nonzero((-2, -1))
    crowded = violators > _GROWTH * support.count_nonzero((-2, -1))
    cut = violation.amax(-1) * (_WORST_SHARE * crowded[:, None])
    return support | (violation > cut[:, :, None].maximum(cut[:, None, :]))


def _working_dtype(precision: Tensor) -> torch.dtype:
    """Choose float32 where it is faster and still accurate enough for a direction."""
    backend = torch.backends.cuda if precision.is_cuda else torch.backends.mkldnn
    # TF32 is a global setting and the caller's to keep, so it is sidestepped, not switched off.
    rounded = backend.matmul.fp32_precision in ("tf32", "bf16")
    if precision.shape[-1] <= LARGE or rounded or diagonal(precision).max() > _FLOAT32_PRECISION:
        return torch.float64
    return torch.float32
