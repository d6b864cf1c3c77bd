"""Handwritten digits: a real example that needs no download."""

import numpy as np
import pandas as pd

from torchnetggm.datasets.dataset import Dataset
from torchnetggm.preprocessing import distance_network

# A pixel inked in fewer images than this is constant in some folds, or nearly so.
MIN_INKED_SHARE = 0.01
SIDE = 8


def load_digits() -> Dataset:
    """Load scikit-learn's 8 by 8 images of digits, with pixels as the variables.

    Returns
    -------
    Dataset
        ``data`` is 1,797 images by the 54 pixels that are inked in at least 1% of them, named
        ``r<row>c<column>``. The network ``closeness`` is one over the distance on the grid, and
        ``shuffled`` is a fixed copy of it with the pixels relabelled at random. ``coordinates``
        is the grid.
    """
    from sklearn import datasets

    images = datasets.load_digits().data
    kept = np.flatnonzero((images > 0).mean(axis=0) >= MIN_INKED_SHARE)
    rows, columns = np.divmod(kept, SIDE)
    names = pd.Index([f"r{row}c{column}" for row, column in zip(rows, columns, strict=True)])
    grid = pd.DataFrame({"x": columns, "y": SIDE - 1 - rows}, index=names, dtype=float)
    distance = distance_network(grid).to_numpy()
    closeness = np.divide(1, distance, out=np.zeros_like(distance), where=distance > 0)
    order = np.random.default_rng(0).permutation(len(names))
    return Dataset(
        data=pd.DataFrame(images[:, kept], columns=names),
        networks={
            "closeness": pd.DataFrame(closeness, names, names),
            "shuffled": pd.DataFrame(closeness[np.ix_(order, order)], names, names),
        },
        description=(
            "Pixels of handwritten digits, collected by E. Alpaydin and C. Kaynak (UCI Machine "
            "Learning Repository) and bundled with scikit-learn."
        ),
        coordinates=grid,
    )
