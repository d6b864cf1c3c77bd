import numpy as np
import pytest
import torch
from scipy.spatial.distance import squareform
from scipy.stats import zscore

from torchnetggm.networks import design_matrix, log_linear_penalty, standardize

PAIRS = np.random.default_rng(0).exponential(size=(2, 15))
NETWORKS = torch.tensor(np.array([squareform(pairs) for pairs in PAIRS]))


@pytest.mark.parametrize("unit", [1.0, 1e-200, 1e200])
def test_networks_are_standardised_over_their_pairs_whatever_the_diagonal_and_unit(unit):
    networks = NETWORKS * unit
    networks.diagonal(dim1=1, dim2=2).fill_(-np.inf)
    design = design_matrix(standardize(networks))
    np.testing.assert_allclose(design, np.column_stack([np.ones(15), zscore(PAIRS.T)]))


def test_the_penalty_is_log_linear_in_the_networks():
    beta = np.array([[-1.0, 0.5, -2.0], [0.3, 0.0, 1.0]])
    penalty = log_linear_penalty(torch.tensor(beta), standardize(NETWORKS))
    expected = np.exp(beta[:, :1] + beta[:, 1:] @ zscore(PAIRS, axis=1))
    np.testing.assert_allclose(
        [squareform(each, checks=False) for each in penalty.numpy()], expected
    )
