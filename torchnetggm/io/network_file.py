"""Read a network from a file that holds a matrix or a list of edges."""

from __future__ import annotations

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from torchnetggm.errors import InputError
from torchnetggm.io.cells import Kind, classify
from torchnetggm.io.formats import read_grid
from torchnetggm.io.grid import Grid
from torchnetggm.io.labels import are_counts, counted_positions, find_labels, fold, listing
from torchnetggm.io.margins import without_footnotes, without_totals
from torchnetggm.io.network import Network, edge_list, find_end_columns, labelled_matrix
from torchnetggm.io.options import NetworkOptions
from torchnetggm.io.sheet import Sheet, find_sheet


def read_network(
    path: str | os.PathLike[str],
    options: NetworkOptions | None = None,
    *,
    variables: Sequence[Hashable] = (),
) -> Network:
    """Read a network, to be given to an estimator as one of its ``networks``.

    Parameters
    ----------
    path : path
        In any format that `read_table` reads. A matrix may have labels on its columns, its rows,
        both or neither, and may fill only one triangle. An edge list has two columns of names
        and, optionally, one of weights.
    options : NetworkOptions, optional
    variables : sequence, optional
        The ``variables`` of the data's `Table`. A matrix without names and of that size takes
        them as its names, and so still fits after some columns of the data are left out.

    Returns
    -------
    Network
    """
    options = options or NetworkOptions()
    grid = read_grid(path, options)
    if options.header is None and options.layout != "edges" and _is_bare_matrix(grid):
        options = replace(options, header=False)
    sheet = find_sheet(grid, options)
    if _holds_edges(sheet, options, variables):
        network = _read_edges(sheet, options, variables)
    else:
        network = _read_matrix(sheet)
    if _can_borrow(network, variables):
        network = replace(network, labels=tuple(variables), borrowed=True)
    return replace(network, symmetrize=options.symmetrize)


def _can_borrow(network: Network, variables: Sequence[Hashable]) -> bool:
    """Tell whether a matrix without real names lines up with the variables by position."""
    if network.form != "matrix" or network.values.shape[0] != len(variables):
        return False
    if network.labels is None:
        return True
    if not are_counts(network.labels):
        return False
    shared = set(find_labels(network.labels, variables)) - {None}
    return are_counts(variables) or not (shared or counted_positions(variables))


def _is_bare_matrix(grid: Grid) -> bool:
    """Tell whether the file is a symmetric block of numbers, whose first row may count 0, 1, 2."""
    rows = np.flatnonzero(grid.filled > 0)
    if len(rows) == 0 or (grid.reach[rows] != len(rows)).any():
        return False
    first = grid.block(rows[:1], np.arange(len(rows)))
    return bool((classify(first) == Kind.NUMBER).all()) and first.equals(grid.block(rows, [0]))


def _holds_edges(sheet: Sheet, options: NetworkOptions, variables: Sequence[Hashable]) -> bool:
    if options.layout is not None:
        return options.layout == "edges"
    if options.source or options.target or options.weight:
        return True
    names, columns = list(sheet.names.values()), list(sheet.names)
    labelled = (classify(sheet.cells(columns[0])) == Kind.WORD).any() or not names[0]
    square = len(names) == len(sheet.rows) + labelled
    if find_end_columns(names) and (not square or "weight" in map(fold, names)):
        return True  # variables may be called "u" and "v", but then the file is a matrix
    # A matrix has names in its first column only. An edge list has a second column of them.
    seen = {names[0], *map(str, variables)}
    for column in columns[:3]:
        cells = sheet.cells(column).unique()
        words = set(cells.filter(classify(cells) == Kind.WORD).to_pylist())
        if column != columns[0] and (words & seen or sheet.kinds[column] == Kind.WORD):
            return True
        seen |= words
    # Numbered nodes: too long for a matrix, and without the empty corner of one.
    return len(names) in (2, 3) and len(sheet.rows) > len(names) + 1


def _read_matrix(sheet: Sheet) -> Network:
    sheet = without_footnotes(sheet)
    columns, n = list(sheet.names), len(sheet.rows)
    first = columns[0]
    labelled = sheet.grid.labelled
    if labelled is None:
        corner = sheet.has_header and not sheet.names[first]
        labelled = (
            corner
            or sheet.kinds[first] == Kind.WORD
            or (sheet.has_header and len(columns) == n + 1)
        )
    if n > len(columns) - labelled:
        sheet = without_totals(sheet)
    columns = columns[1:] if labelled else columns
    values = sheet.numbers(columns, "If the file is a list of edges, set `layout: edges`.")
    if not sheet.has_header and len(columns) == len(values) - 1 and labelled:
        # A lower triangle without its diagonal has an empty last column.
        values = np.column_stack([values, np.full(len(values), np.nan)])
    rows: Sequence[Hashable] = sheet.text(first) if labelled else range(len(values))
    names = [sheet.names[j] for j in columns] if sheet.has_header else range(values.shape[1])
    if not len(names):
        raise InputError(f"{sheet.grid.source} has no column of numbers. Check `separator`.")
    network = labelled_matrix(values, rows, names, sheet.grid.source)
    return network if sheet.has_header or labelled else replace(network, labels=None)


