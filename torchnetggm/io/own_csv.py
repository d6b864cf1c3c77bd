"""Write tables in which no name can act as a formula, and read the names back exactly.

Spreadsheets evaluate a cell that begins with ``=``, ``+``, ``-`` or ``@``, quoted or not. Such
text gets an apostrophe in front. So does text that begins with one, which makes this reversible.
"""

from __future__ import annotations

import csv
import io
import os
import unicodedata
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchnetggm.errors import InputError
from torchnetggm.io.atomic import atomic_write

_GUARD = "'"
_FORMULA_STARTS = "=+-@"


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a DataFrame without its index, as UTF-8. The file is whole or absent."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(_guard(str(name)) for name in frame.columns)
    writer.writerows(map(_to_cell, row) for row in frame.itertuples(index=False, name=None))
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def read_own_csv(
    path: str | os.PathLike[str], text: Sequence[str] = ("source", "target")
) -> pd.DataFrame:
    """Read what `write_csv` wrote.

    Parameters
    ----------
    path : path
    text : sequence of str
        Columns that hold names, and stay text even if all are like ``001`` or ``NA``.

    Returns
    -------
    DataFrame
    """
    try:
        with Path(path).open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file, strict=True)
        columns = list(zip(header, *rows, strict=True))
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"{path} is not a table that torchnetggm wrote: {error}.") from error
    return pd.DataFrame(
        {_unguard(name): _to_column(cells, _unguard(name) in text) for name, *cells in columns}
    )


def _to_cell(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return value if isinstance(value, Real) else _guard(str(value))


def _guard(text: str) -> str:
    # Some spreadsheets skip blanks first, and some accept the full-width signs.
    first = unicodedata.normalize("NFKC", text[:1])[:1]
    is_plain = first.isprintable() and first.strip() and first not in _FORMULA_STARTS + _GUARD
    return text if is_plain else _GUARD + text


def _unguard(cell: str) -> str:
    return cell.removeprefix(_GUARD)


def _to_column(cells: list[str], is_text: bool) -> Any:
    if not is_text:
        if cells and set(cells) <= {"True", "False"}:
            return np.array([cell == "True" for cell in cells])
        for dtype in (np.int64, np.float64) if cells else (np.float64,):
            try:
                return np.array([dtype(cell or "nan") for cell in cells], dtype=dtype)
            except (ValueError, OverflowError):
                continue
    return pd.Series(
        [_unguard(cell) if cell else None for cell in cells], dtype="str" if all(cells) else object
    )
