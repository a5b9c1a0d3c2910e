"""Turn the cells of states and actions into numbers, or say which one is wrong."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.formats.table import Column, Table
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.numerals import is_missing, possible_marks, read_cell, read_plain, tidy


class NumberReader:
    """`mark` is the decimal mark of the first of these columns' cells that has just one reading."""

    def __init__(self, table: Table, columns: Sequence[int], layout: Layout) -> None:
        self._layout = layout
        self.mark = layout.decimal or _find_mark(table, columns)

    def __call__(self, cells: Column, numbers: NDArray[np.int64], name: str) -> Array:
        """Read a column's cells in the rows `numbers`. An empty one is NaN."""
        if isinstance(cells, list):
            return self._from_text(cells, numbers, name)
        if cells.dtype.kind not in "biuf":
            raise ValueError(
                f"column {name!r} has the type {cells.dtype}; store real numbers, with NaN for a "
                "missed measurement"
            )
        with np.errstate(all="ignore"):
            values = cells.astype(float)
            values[values == self._sentinel()] = np.nan
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise ValueError(
                f"row {numbers[row]}, column {name!r}: {values[row]} is not a finite number; "
                "correct it, or store NaN for a missed measurement"
            )
        return values

    def present(self, cells: Column) -> NDArray[np.bool_]:
        """Mark the cells that are not empty."""
        if isinstance(cells, list):
            return np.array([not is_missing(cell, self._layout.missing) for cell in cells])
        return np.asarray(cells == cells)

    def _sentinel(self) -> float:
        try:
            return float(self._layout.missing or "nan")
        except ValueError:
            return np.nan

    def _from_text(self, cells: list[str], numbers: NDArray[np.int64], name: str) -> Array:
        missing, grouping = self._layout.missing, self._layout.decimal is not None
        values = read_plain(cells, self.mark) if missing is None else None
        if values is not None:
            return values
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = read_cell(cell, self.mark, grouping=grouping, missing=missing)
            except ValueError as error:
                raise ValueError(f"row {numbers[row]}, column {name!r}: {error}") from None
        return values


def _find_mark(table: Table, columns: Sequence[int]) -> str:
    doubt = None
    for numbers, block in table.read(columns):
        text = {at: cells for at, cells in zip(columns, block, strict=True) if type(cells) is list}
        if not text:
            break
        for number, row in zip(numbers, zip(*text.values(), strict=True), strict=True):
            for at, cell in zip(text, row, strict=True):
                marks = possible_marks(cell)
                if len(marks) == 1:
                    return marks[0]
                if marks and table.prefers_points and "." in cell:
                    return "."
                if marks and doubt is None:
                    doubt = f"row {number}, column {table.header[at]!r}: {tidy(cell)!r}"
    if doubt is not None:
        raise ValueError(
            f"{doubt} may have three decimals or a thousands separator, and no other cell "
            "tells which; pass --decimal '.' or --decimal ','"
        )
    return "."