def _read_edges(sheet: Sheet, options: NetworkOptions, variables: Sequence[Hashable]) -> Network:
    if _header_is_an_edge(sheet, options, variables):
        sheet = find_sheet(sheet.grid, replace(options, header=False))
    source, target, weight = _edge_columns(sheet, options)
    sheet = without_footnotes(sheet) if weight is not None else sheet
    sources, targets = (_respell(sheet.text(end), variables) for end in (source, target))
    if weight is None:
        weights = np.ones(len(sources))
    else:
        weights = sheet.numbers([weight], "Set `weight` to the column that holds the weights.")[
            :, 0
        ]
    for row, ends in enumerate(zip(sources, targets, weights, strict=True)):
        column = source if not ends[0] else target if not ends[1] else weight
        if not ends[0] or not ends[1] or (np.isnan(ends[2]) and ends[0] != ends[1]):
            raise InputError(
                f"{sheet.place(row, source if column is None else column)}: the cell is missing. "
                "Fill it in, or remove the row."
            )
    network = edge_list(sources, targets, weights, sheet.grid.source, options.symmetrize)
    note = "each counts as 1" if weight is None else f"weights are column {sheet.label(weight)!r}"
    return replace(network, notes=(f"it lists {len(sources)} edges, and {note}",))


def _respell(ends: list[str], variables: Sequence[Hashable]) -> list[str]:
    """Spell each name as the data do, since its letter case may change from row to row."""
    spellings: dict[str, list[str]] = {}
    for variable in variables:
        spellings.setdefault(fold(variable), []).append(str(variable))
    unique = {
        end: spellings[fold(end)][0] for end in set(ends) if len(spellings.get(fold(end), ())) == 1
    }
    return [unique.get(end, end) for end in ends]


def _header_is_an_edge(
    sheet: Sheet, options: NetworkOptions, variables: Sequence[Hashable]
) -> bool:
    """Tell whether the first row, though it was taken for a header, is an edge like the rest."""
    if not sheet.has_header or options.header is not None or sheet.grid.header:
        return False
    names = list(sheet.names.values())
    if find_end_columns(names) or options.source or options.target:
        return False
    if len(names) != 2:  # a column of weights has a word above it, or the first weight
        is_weight = classify(pa.array(names))[-1] == Kind.NUMBER
        return len(names) == 3 and is_weight and all(names) and not are_counts(names)
    known = [*variables, *(name for column in sheet.names for name in sheet.text(column))]
    if set(map(fold, names)) & set(map(fold, known)):
        return True
    if not variables:
        raise InputError(
            f"{sheet.grid.source}: {listing(names)} could be names of columns or an edge. Set "
            "`header` to true or false."
        )
    return False


def _edge_columns(sheet: Sheet, options: NetworkOptions) -> tuple[int, int, int | None]:
    columns = list(sheet.names)
    if len(columns) > 2 and sheet.has_header and not sheet.names[columns[0]]:
        columns = columns[1:]  # row numbers
    given = {
        option: sheet.find([name], f"`{option}`")[0]
        for option in ("source", "target", "weight")
        if (name := getattr(options, option)) is not None
    }
    spare = [column for column in columns if column not in given.values()]
    if ends := find_end_columns([sheet.names[column] for column in spare]):
        likely = [spare[end] for end in ends]
    else:
        words = [column for column in spare if sheet.kinds[column] == Kind.WORD]
        likely = words if len(words) >= 2 else list(spare)
    for option in ("source", "target"):
        if option not in given:
            if not likely:
                raise InputError(
                    f"{sheet.grid.source} needs two columns of names to be a list of edges. "
                    "Check `separator` and `layout`."
                )
            given[option] = likely.pop(0)
    if "weight" not in given:
        rest = [j for j in spare if j not in given.values()]
        named = [j for j in rest if fold(sheet.names[j]) == "weight"]
        rest = named or [j for j in rest if sheet.kinds[j] == Kind.NUMBER] or rest
        if len(rest) > 1:
            raise InputError(
                f"{sheet.grid.source}: any of {listing(map(sheet.label, rest))} could hold the "
                "weights. Set `weight` to one of them."
            )
        return given["source"], given["target"], rest[0] if rest else None
    return given["source"], given["target"], given["weight"]
