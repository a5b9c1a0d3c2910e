"""Parquet, through PyArrow. A list `m` has the columns `m0, m1, ...`, and a struct `s.NAME`."""

from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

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

_KIND = "Parquet file"

Route = tuple[str | int, ...]  # a column of the file, then fields of structs and entries of lists


class ParquetTable(Table):
    """Rows count from 0, and null is an empty cell."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._size = size
        with blaming_damage(_KIND):
            self._file = pq.ParquetFile(
                stream, buffer_size=1 << 16, pre_buffer=False, page_checksum_verification=True
            )
            fields = self._file.schema_arrow
            self._routes = [
                each for field in fields for each in self._under((field.name,), field.type)
            ]
        super().__init__([_name(route) for route in self._routes])

    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        routes, first = [self._routes[at] for at in columns], 0
        with blaming_damage(_KIND):
            for batch in self._batches({str(route[0]) for route in routes}):
                cells = [_cells(_follow(batch, route)) for route in routes]
                yield Cells(first + np.arange(len(batch)), cells)
                first += len(batch)

    def _batches(self, names: set[str]) -> Iterator[pa.RecordBatch]:
        metadata = self._file.metadata
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = (group.column(at) for group in groups for at in range(group.num_columns))
        sizes = (
            max(chunk.total_uncompressed_size, 8 * chunk.num_values)
            for chunk in chunks
            if any(f"{chunk.path_in_schema}.".startswith(f"{name}.") for name in names)
        )
        check_expansion(sum(sizes), self._size)
        for group in range(metadata.num_row_groups):  # one reader would keep all that it has read
            yield from self._file.iter_batches(BLOCK_ROWS, [group], list(names), use_threads=False)

    def _under(self, route: Route, kind: pa.DataType) -> Iterator[Route]:
        kind = getattr(kind, "storage_type", kind)
        if pa.types.is_struct(kind):
            for field in kind:
                yield from self._under((*route, field.name), field.type)
        elif _is_list(kind) and not pa.types.is_nested(kind.value_type):
            batches = self._batches({str(route[0])})
            lengths = (pc.max(pc.list_value_length(_follow(b, route))).as_py() for b in batches)
            width = getattr(kind, "list_size", None) or next(filter(None, lengths), 0)
            yield from ((*route, at) for at in range(width if width <= WIDEST_MATRIX else 0))
        elif not pa.types.is_nested(kind):
            yield route


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _name(route: Route) -> str:
    return "".join(f".{part}" if isinstance(part, str) else str(part) for part in route)[1:]


def _follow(batch: pa.RecordBatch, route: Route) -> pa.Array:
    if len(batch.schema.get_all_field_indices(route[0])) > 1:
        raise RefusalError(f"two columns are called {route[0]!r}; rename one")
    array = batch.column(route[0])
    for part in route[1:]:
        array = getattr(array, "storage", array)
        if isinstance(part, str):
            array = pc.struct_field(array, [part])
        else:
            lengths = pc.list_value_length(array).fill_null(0).to_numpy()
            places = pa.array(np.cumsum(lengths) - lengths + part, mask=lengths <= part)
            array = array.flatten().take(places)
    return getattr(array, "storage", array)


def _cells(array: pa.Array) -> Column:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if pa.types.is_decimal(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        array = array.cast(pa.float64())
    cells: NDArray[Any] = array.to_numpy(zero_copy_only=False)
    if cells.dtype.hasobject:
        return ["" if cell is None else str(cell) for cell in cells]
    return cells
