"""The end of every search: finding a low jag at the bottom of the bowl."""

import numpy as np

from torchnetggm.selection.history import History

_MOST_ROUNDS, _LEAST_BATCH = 12, 4
# The leading points outline the bottom of the bowl. Steps take their shape, at any size up to
# theirs: after a coarse grid, only a short step stays in the bowl.
_LEADERS_PER_DIMENSION = 3
# A further round step keeps them from collapsing. It ends at about the width of one jag, or finer
# on a line, where the same effort resolves more.
_FIRST_JITTER, _LAST_JITTER, _LAST_JITTER_ON_A_LINE = 0.15, 0.01, 0.002
# The best points are near-equals, so steps start from several, though mostly from the first.
_PARENT_SHARES = np.array([0.6, 0.25, 0.15])


def refine(history: History, evaluations: int, rng: np.random.Generator) -> None:
    """Spend `evaluations` points on random steps around the best points."""
    if evaluations < 1:
        return
    dimensions = history.points.shape[1]
    rounds = min(_MOST_ROUNDS, -(-evaluations // _LEAST_BATCH))
    last = _LAST_JITTER if dimensions > 1 else _LAST_JITTER_ON_A_LINE
    # With few rounds, fine steps would begin before the bottom had been found.
    jitters = np.geomspace(_FIRST_JITTER, last, _MOST_ROUNDS if dimensions > 1 else rounds)[:rounds]
    for jitter, batch in zip(jitters, np.array_split(range(evaluations), rounds), strict=True):
        leaders = history.points[history.ranking[: _LEADERS_PER_DIMENSION * dimensions]]
        shares = _PARENT_SHARES[: len(leaders)]
        parents = leaders[rng.choice(len(shares), len(batch), p=shares / shares.sum())]
        spread = (leaders - leaders.mean(0)) / np.sqrt(len(leaders))
        sizes = rng.uniform(size=(len(batch), 1))
        steps = sizes * rng.standard_normal((len(batch), len(leaders))) @ spread
        history.try_points(parents + steps + jitter * rng.standard_normal(steps.shape), "refine")
