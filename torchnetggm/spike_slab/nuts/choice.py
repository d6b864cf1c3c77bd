"""Whether NUTS suits a posterior, and in which form."""

import numpy as np
from scipy.special import log_expit, softmax

from torchnetggm.spike_slab.kernel import Target

MAX_GAP = 2.5
"""The slab lies within about one of its scales of zero on real data, and six in the simulation."""

CPU_SIZES = range(31, 61)
"""Fewer variables leave η so diffuse that no one step size fits. More make NUTS too slow."""

MIN_EIGENVALUE = 0.05
"""Nearly collinear data put ρ on a thin ridge by the edge of the positive definite cone."""

_PILOT_DRAWS = 50  # enough for a median


def suits_nuts(target: Target) -> bool:
    """Whether NUTS can be expected to converge on a CPU, given that the exact form applies."""
    if target.p not in CPU_SIZES:
        return False
    return bool(np.linalg.eigvalsh(target.correlation)[0] >= MIN_EIGENVALUE)


def choose_form(target: Target, eta: np.ndarray) -> str:
    """The form for a posterior whose pilot run drew `eta` (draws, 3, Q+1).

    It is "exact" where the slab overlaps the spike. Where the slab leaves a gap, the exact form
    has a cliff that NUTS cannot climb, and it is "relaxed".
    """
    return "exact" if slab_gap(target, eta) <= MAX_GAP else "relaxed"


def slab_gap(target: Target, eta: np.ndarray) -> float:
    """How many of its scales the slab lies from zero, with pairs weighted by their chance of it."""
    gaps = []
    for draw in eta[:: max(1, len(eta) // _PILOT_DRAWS)]:
        location, excess, logit = draw @ target.design.T
        scale = target.prior.s0 * (1 + np.exp(excess))
        gaps.append(softmax(log_expit(logit)) @ (np.abs(location) / scale))
    return float(np.median(gaps))
