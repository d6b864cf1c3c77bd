"""The sampler's loop: sweeps of every move, and a draw after each few."""

import math

import numpy as np

from torchnetggm.spike_slab.gibbs.chain import Chain, Problem
from torchnetggm.spike_slab.gibbs.columns import update_columns
from torchnetggm.spike_slab.gibbs.diagonal import update_diagonal
from torchnetggm.spike_slab.gibbs.eta import update_eta
from torchnetggm.spike_slab.gibbs.numerics import compiled, invert
from torchnetggm.spike_slab.gibbs.slab import gather_slab


@compiled
def run_sweeps(
    problem: Problem,
    chain: Chain,
    sweeps: int,
    spike_period: int,
    learn_eta: bool,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> bool:
    """Fill `out` with draws of ρ, √diag Θ and η. False if rounding cost positive definiteness."""
    rho_draws, diagonal_draws, eta_draws = out
    rho, p = chain.rho, len(chain.rho)
    matrix, root = np.empty((p, p)), np.empty((p, p))
    for draw in range(len(rho_draws)):
        # Inverting afresh stops rounding errors from building up, and keeps it out of the state.
        for j in range(p):
            for k in range(p):
                matrix[j, k] = (j == k) - rho[j, k]
        if invert(matrix, chain.inverse, root) == -math.inf:
            return False
        for sweep in range(sweeps):
            update_columns(problem, chain, sweep % spike_period == 0, rng)
            update_diagonal(problem, chain, rng)
            if learn_eta:
                update_eta(problem, chain, gather_slab(problem, chain), rng)
        pair = 0
        for j in range(p):
            diagonal_draws[draw, j] = chain.sqrt_diagonal[j]
            for k in range(j + 1, p):
                rho_draws[draw, pair] = rho[j, k]
                pair += 1
        for row in range(3):
            for q in range(chain.eta.shape[1]):
                eta_draws[draw, row, q] = chain.eta[row, q]
    return True
