"""Find where a table starts below its titles, and whether its first row holds names."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from torchnetggm.errors import InputError
from torchnetggm.io.cells import Kind, classify, matches, to_numbers
from torchnetggm.io.grid import Grid
from torchnetggm.io.labels import are_counts, listing
from torchnetggm.io.network import find_end_columns
from torchnetggm.io.options import FileOptions

# The layout is judged on the top left corner, which must reach well past any titles.
_HEAD_ROWS = 100
_HEAD_COLUMNS = 200
_INTEGER = r"^[-+]?\d+$"
# With fewer values than this below it, a first row may well lie outside them by chance.
_CONVINCING_VALUES = 20


class Head:
    """The first rows of a grid that are not empty, with the kind of each cell."""

    def __init__(self, grid: Grid, rows: NDArray[np.int64], options: FileOptions) -> None:
        self.grid = grid
        self.rows = rows[:_HEAD_ROWS]
        self.filled = grid.filled[self.rows]
        self.reach = grid.reach[self.rows]
        self.width = min(int(self.reach.max()), _HEAD_COLUMNS)
        self.cells = grid.block(self.rows, np.arange(self.width))
        self.kinds = classify(self.cells, options.missing_values).reshape(-1, self.width)
        self.has_number = (self.kinds == Kind.NUMBER).any(axis=1)

    def count_titles(self) -> int:
        """Return the number of rows above the table: titles, notes and names of groups."""
        typical = int(self.filled[len(self.rows) // 2 :].max())
        top = int(np.argmax((2 * self.filled > typical) | (self.filled == typical)))
        while top + 1 < len(self.rows) and self._is_remark(top):
            top += 1
        # Details of an export ("Created,2024-01-05") can be nearly as wide as a narrow table.
        wider = int(np.argmax(self.reach >= self.reach[len(self.rows) // 2 :].max()))
        details = (self.kinds[top:wider, 0] == Kind.WORD).all()
        if wider > top and details and not self.has_number[wider] and self._is_numeric(wider + 1):
            top = wider
        elif typical == 2 and (gaps := np.diff(self.grid.lines[self.rows[top:]]) > 1).any():
            below = top + 1 + int(gaps.argmax())  # ...or as wide, and then a blank line ends them
            details = (self.kinds[top:below, 0] == Kind.WORD).all()
            if details and not self.has_number[below] and self._is_numeric(below + 1):
                top = below if (self.kinds[below] == Kind.WORD).sum() == 2 else top
        if self._has_two_headers(top) and not self._repeats(top + 1):
            spans = self.filled[top] < self.filled[top + 1] and self.grid.row(self.rows[top])[0]
            top += bool(spans or self._repeats(top))  # names of groups, each over several columns
        return top

    def has_units(self, top: int) -> bool:
        """Tell whether the row below the header holds units and not values."""
        if not self._has_two_headers(top):
            return False
        cells = filter(None, self.grid.row(self.rows[top + 1]))
        return self._repeats(top + 1) or all(cell[0] in "([" for cell in cells)

    def first_with_number(self, top: int) -> int:
        """Return where a table without a header starts. Gaps may make that row look a title."""
        return int(np.argmax(np.append(self.has_number[:top], True)))

    def is_header(self, top: int) -> bool:
        """Tell whether a row holds names, or raise if it could as well hold values."""
        first, below = self.kinds[top], self.kinds[top + 1 :]
        names = self.grid.row(self.rows[top])[: self.width]
        numbers, dates, words = (
            (below == k).sum(axis=0) for k in (Kind.NUMBER, Kind.DATE, Kind.WORD)
        )
        numeric = numbers > dates + words
        if not numeric.any() or find_end_columns(names):
            return True
        cells = self.cells.slice(top * self.width, self.width)
        integers = matches(cells, _INTEGER)
        named = (first == Kind.WORD) & (numeric | (dates > words)) | (first == Kind.DATE) & numeric
        if named.any():
            fractions = (first == Kind.NUMBER) & matches(cells, "[.,]")
            if fractions.sum() > named.sum():
                raise self._ambiguous(top)
            return True
        if self._labels_reappear(top) or matches(cells, r"^0\d+$")[numeric].any():
            return True
        given = numeric & (first == Kind.NUMBER)
        labels = [names[j] for j in np.flatnonzero(given)]
        if not integers[given].all() or len(set(labels)) < max(len(labels), 2):
            return False
        if not names[0] and not numeric[0]:
            return True
        return self._are_numbered_names(top, given, labels)

    def _are_numbered_names(self, top: int, given: NDArray[np.bool_], labels: list[str]) -> bool:
        """Decide on a first row of distinct integers, such as 0, 1, 2 or the codes of regions."""
        values = to_numbers(self.cells, ".", ())[0].reshape(-1, self.width)[top:, given]
        first, below = values[0], np.ma.masked_invalid(values[1:])
        fractional = (self.kinds[top + 1 :, given] == Kind.NUMBER) & (
            values[1:] != values[1:].round()
        )
        mostly_fractions = fractional.mean() > 0.5
        if are_counts(labels) and (mostly_fractions or len(labels) > 3 or not given[0]):
            return True
        outside = np.ma.filled((first < below.min(axis=0)) | (first > below.max(axis=0)), True)
        if mostly_fractions or (outside.all() and len(below) >= _CONVINCING_VALUES):
            raise self._ambiguous(top)
        return False

    def _labels_reappear(self, top: int) -> bool:
        """Tell whether the first column repeats the row, as the labels of a matrix do."""
        names = self.grid.row(self.rows[top])[1:]
        column = self.grid.block(self.rows[top + 1 :], [0]).to_pylist()
        corner = self.cells[top * self.width].as_py()
        return not corner and len(set(column)) == len(column) and set(column) <= set(names)

    def _is_remark(self, row: int) -> bool:
        """Tell whether a row is a comment, and not a header that NumPy has marked as one."""
        if not self.grid.row(self.rows[row])[0].startswith("#"):
            return False
        below = self.grid.row(self.rows[row + 1])[0]
        return below.startswith("#") or self._has_two_headers(row)

    def _is_numeric(self, row: int) -> bool:
        return row < len(self.rows) and bool(self.has_number[row])

    def _has_two_headers(self, top: int) -> bool:
        if top + 2 >= len(self.rows) or self.has_number[top : top + 2].any():
            return False
        numeric = (self.kinds[top + 2 :] == Kind.NUMBER).mean(axis=0) > 0.5
        return bool(numeric.any() and (self.kinds[top + 1, numeric] == Kind.WORD).mean() > 0.5)

    def _repeats(self, row: int) -> bool:
        cells = list(filter(None, self.grid.row(self.rows[row])))
        return len(set(cells)) < len(cells)

    def _ambiguous(self, top: int) -> InputError:
        row = self.rows[top]
        return InputError(
            f"{self.grid.source}, line {self.grid.lines[row]}: {listing(self.grid.row(row))} "
            "could be names or values. Set `header` to true or false."
        )
