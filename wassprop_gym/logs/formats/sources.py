"""Find the tables in files and folders. The content tells the format, and none runs code."""

import contextlib
import functools
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from wassprop_gym.logs.formats import archives, arrow, delimited, hdf5, matlab, numpy_files, ulog
from wassprop_gym.logs.formats.table import Part, Table, require
from wassprop_gym.logs.layout import Layout

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_LAYERS = 3
_MOST_OPEN = 16  # tables
_BAGS = (b"#ROSBAG", b"SQLite format 3", b"\x89MCAP")
_BAG_FILE = re.compile(r"""(?m)^ *- +['"]?(?!path:)(.+\.(?:db3|mcap)(?:\.zstd)?)['"]? *$""")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which could run code; write its arrays with numpy.savez",
    ),
}
_CLUTTER = re.compile(
    r"\..*|__macosx|thumbs\.db|readme.*|license.*|meta|videos|images|.*-bounds\.csv|.*-system\.txt"
    r"|.*[.-](jsonl?|ya?ml|toml|ini|md|pdf|png|jpe?g|svg|mp4|py|ipynb|shm|wal)",
    re.IGNORECASE,
)


@contextlib.contextmanager
def open_parts(paths: Sequence[Path], layout: Layout) -> Iterator[list[Part]]:
    """Yield the tables, each under a short name, while what was unpacked for them lasts."""

    @functools.lru_cache(_MOST_OPEN)
    def table(part: Part) -> Table:
        with part.blamed(len(found) > 1):
            opened = part.table()
            if layout.columns is not None and len(layout.columns) != len(opened.header):
                raise ValueError(
                    f"--columns lists {len(layout.columns)} names, but the log has "
                    f"{len(opened.header)} columns"
                )
        opened.header = list(layout.columns or opened.header)
        return opened

    with tempfile.TemporaryDirectory() as scratch:
        finder = _Finder(layout, scratch, stored_bytes(paths))
        given = {path.resolve(): path for path in paths}.values()
        if not (found := _named([part for path in given for part in finder.parts(path, 0)])):
            raise ValueError("the folder or archive holds no log; give the name of a file")
        yield [part._replace(table=functools.partial(table, part)) for part in found]


def stored_bytes(paths: Sequence[Path]) -> int:
    return sum(file.stat().st_size for path in paths for file in log_files(path))


def log_files(path: Path) -> list[Path]:
    """Return the file, or all those of a folder that may hold a log."""
    return [file for each in _inside(path) for file in log_files(each)] if path.is_dir() else [path]


def _inside(folder: Path) -> list[Path]:
    """Return its entries in order, with 9 before 10."""
    kept = [each for each in folder.iterdir() if not _CLUTTER.fullmatch(each.name)]
    for link in (each for each in kept if each.is_symlink() and each.is_dir()):
        raise ValueError(f"{link} is a link to a folder, which is never followed; name it itself")
    return sorted(kept, key=lambda each: re.sub(r"\d+", lambda n: n[0].zfill(20), each.name))


def _named(parts: list[Part]) -> list[Part]:
    """Name a file's table by the file, and by its folder if others have that name."""
    stems = [path.stem for path in dict.fromkeys(part.path for part in parts)]
    unique = len(set(stems)) == len(stems)
    kinds = {stem.rstrip("_0123456789") for stem in stems}
    topics = len(kinds) > 1 and all(re.search(r"_\d$", stem) for stem in stems)  # LOG_TOPIC_0.csv
    prefix = (os.path.commonprefix(stems).rfind("_") + 1) * topics  # noqa: RUF071

    def name(part: Part) -> str:
        stem = part.path.stem[prefix:].removesuffix("_0" * topics)
        stem = stem if unique else f"{part.path.parent.name}/{stem}".removesuffix("/part-0")
        return "/".join(filter(None, [stem * (len(stems) > 1 or not part.name), part.name]))

    return [part._replace(name=name(part)) for part in parts]


class _Finder:
    """Walks through folders and archives. `size`, that of all the given files, sets the limits."""

    def __init__(self, layout: Layout, scratch: str, size: int) -> None:
        self._layout, self._scratch, self._size = layout, scratch, size
        self._layers = [archives.Inflater(size) for _ in range(_MOST_LAYERS)]

    def parts(self, path: Path, layer: int) -> list[Part]:
        if path.is_dir():
            if any(map(Path.exists, files := _bag_files(path))):
                return [self._bag(path, [self._unpacked(file, layer) for file in files])]
            return [part for each in _inside(path) for part in self.parts(each, layer)]
        if not path.is_file():
            raise ValueError("this is a pipe or a device; give the name of a file")
        unpacked = self._unpacked(path, layer)
        return self._tables(path) if unpacked == path else self.parts(unpacked, layer + 1)

    def _unpacked(self, path: Path, layer: int) -> Path:
        """Return the file or the folder that a file holds, or else that file."""
        head = _head(path)
        npz = head.startswith(archives.ZIP) and numpy_files.array_names(path)
        if npz or not archives.is_packed(head):
            return path
        if layer == _MOST_LAYERS:
            raise ValueError(f"the log is packed more than {_MOST_LAYERS} times over; unpack it")
        folder = Path(tempfile.mkdtemp(dir=self._scratch), path.resolve().parent.name)
        folder.mkdir(exist_ok=True)
        archives.unpack(path, head, self._layers[layer], folder)
        return folder / path.stem if head.startswith(archives.COMPRESSED) else folder

    def _bag(self, path: Path, files: list[Path]) -> Part:
        require("rosbags", "ros")
        require("mcap", "ros")
        from wassprop_gym.logs.formats.bags import open_bag

        return Part("", path, functools.partial(open_bag, files, self._size))

    def _tables(self, path: Path) -> list[Part]:
        head, size = _head(path), self._size
        for magic, kind in _FOREIGN.items():
            if head.startswith(magic):
                raise ValueError(f"{path.name} is {kind}")
        if head.startswith(_BAGS):
            return [self._bag(path, [path])]
        if head.startswith(b"ULog\x01"):
            return ulog.topics(path, size)
        opener: Callable[[], Table]
        in_hdf5 = any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096))
        if head[124:128] in (b"\0\1IM", b"\1\0MI") or (in_hdf5 and head.startswith(b"MATLAB")):
            opener = functools.partial(matlab.open_mat, path, size, in_hdf5)
        elif in_hdf5:
            return hdf5.episodes(path, size)
        elif head.startswith(archives.ZIP):
            opener = functools.partial(numpy_files.open_npz, path, size)
        elif head.startswith(b"\x93NUMPY"):
            opener = functools.partial(numpy_files.open_npy, path, size, self._layout)
        elif head.startswith((b"PAR1", b"ARROW1")):
            opener = functools.partial(arrow.open_arrow, path, size, head.startswith(b"PAR1"))
        else:
            opener = functools.partial(delimited.DelimitedTable, path, self._layout, self._scratch)
        return [Part("", path, opener)]


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(4096 + len(_HDF5))


def _bag_files(folder: Path) -> list[Path]:
    """Return the files of a ROS 2 bag, as its metadata list them."""
    metadata = folder / "metadata.yaml"
    listing = metadata.read_text("utf-8", "replace") if metadata.is_file() else ""
    return [folder / Path(name).name for name in _BAG_FILE.findall(listing)]
