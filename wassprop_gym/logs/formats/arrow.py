"""Parquet and Arrow files. A list `m` has the columns `m0, m1, ...`, and a struct `s.NAME`."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from wassprop_gym.logs.formats.messages import NAME_LISTS, NestedTable, Route
from wassprop_gym.logs.formats.table import (
    WIDEST_MATRIX,
    Cells,
    Column,
    RefusalError,
    Table,
    blaming_damage,
    check_expansion,
)
from wassprop_gym.logs.layout import BLOCK_ROWS

_KIND = "Parquet or Arrow file"
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


def open_arrow(path: Path, size: int, parquet: bool) -> Table:
    """Rows whose lists come with names are read one by one, as messages are."""
    with blaming_damage(_KIND):
        table = ArrowTable(path, size, parquet)
        if any(_names_entries(field) for field in table.schema):
            batches = lambda: table.batches(table.schema.names)  # noqa: E731
            return NestedTable(
                lambda: (("", row) for b in batches() for row in b.to_pylist()), _KIND
            )
        return table


def _names_entries(field: pa.Field) -> bool:
    if isinstance(field.type, _LISTS):
        inner = field.type.value_type
        named = pa.types.is_struct(inner) and inner.get_field_index("name") >= 0
        return named or field.name.rpartition(".")[2] in NAME_LISTS
    return pa.types.is_struct(field.type) and any(map(_names_entries, field.type))


class ArrowTable(Table):
    """Rows count from 0, and null is an empty cell."""

    def __init__(self, path: Path, size: int, parquet: bool) -> None:
        self._size, self._widths = size, dict[Route, int]()
        options = {"buffer_size": 1 << 16, "pre_buffer": False, "page_checksum_verification": True}
        stream = pa.OSFile(str(path))
        self._file = pq.ParquetFile(stream, **options) if parquet else pa.ipc.open_file(stream)
        self.schema = self._file.schema_arrow if parquet else self._file.schema
        self._routes = [each for f in self.schema for each in self._under((f.name,), f.type)]
        super().__init__([_name(route) for route in self._routes])
        # Minari keeps each episode in a numbered folder.
        self.one_episode = path.parent.name.isdecimal() and path.with_name("metadata.json").exists()

    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        routes, first = [self._routes[at] for at in columns], 0
        with blaming_damage(_KIND):
            for batch in self.batches([str(route[0]) for route in routes]):
                cells = [_cells(self._follow(batch, route, first)) for route in routes]
                yield Cells(first + np.arange(len(batch)), cells)
                first += len(batch)

    def batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        if not isinstance(self._file, pq.ParquetFile):
            total = 0
            for batch in map(self._file.get_batch, range(self._file.num_record_batches)):
                check_expansion(total := total + batch.nbytes, self._size)
                yield from pa.table(batch).to_batches(BLOCK_ROWS)
            return
        metadata, names = self._file.metadata, list(set(names))
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = (group.column(at) for group in groups for at in range(group.num_columns))
        sizes = (
            max(chunk.total_uncompressed_size, 8 * chunk.num_values)
            for chunk in chunks
            if any(f"{chunk.path_in_schema}.".startswith(f"{name}.") for name in names)
        )
        check_expansion(sum(sizes), self._size)
        for group in range(metadata.num_row_groups):  # one reader would keep all that it has read
            yield from self._file.iter_batches(BLOCK_ROWS, [group], names, use_threads=False)

    def _under(self, route: Route, kind: pa.DataType) -> Iterator[Route]:
        kind = getattr(kind, "storage_type", kind)
        if pa.types.is_struct(kind):
            for field in kind:
                yield from self._under((*route, field.name), field.type)
        elif isinstance(kind, _LISTS):
            lists = (self._follow(batch, route) for batch in self.batches([str(route[0])]))
            lengths = (pc.max(pc.list_value_length(each)).as_py() for each in lists)
            width = self._widths[route] = getattr(kind, "list_size", 0) or next(
                filter(None, lengths), 0
            )
            inner = list(
                itertools.islice(self._under((*route, 0), kind.value_type), WIDEST_MATRIX + 1)
            )
            for at in range(width if width * len(inner) <= WIDEST_MATRIX else 0):
                yield from ((*route, at, *each[len(route) + 1 :]) for each in inner)
        elif not pa.types.is_nested(kind):
            yield route

    def _follow(self, batch: pa.RecordBatch, route: Route, first: int | None = None) -> pa.Array:
        """Given the number of the `first` row, refuse a list whose entries may have shifted."""
        if len(batch.schema.get_all_field_indices(route[0])) > 1:
            raise RefusalError(f"two columns are called {route[0]!r}; rename one")
        array = batch.column(route[0])
        for depth, part in enumerate(route[1:], start=1):
            array = getattr(array, "storage", array)
            if isinstance(part, str):
                array = pc.struct_field(array, [part])
                continue
            lengths = pc.list_value_length(array).fill_null(0).to_numpy()
            width = self._widths[tuple(each if type(each) is str else 0 for each in route[:depth])]
            for row in np.flatnonzero((lengths > 0) & (lengths != width))[: first is not None]:
                raise RefusalError(
                    f"row {first + row}: {_name(route[:depth])!r} has {lengths[row]} entries, but "
                    f"other rows have {width}; store every row alike, with null for a missing entry"
                )
            places = pa.array(np.cumsum(lengths) - lengths + part, mask=lengths <= part)
            array = array.flatten().take(places)
        return getattr(array, "storage", array)


def _name(route: Route) -> str:
    """A list of lists has `m[0][0], m[0][1], ...`."""
    entry = "{}" if [type(part) for part in route[:-1]].count(int) == 0 else "[{}]"
    return "".join(f".{p}" if isinstance(p, str) else entry.format(p) for p in route)[1:]


def _cells(array: pa.Array) -> Column:
    kind = (array := array.dictionary_decode() if hasattr(array, "dictionary") else array).type
    if pa.types.is_decimal(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        array = array.cast(pa.float64())
    elif pa.types.is_time(kind) or "string" in str(kind):
        return array.cast(pa.string())
    cells = array.to_numpy(zero_copy_only=False)
    return pa.array([c and str(c) for c in cells], pa.string()) if cells.dtype.hasobject else cells
