"""Unpack gzip, bzip2, xz, zip and tar into a temporary file, up to a limit."""

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any

from wassprop_gym.logs.formats.table import RefusalError, blaming_damage, check_expansion

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
ARRAY = re.compile(r"(?!__MACOSX/)(?:.*/)?(.*)\.npy")

_STREAMS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_CLUTTER = re.compile(r"__MACOSX/.*|(.*/)?(\.[^/]*|thumbs\.db|readme[^/]*|license[^/]*)", re.I)
_NO_LOGS = (".json", ".yaml", ".yml", ".toml", ".md", ".pdf", ".png", ".jpg")


def is_packed(head: bytes) -> bool:
    return head.startswith((*ZIP, *_STREAMS)) or _is_tar(head)


def _is_tar(head: bytes) -> bool:
    return head.startswith((b"ustar\0", b"ustar  \0"), 257)


def holds_arrays(stream: IO[bytes]) -> bool:
    """Tell NumPy's NPZ from other zip archives."""
    with blaming_damage("archive"), zipfile.ZipFile(stream) as archive:
        return any(map(ARRAY.fullmatch, archive.namelist()))


@contextlib.contextmanager
def unpacked(stream: IO[bytes], head: bytes, size: int) -> Iterator[IO[bytes]]:
    """Yield the one log inside. The limit is set by `size`, that of the outermost file."""
    with tempfile.TemporaryFile() as plain:
        for data in _contents(stream, head, size):
            check_expansion(plain.tell() + len(data), size)
            plain.write(data)
        plain.seek(0)
        yield plain


def _contents(stream: IO[bytes], head: bytes, size: int) -> Iterator[bytes]:
    stream.seek(0)
    with blaming_damage("archive"), _member(stream, head, size) as member:
        while data := member.read(1 << 20):
            yield data


@contextlib.contextmanager
def _member(stream: IO[bytes], head: bytes, size: int) -> Iterator[Any]:
    if head.startswith(ZIP):
        with zipfile.ZipFile(stream) as archive:
            name = _only_log([each.filename for each in archive.infolist() if not each.is_dir()])
            check_expansion(archive.getinfo(name).file_size, size)
            if archive.getinfo(name).flag_bits & 1:
                raise RefusalError("the archive has a password; unpack it")
            yield archive.open(name)
    elif _is_tar(head):
        with tarfile.open(fileobj=stream, mode="r:") as tar:
            yield tar.extractfile(_only_log([each.name for each in tar if each.isfile()]))
    else:
        yield next(read for magic, read in _STREAMS.items() if head.startswith(magic))(stream)


def _only_log(names: list[str]) -> str:
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise RefusalError("the log is a workbook; save the sheet as CSV")
    files = [name for name in names if not _CLUTTER.fullmatch(name)]
    logs = [name for name in files if PurePosixPath(name).suffix.lower() not in _NO_LOGS]
    if len(logs) != 1:
        raise RefusalError(
            f"the archive must hold one log, but holds {logs or names!r:.200}; unpack it, and give "
            "the name of one"
        )
    return logs[0]
