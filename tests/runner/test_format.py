"""Every later version must open format_1/, a config and the results that version 0.1 made of it.

Never make those files again: add a folder for a new format instead. The data are simulated.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from torchnetggm import InputError, load_results
from torchnetggm.runner.report import findings

FORMAT_1 = Path(__file__).parent / "format_1"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(FORMAT_1 / "stored", tmp_path / "copy")


@pytest.mark.parametrize("name", ["glasso", "spike_slab"])
def test_the_models_of_format_1_load_and_work(name):
    model = getattr(load_results(FORMAT_1 / "stored"), name)
    edges = pd.read_csv(FORMAT_1 / "stored" / f"{name}_edges.csv")
    pd.testing.assert_frame_equal(model.edges_, edges)
    data = pd.read_csv(FORMAT_1 / "data.csv")
    expected = multivariate_normal(data.mean(), model.covariance_).logpdf(data).mean()
    assert model.score(data) == pytest.approx(expected)


def test_the_tables_of_format_1_load_and_can_be_reported():
    results = load_results(FORMAT_1 / "stored")
    assert set(results.comparison["networks"]) == {(), ("near",)}
    assert results.permutation_test["network"].tolist() == ["near"]
    assert results.groups.tolist() == ["left"] * 3 + ["right"] * 2
    assert any("near" in sentence for sentence in findings(results))


def test_the_config_of_format_1_is_still_understood(run):
    done = run(FORMAT_1 / "study.yaml", "--check")
    assert done.status == 0
    assert "60 rows and 5 variables" in done.out


def test_a_later_format_asks_for_an_upgrade(copy):
    record = json.loads((copy / "results.json").read_text())
    (copy / "results.json").write_text(json.dumps({**record, "format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        load_results(copy)


@pytest.mark.parametrize("name", ["results.json", "context.npz", "glasso.npz"])
def test_a_damaged_or_absent_file_is_named(copy, name):
    (copy / name).write_bytes((copy / name).read_bytes()[:100])
    with pytest.raises(InputError, match=name):
        load_results(copy)
    (copy / name).unlink()
    with pytest.raises(InputError, match=name):
        load_results(copy)
