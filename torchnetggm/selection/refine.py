"""The end of every search: finding a low jag at the bottom of the bowl."""

import numpy as np

from torchnetggm.selection.history import History

_MOST_ROUNDS = 12
# Steps end at about the width of one jag. On a line, the same effort resolves ten times as finely.
_LAST_STEP, _LAST_STEP_ON_A_LINE = 0.02, 0.002
# The best points are near-equals, so the steps start from several, though mostly from the first.
_PARENT_SHARES = np.array([0.6, 0.25, 0.15])


def refine(
    history: History,
    evaluations: int,
    first_step: np.ndarray | float,
    batch_size: int,
    rng: np.random.Generator,
) -> None:
    """Spend `evaluations` points on random steps of shrinking size around the best points."""
    if evaluations < 1:
        return
    dimensions = history.points.shape[1]
    rounds = min(_MOST_ROUNDS, -(-evaluations // batch_size))
    last_step = np.minimum(_LAST_STEP if dimensions > 1 else _LAST_STEP_ON_A_LINE, first_step)
    # With few rounds, small steps would begin before the bottom had been found.
    steps = np.geomspace(first_step, last_step, _MOST_ROUNDS)[:rounds]
    for step, batch in zip(steps, np.array_split(range(evaluations), rounds), strict=True):
        leaders = history.ranking[: len(_PARENT_SHARES)]
        shares = _PARENT_SHARES[: len(leaders)]
        parents = history.points[rng.choice(leaders, len(batch), p=shares / shares.sum())]
        history.try_points(parents + step * rng.standard_normal(parents.shape), "refine")
