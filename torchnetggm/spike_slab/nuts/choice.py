"""Which form suits a posterior."""

import numpy as np

from torchnetggm.spike_slab.kernel import Target

MAX_GAP = 2.0


def choose_form(target: Target, eta: np.ndarray) -> str:
    """Return "exact" where the slab overlaps the spike, and "relaxed" where it leaves a gap."""
    return "exact" if slab_gap(target, eta) <= MAX_GAP else "relaxed"


def slab_gap(target: Target, eta: np.ndarray) -> float:
    """How many of its scales the slab lies from zero, given draws `eta` (draws, 3, Q+1).

    Pairs count in proportion to their probability of being in the slab.
    """
    from scipy.special import softmax, log_expit

    gaps = []
    for draw in eta[:: max(1, len(eta) // 50)]:
        location, excess, logit = draw @ target.design.T
        scale = target.prior.s0 * (1 + np.exp(excess))
        gaps.append(softmax(log_expit(logit)) @ (np.abs(location) / scale))
    return float(np.median(gaps))
