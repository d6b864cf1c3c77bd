"""Small posteriors, and the prior of each form written out with SciPy."""

import numpy as np
import torch
from scipy import special, stats

from torchnetggm.networks import design_matrix, standardize
from torchnetggm.spike_slab.kernel import Point, Target
from torchnetggm.spike_slab.prior import SpikeSlabPrior

CPU = torch.device("cpu")
FORMS = ("exact", "relaxed", "paper")
PRIOR = SpikeSlabPrior(g0=0.03, m1=2.5, g1=0.4, m2=-1.0, g2=1.0)


def small_problem(p=6, n=80, eta=None):
    """Standardised data with a chain of edges, one network, and their posterior."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(n, p))
    data[:, 1:] += 0.4 * data[:, :-1]
    data = stats.zscore(data)
    networks = torch.from_numpy(rng.normal(size=(1, p, p)))
    design = design_matrix(standardize(networks)).numpy()
    return torch.from_numpy(data), networks, Target(data.T @ data / n, n, design, PRIOR, eta)


def empty_graph(target):
    pairs, columns = target.design.shape
    eta = target.prior.eta_mean(columns) if target.eta is None else target.eta
    return Point(np.zeros(pairs), np.ones(target.p), eta)


def switch(form, logit, uniform):
    """The weight of the slab, given a uniform draw."""
    if form == "exact":
        return uniform < special.expit(logit)
    if form == "relaxed":
        return special.expit(4 * (logit - special.logit(uniform)))
    return special.expit(100 * (special.expit(logit) - uniform))
