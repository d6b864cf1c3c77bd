"""The Gibbs sampler as a `Kernel`."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import squareform

from torchnetggm.spike_slab.gibbs.chain import Chain, Problem
from torchnetggm.spike_slab.kernel import Draws, Lengths, Point, State, Target
from torchnetggm.spike_slab.prior import Mixture

# Small problems have cheap sweeps and a diffuse η, so each of their draws gets many sweeps.
_VISITS_PER_DRAW, _FEWEST_SWEEPS, _MOST_SWEEPS = 4_000, 6, 30
_SPIKE_PERIOD = 6  # sweeps between moves within the spike
_SEGMENT_VISITS = 2e7  # of pairs: a few seconds of work


@dataclass(frozen=True)
class GibbsKernel:
    """Each iteration makes several sweeps over ρ, its slab indicators, the diagonal and η."""

    name = "gibbs"
    thread_safe = True

    def lengths(self, target: Target) -> Lengths:
        """Default lengths for this target."""
        segment = int(np.clip(_SEGMENT_VISITS / (_sweeps(target) * len(target.design)), 1, 1000))
        if target.eta is None:
            return Lengths(warmup=100, draws=500, max_draws=8000, segment=segment)
        return Lengths(warmup=100, draws=500, max_draws=4000, segment=segment)

    def start(
        self,
        target: Target,
        point: Point,
        *,
        warmup: int,
        seed: int,
        device: torch.device,
        previous: State | None = None,
    ) -> State:
        """Begin at `point`, with indicators drawn given it. Nothing is adapted."""
        generator = np.random.SFC64(seed)
        mixture = Mixture.given(
            torch.from_numpy(point.eta), torch.from_numpy(target.design), target.prior.s0
        )
        probability = mixture.slab_probability(torch.from_numpy(point.rho)).numpy()
        in_slab = np.random.Generator(generator).random(len(probability)) < probability
        return {
            "rho": point.rho,
            "in_slab": in_slab,
            "sqrt_diagonal": point.sqrt_diagonal,
            "eta": point.eta,
            "generator": generator.state["state"]["state"],
        }

    def advance(
        self, target: Target, state: State, iterations: int, *, device: torch.device
    ) -> tuple[State, Draws]:
        """Make `iterations` draws, on the CPU whatever the device."""
        from torchnetggm.spike_slab.gibbs.sweeps import run_sweeps  # loads Numba

        p = target.p
        generator = np.random.SFC64(0)
        generator.state = {**generator.state, "state": {"state": state["generator"]}}
        chain = Chain(
            rho=squareform(state["rho"]),
            in_slab=squareform(state["in_slab"]),
            sqrt_diagonal=state["sqrt_diagonal"].copy(),
            eta=state["eta"].copy(),
            inverse=np.empty((p, p)),
        )
        rho, sqrt_diagonal, eta = (
            np.empty((iterations, *state[name].shape)) for name in ("rho", "sqrt_diagonal", "eta")
        )
        definite = run_sweeps(
            _lay_out(target),
            chain,
            _sweeps(target),
            _SPIKE_PERIOD,
            target.eta is None,
            (rho, sqrt_diagonal, eta),
            np.random.Generator(generator),
        )
        if not definite:
            raise FloatingPointError(
                "the partial correlations became singular to working precision"
            )
        state = {
            "rho": squareform(chain.rho, checks=False),
            "in_slab": squareform(chain.in_slab, checks=False),
            "sqrt_diagonal": chain.sqrt_diagonal,
            "eta": chain.eta,
            "generator": generator.state["state"]["state"],
        }
        return state, Draws(rho, sqrt_diagonal, eta, np.zeros(iterations, dtype=bool))


def _sweeps(target: Target) -> int:
    """Sweeps per draw. With η fixed, the slowest part is gone."""
    sweeps = min(max(_VISITS_PER_DRAW // len(target.design), _FEWEST_SWEEPS), _MOST_SWEEPS)
    return sweeps if target.eta is None else sweeps // 3


def _lay_out(target: Target) -> Problem:
    prior, design = target.prior, np.array(target.design.T, order="C")
    values, vectors = np.linalg.eigh(design @ design.T)
    # The floor covers networks that repeat each other.
    whitener = vectors.T / np.sqrt(np.maximum(values, 1e-9 * values[-1]))[:, None]
    return Problem(
        correlation=np.array(target.correlation, order="C"),
        n=float(target.n),
        design=design,
        square_design=np.stack([squareform(column) for column in design], axis=1),
        whitener=np.ascontiguousarray(whitener),
        eta_mean=prior.eta_mean(len(design)),
        eta_precision=np.array([prior.g0, prior.g1, prior.g2]) ** -2.0,
        s0=prior.s0,
        diagonal_shape=prior.diagonal_shape,
        diagonal_scale=prior.diagonal_scale,
    )
