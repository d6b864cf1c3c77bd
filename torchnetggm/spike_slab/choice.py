"""Which sampler runs, and in which form. The choice rests on a short pilot, never on timing."""

from dataclasses import dataclass

import numpy as np
import torch

from torchnetggm.seeding import derive_seed
from torchnetggm.spike_slab.gibbs import GibbsKernel
from torchnetggm.spike_slab.kernel import Kernel, Point, Target
from torchnetggm.spike_slab.nuts import NutsKernel, choose_form, suits_nuts

_PILOT_ROUNDS, _PILOT_DRAWS = 6, 10  # the first half is the pilot's warm-up


@dataclass(frozen=True)
class Request:
    """The user's wishes, either of which may be ``"auto"``."""

    sampler: str
    form: str
    svi_steps: int

    @property
    def wants_nuts(self) -> bool:
        """Whether it asks for NUTS, or for something that only NUTS has."""
        return self.sampler == "nuts" or self.svi_steps > 0 or self.form in ("relaxed", "paper")


def choose_kernel(
    request: Request, target: Target, start: Point, device: torch.device, seed: int
) -> Kernel:
    """The kernel that `request` comes to."""
    needs_nuts = request.wants_nuts or (request.sampler == "auto" and device.type == "cuda")
    if not needs_nuts and (request.sampler == "gibbs" or not suits_nuts(target)):
        return GibbsKernel()
    if needs_nuts and request.form != "auto":
        return NutsKernel(request.form, request.svi_steps)
    eta = _pilot(target, start, seed)
    if needs_nuts or suits_nuts(target, eta):
        return NutsKernel(choose_form(target, eta), request.svi_steps)
    return GibbsKernel()


def _pilot(target: Target, start: Point, seed: int) -> np.ndarray:
    """A few draws of η, (draws, 3, Q+1), which cost less than one draw of NUTS each."""
    if target.eta is not None:
        return target.eta[None]
    kernel, cpu, eta = GibbsKernel(), torch.device("cpu"), []
    state = kernel.start(target, start, warmup=0, seed=derive_seed(seed, "pilot"), device=cpu)
    for _ in range(_PILOT_ROUNDS):
        state, draws = kernel.advance(target, state, _PILOT_DRAWS, device=cpu)
        eta.append(draws.eta)
    return np.concatenate(eta[_PILOT_ROUNDS // 2 :])
