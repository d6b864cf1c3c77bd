import warnings

import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning

from torchnetggm import NetworkGraphicalLasso, NetworkSpikeSlab, SpikeSlabPrior
from torchnetggm.datasets import make_weak_edges


@pytest.fixture
def ax():
    return Figure((7, 7), layout="constrained").subplots()


@pytest.fixture(scope="session")
def dataset():
    return make_weak_edges(10, 400, random_state=1)


@pytest.fixture(scope="session")
def lasso(dataset):
    model = NetworkGraphicalLasso(dataset.networks, search="grid", evaluations=20, random_state=0)
    return model.fit(dataset.data)


@pytest.fixture(scope="session")
def plain(dataset):
    return NetworkGraphicalLasso(beta=[-2.5]).fit(dataset.data)


@pytest.fixture(scope="session")
def spike_slab(dataset):
    """Far too short to converge."""
    prior = SpikeSlabPrior(g0=0.03, m1=2.2, g1=0.4, m2=-2, g2=1)
    model = NetworkSpikeSlab(
        dataset.networks, prior, sampler="gibbs", warmup=20, draws=30, random_state=0
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.fit(dataset.data)
