"""Tell a file's format from its content, and open it as a table. No format runs code."""

import contextlib
from pathlib import Path
from typing import IO

from wassprop_gym.logs.formats import compressed
from wassprop_gym.logs.formats.delimited import DelimitedTable
from wassprop_gym.logs.formats.numpy_files import open_npy, open_npz
from wassprop_gym.logs.formats.table import Table, require
from wassprop_gym.logs.layout import Layout

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEAD = 4096 + len(_HDF5)
_MOST_LAYERS = 3
_FOREIGN = {
    b"#ROSBAG": "a ROS 1 bag; convert it to MCAP with ROS 2 messages, or export it as CSV",
    b"SQLite format 3": "an SQLite database; convert a bag to MCAP with `ros2 bag convert`",
    b"ULog\x01": "a PX4 ULog; export its topics with `ulog2csv`",
    b"ARROW1": "an Arrow file; write it as Parquet",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which could run code; write its arrays with numpy.savez",
    ),
}


def open_table(path: Path, layout: Layout, resources: contextlib.ExitStack) -> Table:
    """Open a log, through any layers of compression. `resources` closes what was opened."""
    path = _file_in(path) if path.is_dir() else path
    if path.exists() and not path.is_file():
        raise ValueError("this is a pipe or a device; give the name of a file")
    stream: IO[bytes] = resources.enter_context(path.open("rb"))
    size = path.stat().st_size
    for _ in range(_MOST_LAYERS + 1):
        head = stream.read(_HEAD)
        stream.seek(0)
        if head.startswith(compressed.ZIP) and compressed.holds_arrays(stream):
            return open_npz(stream, size)
        if not compressed.is_packed(head):
            return _open_plain(stream, head, size, layout)
        stream = resources.enter_context(compressed.unpacked(stream, head, size))
    raise ValueError(f"the log is packed more than {_MOST_LAYERS} times over; unpack it")


def _open_plain(stream: IO[bytes], head: bytes, size: int, layout: Layout) -> Table:
    if head.startswith(b"\x93NUMPY"):
        return open_npy(stream, size, layout)
    if head.startswith(b"PAR1"):
        require("pyarrow", "parquet")
        from wassprop_gym.logs.formats.parquet import ParquetTable

        return ParquetTable(stream, size)
    if head.startswith(b"\x89MCAP"):
        require("mcap", "mcap")
        require("mcap_ros2", "mcap")
        from wassprop_gym.logs.formats.bag import BagTable

        return BagTable(stream, size)
    if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096)):
        require("h5py", "hdf5")
        from wassprop_gym.logs.formats.hdf5 import open_hdf5

        return open_hdf5(stream, size, matlab=head.startswith(b"MATLAB"))
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        from wassprop_gym.logs.formats.matlab import open_mat

        return open_mat(stream, size)
    for magic, kind in _FOREIGN.items():
        if head.startswith(magic):
            raise ValueError(f"the log is {kind}")
    return DelimitedTable(stream, layout)


def _file_in(folder: Path) -> Path:
    """Find the one file of a ROS 2 bag or of a Minari data set, which are folders."""
    patterns = ("*.mcap", "main_data.hdf5", "data/main_data.hdf5")
    found = [path for pattern in patterns for path in folder.glob(pattern)]
    if len(found) != 1:
        raise ValueError("this is a folder, and not one bag or data set; give the name of a file")
    return found[0]
