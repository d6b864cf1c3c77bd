import numpy as np
import pytest
import torch
from scipy.spatial.distance import squareform
from scipy.stats import binom

from torchnetggm import InputError, InputWarning, NetworkGraphicalLasso, permutation_test
from torchnetggm.datasets import make_simulation

DATASET = make_simulation(25, 150, random_state=2)
CHEAP = {"estimator": NetworkGraphicalLasso(search="grid", evaluations=20), "random_state": 0}


def test_a_useful_network_passes_and_a_useless_one_does_not():
    networks = {name: DATASET.networks[name] for name in ("strong", "independent")}
    table = permutation_test(DATASET.data, networks, 19, **CHEAP).set_index("network")
    p_values = table[["p_value", "p_value_alone"]]
    assert list(p_values.loc["strong"]) == [1 / 20, 1 / 20]
    assert (p_values.loc["independent"] > 0.05).all()
    assert table.loc["strong", "gain_alone"] > 20


def test_a_network_that_repeats_another_adds_nothing_to_it():
    strong = DATASET.networks["strong"]
    with pytest.warns(InputWarning, match="collinear"):
        table = permutation_test(DATASET.data, {"a": strong, "b": 3 - strong}, 4, **CHEAP)
    assert list(table["p_value"]) == [1.0, 1.0]
    assert list(table["p_value_alone"]) == [0.2, 0.2]


def test_under_the_null_it_rejects_no_more_often_than_its_level():
    rng, Y, trials = np.random.default_rng(0), DATASET.data.iloc[:, :10], 30
    estimator = NetworkGraphicalLasso(search="grid", evaluations=10)
    p_values = [
        permutation_test(
            Y, {"noise": squareform(rng.normal(size=45))}, 3, None, rng, estimator=estimator
        )["p_value"][0]
        for _ in range(trials)
    ]
    assert 0 < np.count_nonzero(np.array(p_values) <= 0.25) <= binom.ppf(0.995, trials, 0.25)


@pytest.mark.parametrize(
    ("networks", "permutations", "cause"),
    [({}, 9, "nothing to test"), (DATASET.networks, 0, "permutations must")],
)
def test_a_test_that_cannot_be_run_is_refused(networks, permutations, cause):
    with pytest.raises(InputError, match=cause):
        permutation_test(DATASET.data, networks, permutations)


def test_every_tensor_is_made_on_the_right_device():
    options = {"estimator": NetworkGraphicalLasso(search="grid", evaluations=8, device="cpu")}
    expected = permutation_test(DATASET.data, DATASET.networks, 1, random_state=0, **options)
    with torch.device("meta"):
        table = permutation_test(DATASET.data, DATASET.networks, 1, random_state=0, **options)
    assert table.equals(expected)
