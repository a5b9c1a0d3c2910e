"""DuckDB, within a limit of memory. Queries name columns by position, never as a file does."""

import functools
import tempfile

import duckdb
import numpy as np
import pyarrow as pa

from wassprop_gym.logs.layout import BLOCK_ROWS
from wassprop_gym.logs.records import FIELDS, Records, Spool

_QUIET = "SET enable_progress_bar = false"  # it would be drawn on standard output


def streaming(megabytes: int) -> duckdb.DuckDBPyConnection:
    """Connect for queries that store nothing. The database is kept, as it is slow to start."""
    connection = _kept(megabytes).cursor().execute(_QUIET)
    return connection.execute("SET streaming_buffer_size = '512KB'")  # so a sample costs little


@functools.cache
def _kept(megabytes: int) -> duckdb.DuckDBPyConnection:
    return _started(megabytes, "")


def _started(megabytes: int, folder: str) -> duckdb.DuckDBPyConnection:
    """What does not fit in `megabytes` is kept in `folder`."""
    config = {"memory_limit": f"{megabytes}MB", "threads": "1", "temp_directory": folder}
    return duckdb.connect(config={**config, "autoinstall_known_extensions": False}).execute(_QUIET)


def query(sql: str, records: Spool) -> Spool:
    """Run a query that takes the table `records`, and returns its columns in the same order.

    They are the `FIELDS`, the states `x0..`, the actions `u0..` and the next states `y0..`.
    """
    values = (
        f"{s}{at}" for s, size in zip("xuy", records.sizes, strict=True) for at in range(size)
    )
    schema = pa.schema(dict.fromkeys([*FIELDS, *values], pa.float64()))
    blocks = (
        pa.record_batch([pa.array(line, from_pandas=True) for line in rows.cells], schema)
        for rows in records
    )
    # A sort keeps a few pages for each column, and one for each piece that it merges.
    megabytes = 40 + len(schema) * (2 + len(records) // 10**7)
    with tempfile.TemporaryDirectory() as folder, _started(megabytes, folder) as database:
        database.from_arrow(pa.RecordBatchReader.from_batches(schema, blocks)).to_table("records")
        found = database.sql(sql).to_arrow_reader(BLOCK_ROWS)
        cells = (np.array([line.to_numpy(False) for line in batch.columns]) for batch in found)
        return Spool(records.sizes, (Records(each, records.sizes) for each in cells))
