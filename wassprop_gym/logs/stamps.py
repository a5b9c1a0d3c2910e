"""Dates and times of day as a log spells them, which the seconds read from them cannot tell."""

import tempfile
import weakref
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic_core import to_json

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.cells import as_text
from wassprop_gym.logs.formats.table import Column

_STAMP = np.dtype("S48")


class Stamps:
    """The cells of a clock, in a temporary file. A record's `stamp` is its place there."""

    def __init__(self) -> None:
        self._file, self._count = tempfile.TemporaryFile(), 0  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, columns: Sequence[Column]) -> Array:
        """Keep the rows of one column, or of a date and a time of day. Return their places."""
        text = pc.utf8_trim_whitespace(pc.binary_join_element_wise(*map(_spelled, columns), " "))
        self._file.write(text.cast(pa.binary()).to_numpy(False).astype(_STAMP).tobytes())
        self._file.flush()
        self._count += len(text)
        return np.arange(self._count - len(text), self._count, dtype=float)

    def shown(self, times: Array, places: Array) -> list[str]:
        """Return the cell at each place. Where that is NaN, return the time as a number."""
        cells, kept = np.full(len(times), "", dtype=object), ~np.isnan(places)
        if (plain := ~kept & np.isfinite(times)).any():
            numbers = to_json(times[plain].tolist()).decode()[1:-1] + ","
            cells[plain] = numbers.replace(".0,", ",").split(",")[:-1]
        if kept.any():
            stamps = np.memmap(self._file, _STAMP, "r")[places[kept].astype(int)]
            cells[kept] = [stamp.decode(errors="ignore") for stamp in stamps.tolist()]
        return list(cells)


def _spelled(cells: Column) -> pa.Array:
    dates = isinstance(cells, np.ndarray) and cells.dtype.kind == "M"
    return as_text(np.datetime_as_string(cells) if dates else cells).cast(pa.string())
