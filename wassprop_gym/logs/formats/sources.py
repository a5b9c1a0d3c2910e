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
        given = {path.resolve(): path for path in paths}.values()
        found = [part for path in given for part in _Finder(layout, scratch).parts(path, None, 0)]
        if not found:
            raise ValueError("the folder or archive holds no log; give the name of a file")
        found = _named(found)
        yield [part._replace(table=functools.partial(table, part)) for part in found]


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
    stems = [path.name.partition(".")[0] for path in dict.fromkeys(part.path for part in parts)]
    unique = len(set(stems)) == len(stems)
    # ulog2csv writes LOG_TOPIC_0.csv.
    topics = (
        all(re.search(r"_\d$", s) for s in stems)
        and len({s.rstrip("_0123456789") for s in stems}) > 1
    )
    prefix = len(re.sub(r"[^_]*$", "", os.path.commonprefix(stems))) * topics  # noqa: RUF071

    def name(part: Part) -> str:
        stem = part.path.name.partition(".")[0][prefix:].removesuffix("_0" * topics)
        stem = stem if unique else f"{part.path.parent.name}/{stem}".removesuffix("/part-0")
        return "/".join(filter(None, [stem * (len(stems) > 1 or not part.name), part.name]))

    return [part._replace(name=name(part)) for part in parts]


class _Finder:
    def __init__(self, layout: Layout, scratch: str) -> None:
        self._layout, self._scratch = layout, scratch

    def parts(self, path: Path, size: int | None, layers: int) -> Iterator[Part]:
        """Walk through folders and archives. `size` is that of the outermost file."""
        if path.is_dir():
            if (path / "metadata.yaml").is_file() and (files := _bag_files(path)):
                yield self._bag(path, files, size)
            else:
                yield from (
                    part for each in _inside(path) for part in self.parts(each, size, layers)
                )
            return
        if path.exists() and not path.is_file():
            raise ValueError("this is a pipe or a device; give the name of a file")
        head, size = _head(path), size or path.stat().st_size
        if not archives.is_packed(head) or _holds_arrays(path, head):
            yield from self._tables(path, head, size)
        elif layers == _MOST_LAYERS:
            raise ValueError(f"the log is packed more than {_MOST_LAYERS} times over; unpack it")
        else:
            folder = self._unpacked(path, size)
            stream = head.startswith(archives.COMPRESSED)
            yield from self.parts(folder / path.stem if stream else folder, size, layers + 1)

    def _unpacked(self, path: Path, size: int) -> Path:
        (folder := Path(tempfile.mkdtemp(dir=self._scratch), path.parent.name or ".")).mkdir(
            exist_ok=True
        )
        archives.unpack(path, _head(path), size, folder)
        return folder

    def _bag(self, path: Path, files: list[Path], size: int | None) -> Part:
        require("rosbags", "ros")
        from wassprop_gym.logs.formats.bags import open_bag

        size = size or sum(each.stat().st_size for each in files)
        plain = [
            self._unpacked(each, size) / each.stem if archives.is_packed(_head(each)) else each
            for each in files
        ]
        return Part("", path, functools.partial(open_bag, plain, size))

    def _tables(self, path: Path, head: bytes, size: int) -> list[Part]:
        for magic, kind in _FOREIGN.items():
            if head.startswith(magic):
                raise ValueError(f"{path.name} is {kind}")
        if head.startswith(_BAGS):
            return [self._bag(path, [path], size)]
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


def _holds_arrays(path: Path, head: bytes) -> bool:
    """Tell NumPy's NPZ from other zip archives."""
    return head.startswith(archives.ZIP) and bool(numpy_files.array_names(path))


def _bag_files(folder: Path) -> list[Path]:
    """Return the files of a ROS 2 bag, as its metadata list them."""
    listing = (folder / "metadata.yaml").read_text("utf-8", "replace")
    names = re.findall(
        r"^ *- +['\"]?(?!path:)(.+\.(?:db3|mcap)(?:\.zstd)?)['\"]? *$", listing, re.M
    )
    return [folder / Path(name).name for name in names]
