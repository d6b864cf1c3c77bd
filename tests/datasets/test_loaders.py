import hashlib

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

from torchnetggm.datasets import DataUnavailable, load_covid, load_digits, load_stock


def test_the_stock_data_carry_tickers_sectors_and_checksums(real_data):
    stock = load_stock()
    assert stock.data.shape == (251, 366)
    assert not stock.simulated
    assert list(stock.networks) == ["economy", "policy"]
    assert stock.groups.nunique() == 11
    assert stock.groups["XOM"] == "Energy"
    # Tickers are attached by position, so check them by what they mean: rivals move together.
    assert stock.data.corrwith(stock.data["MA"]).drop("MA").idxmax() == "V"
    assert len(stock.checksums) == 5
    for name, checksum in stock.checksums.items():
        assert hashlib.sha256((real_data / name).read_bytes()).hexdigest() == checksum


def test_the_covid_networks_are_transformed_and_the_map_keeps_the_distances(real_data):
    covid = load_covid()
    assert covid.data.shape == (97, 332)
    raw = {
        name: squareform(pd.read_csv(next(real_data.glob(f"{name}_*")), index_col=0), checks=False)
        for name in ("geodist", "sci", "flights")
    }
    expected = [1 / np.log(raw["geodist"]), np.log(raw["sci"]), np.log1p(raw["flights"])]
    assert list(covid.networks) == ["geography", "facebook", "flights"]
    for network, pairs in zip(covid.networks.values(), expected, strict=True):
        np.testing.assert_allclose(network, squareform(pairs), atol=1e-8)
    assert np.median(np.abs(1000 * pdist(covid.coordinates) / raw["geodist"] - 1)) < 0.02


@pytest.mark.parametrize("load", [load_stock, load_covid])
def test_without_files_or_a_connection_the_data_are_unavailable(load, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHNETGGM_OFFLINE", "1")
    monkeypatch.setenv("TORCHNETGGM_DATA", str(tmp_path))
    monkeypatch.setenv("TORCHNETGGM_CACHE", str(tmp_path))
    with pytest.raises(DataUnavailable):
        load()


def test_digits_have_the_grid_as_one_network_and_a_relabelled_copy_as_the_other():
    digits = load_digits()
    closeness, shuffled = digits.networks["closeness"], digits.networks["shuffled"]
    assert digits.data.shape == (1797, 54)
    assert closeness.loc["r3c3", ["r3c4", "r5c3"]].tolist() == [1, 0.5]
    np.testing.assert_array_equal(np.sort(closeness, axis=None), np.sort(shuffled, axis=None))
    assert abs(np.corrcoef(squareform(closeness), squareform(shuffled))[0, 1]) < 0.1
