"""A start for Newton on a CPU, so close that it seldom has more to do than certify it."""

import numpy as np
import torch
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


def pays_for(problem: Problem) -> bool:
    """Say whether the head start can and should be used."""
    return problem.S.device.type == "cpu" and problem.S.shape[-1] >= _MIN_VARIABLES


def approach(problem: Problem, settings: Settings) -> tuple[Tensor, Tensor]:
    """Return an estimate of each precision matrix, (b, p, p), and the sweeps it took, (b,)."""
    from torchnetggm.glasso.sweeps import descend_batch

    b, p, _ = problem.S.shape
    if problem.init is None:
        precision, covariance = torch.zeros_like(problem.low), problem.S
    else:
        precision = problem.init.clone(memory_format=torch.contiguous_format)
        covariance = (
            _inverse(precision) if problem.init_covariance is None else problem.init_covariance
        )
    sweeps = np.zeros(b, np.int64)
    shared = problem.S.stride(0) == 0
    descend_batch(
        (problem.S[:1] if shared else problem.S).contiguous().numpy(),
        problem.low.numpy(),
        problem.high.numpy(),
        precision.numpy(),
        covariance.float().contiguous().numpy(),
        _MARGIN * settings.tol,
        settings.max_iter // 2,
        sweeps,
    )
    return precision, torch.from_numpy(sweeps)


def _inverse(precision: Tensor) -> Tensor:
    """Invert in float32. A member that is not positive definite is zeroed, for a cold start."""
    factor, logdet = factorize(precision.float())
    unusable = ~logdet.isfinite()
    if unusable.any():
        precision[unusable] = 0
        factor[unusable] = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return invert(factor)
