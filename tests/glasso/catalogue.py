"""Problems for all the solver's tests, and checks of an answer that share no code with it."""

import numpy as np
import torch


def correlation(rows):
    S = np.corrcoef(rows.T)
    return torch.tensor((S + S.T) / 2)


def mixed(p, n=None, seed=0):
    """The correlations of n rows, each a sparse random mixture of independent variables."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(p) + rng.normal(size=(p, p)) * (rng.random((p, p)) < 2 / p) / 2
    return correlation(rng.normal(size=(n or 3 * p, p)) @ mixing)


def one_factor(p, n, noise):
    rng = np.random.default_rng(0)
    return correlation(rng.normal(size=(n, 1)) + noise * rng.normal(size=(n, p)))


def autoregressive(p, n, coefficient):
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    factor = np.linalg.cholesky(coefficient**lags)
    return correlation(np.random.default_rng(0).normal(size=(n, p)) @ factor.T)


def collinear(p):
    """Column p − 2 repeats column 0, and column p − 1 is the sum of columns 1 and 2."""
    rows = np.random.default_rng(0).normal(size=(100, p - 2))
    return correlation(np.column_stack([rows, rows[:, 0], rows[:, 1] + rows[:, 2]]))


def uneven_penalty(p, level=0.1, spread=0.5, seed=0):
    noise = np.triu(np.random.default_rng(seed).normal(size=(p, p)), 1)
    return level * torch.tensor(spread * (noise + noise.T)).exp()


def as_array(tensor):
    return torch.as_tensor(tensor, dtype=torch.float64).detach().cpu().numpy()


def assert_optimal(solution, S, lower, upper, atol=2e-3):
    """Check the optimality conditions of one problem, on the correlation scale.

    Θ⁻¹ − S must be zero on the diagonal, on the bound that the sign of Θ selects, and between the
    bounds where Θ is zero. A gap of 1e-6 leaves errors of up to about 1e-3.
    """
    theta, S, lower, upper = map(as_array, (solution.precision, S, lower, upper))
    assert solution.converged
    assert np.array_equal(theta, theta.T)
    scale = np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    assert np.linalg.eigvalsh(theta * scale)[0] > 0
    inverse = np.linalg.inv(theta * scale)
    np.testing.assert_allclose(as_array(solution.covariance) / scale, inverse, atol=1e-7)
    slack = inverse * scale - S
    required = np.select([theta > 0, theta < 0], [upper, lower], np.clip(slack, lower, upper))
    np.fill_diagonal(required, 0)
    np.testing.assert_allclose(slack / scale, required / scale, rtol=0, atol=atol)


def objective(precision, S, penalty):
    theta, S, penalty = map(as_array, (precision, S, penalty))
    off_diagonal = np.abs(theta - np.diag(theta.diagonal()))
    return -np.linalg.slogdet(theta)[1] + (S * theta).sum() + (penalty * off_diagonal).sum()
