import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from torchnetggm.datasets import load_stock_raw
from torchnetggm.preprocessing import CovariateRegression, Nonparanormal, feature_network, to_wide

FACTORS = ["SMB", "HML", "rmrf"]


@pytest.fixture(scope="module")
def raw(real_data):
    return load_stock_raw().data


def test_the_published_residuals_are_rebuilt_from_daily_returns(raw, real_data):
    shared = [*FACTORS, "risk_free"]
    wide = to_wide(raw, index="date", variable="tic", value="returns", shared=shared)
    pipeline = make_pipeline(CovariateRegression(FACTORS, offset="risk_free"), Nonparanormal())
    published = pd.read_csv(real_data / "stock_trans_SP.csv", index_col=0)
    np.testing.assert_allclose(pipeline.fit_transform(wide), published, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", ["E", "P"])
def test_the_published_networks_are_rebuilt_from_exposures(raw, real_data, kind):
    exposures = raw.groupby("tic", sort=False).first().filter(regex=f"_{kind}$")
    published = pd.read_csv(real_data / f"{kind}_pears_SP.csv", index_col=0)
    rebuilt = feature_network(exposures, "log1p") + np.eye(len(published))
    np.testing.assert_allclose(rebuilt, published, rtol=0, atol=1e-5)
