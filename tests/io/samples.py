"""The simulated files in ``files/``: a clean pair, and the same as people save it."""

from pathlib import Path

import pandas as pd

FILES = Path(__file__).parent / "files"
CLEAN_DATA = pd.read_csv(FILES / "data.csv")
CLEAN_NETWORK = pd.read_csv(FILES / "network.csv", index_col=0)


def saved(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
