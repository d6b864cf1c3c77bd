"""A results folder: the names of its files, and reading it back into Python.

``results.json`` is the index. It is written last, and a stage counts as finished only if it has
an entry there, so a folder always describes itself truthfully. docs/results.md lists every key.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import torchnetggm
from torchnetggm.errors import InputError
from torchnetggm.io.archive import read_archive

if TYPE_CHECKING:
    from torchnetggm import NetworkGraphicalLasso, NetworkSpikeSlab

FORMAT_VERSION = 1

RECORD = "results.json"
REPORT = "report.html"
CONTEXT = "context.npz"
CONTEXT_KIND = "results context"

# Every file that a stage may leave. The first is the one that a fitted model loads from.
STAGE_FILES = {
    "glasso": ("glasso.npz", "glasso_edges.csv", "glasso.graphml", "glasso_search.csv"),
    "plain_glasso": ("plain_glasso.npz",),
    "comparison": ("comparison.csv",),
    "permutation_test": ("permutation_test.csv",),
    "spike_slab": (
        "spike_slab.npz",
        "spike_slab_edges.csv",
        "spike_slab.graphml",
        "spike_slab_eta.csv",
        "spike_slab_draws.nc",
    ),
}
ALL_FILES = (RECORD, REPORT, CONTEXT, *(name for names in STAGE_FILES.values() for name in names))


@dataclass(frozen=True)
class Results:
    """Everything in a results folder. A part that was not asked for, or not reached, is None.

    Attributes
    ----------
    record : dict
        The content of ``results.json``.
    glasso, spike_slab : NetworkGraphicalLasso, NetworkSpikeSlab
        The fitted models.
    plain_glasso : NetworkGraphicalLasso
        The lasso without networks, as a baseline. None where ``glasso`` has no networks itself.
    comparison, permutation_test : DataFrame
        The tables of `compare_networks` and `permutation_test`.
    groups : Series of shape (p,)
        A label for each variable, such as its sector.
    coordinates : DataFrame of shape (p, 2)
        Columns ``x`` and ``y``: longitude and latitude, or places on a plane.
    distances : DataFrame of shape (p, p)
        Distances between the variables, from which a map can be recovered.
    residuals : DataFrame of shape (n, p)
        What the last regression step left over or, without such a step, the table that was
        fitted. None where the input was a covariance matrix.
    fitted_values : DataFrame of shape (n, p)
        What that regression explained.
    true_partial_correlation : DataFrame of shape (p, p)
        The truth behind simulated data.
    """

    record: dict[str, Any]
    glasso: NetworkGraphicalLasso | None = None
    plain_glasso: NetworkGraphicalLasso | None = None
    spike_slab: NetworkSpikeSlab | None = None
    comparison: pd.DataFrame | None = None
    permutation_test: pd.DataFrame | None = None
    groups: pd.Series | None = None
    coordinates: pd.DataFrame | None = None
    distances: pd.DataFrame | None = None
    residuals: pd.DataFrame | None = None
    fitted_values: pd.DataFrame | None = None
    true_partial_correlation: pd.DataFrame | None = None


def load_results(folder: str | Path) -> Results:
    """Read a results folder, finished or not. Nothing in it can run code.

    Parameters
    ----------
    folder : str or Path
        The ``output`` of a run, or the folder of one point of a sweep.

    Returns
    -------
    Results
    """
    folder = Path(folder)
    record = read_record(folder)
    parts = _read_context(folder / CONTEXT)
    for stage, files in STAGE_FILES.items():
        if stage not in record:
            continue
        if "rows" in record[stage]:
            parts[stage] = _table(record[stage]["rows"])
        elif stage == "spike_slab":
            parts[stage] = torchnetggm.NetworkSpikeSlab.load(folder / files[0])
        else:
            parts[stage] = torchnetggm.NetworkGraphicalLasso.load(folder / files[0])
    return Results(record, **parts)


def read_record(folder: Path) -> dict[str, Any]:
    """Read a folder's ``results.json``, and check that this version understands it."""
    path = folder / RECORD
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except OSError as error:
        raise InputError(
            f"{folder} is not a results folder: cannot read {RECORD} ({error.strerror})."
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}.") from error
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int) or "data" not in record:
        raise InputError(f"{path} was not written by torchnetggm.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this torchnetggm reads versions up to "
            f"{FORMAT_VERSION}. Upgrade torchnetggm."
        )
    return dict(record)


def set_name(networks: Iterable[str]) -> str:
    """Name a set of networks in one cell of a table."""
    return " + ".join(networks) or "(none)"


def _read_context(path: Path) -> dict[str, Any]:
    """Put the names back on the arrays that the figures need beside the fits."""
    arrays, metadata = read_archive(path, CONTEXT_KIND)
    names = metadata["variables"]
    square = {"index": names, "columns": names}
    labels = {
        "coordinates": {"index": names, "columns": ["x", "y"]},
        "distances": square,
        "true_partial_correlation": square,
        "residuals": {"columns": names},
        "fitted_values": {"columns": names},
    }
    parts: dict[str, Any] = {
        key: pd.DataFrame(arrays[key], **axes) for key, axes in labels.items() if key in arrays
    }
    if metadata["groups"] is not None:
        parts["groups"] = pd.Series(metadata["groups"], index=names)
    return parts


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Undo what JSON does to a table: tuples became lists, and NaN became null."""

    def restore(cell: Any) -> Any:
        if isinstance(cell, list):
            return tuple(map(restore, cell))
        return float("nan") if cell is None else cell

    return pd.DataFrame([{key: restore(cell) for key, cell in row.items()} for row in rows])
