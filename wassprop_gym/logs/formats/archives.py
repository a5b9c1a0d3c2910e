"""Compressed streams and archives, unpacked by their libraries up to a limit."""

import bz2
import functools
import gzip
import io
import lzma
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from wassprop_gym.logs.formats.table import RefusalError, blaming_damage, check_expansion

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
STREAMS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": functools.partial(pa.CompressedInputStream, compression="zstd"),
    b"\x04\x22\x4d\x18": functools.partial(pa.CompressedInputStream, compression="lz4"),
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
COMPRESSED = tuple(STREAMS)


class Inflater:
    """Unpacks data until they come to more than a file of `size` bytes may hold."""

    def __init__(self, size: int) -> None:
        self._size, self._total = size, 0

    def count(self, unpacked: int) -> None:
        self._total += unpacked
        check_expansion(self._total, self._size)

    def pieces(self, stream: IO[bytes], head: bytes) -> Iterator[bytes]:
        opened = next(read for magic, read in STREAMS.items() if head.startswith(magic))(stream)
        while piece := opened.read(1 << 18):
            self.count(len(piece))
            yield piece

    def __call__(self, data: bytes) -> bytes:
        """Return a chunk or a message of a bag, unpacked if it is packed."""
        packed = data.startswith(COMPRESSED)
        return b"".join(self.pieces(io.BytesIO(data), data)) if packed else data


def is_packed(head: bytes) -> bool:
    return head.startswith((*ZIP, *COMPRESSED)) or head.startswith((b"ustar\0", b"ustar  \0"), 257)


def unpack(path: Path, head: bytes, inflater: Inflater, folder: Path) -> None:
    with blaming_damage("archive"), path.open("rb") as stream:
        if head.startswith(COMPRESSED):
            with (folder / path.stem).open("wb") as plain:
                plain.writelines(inflater.pieces(stream, head))
        elif head.startswith(ZIP):
            with zipfile.ZipFile(stream) as archive:
                if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
                    raise RefusalError("the log is a workbook; save the sheet as CSV")
                if any(member.flag_bits & 1 for member in archive.infolist()):
                    raise RefusalError("the archive has a password; unpack it")
                inflater.count(sum(member.file_size for member in archive.infolist()))
                archive.extractall(folder)
        else:
            with tarfile.open(fileobj=stream, mode="r:") as tar:
                members = [member for member in tar if member.isfile()]
                names = {PurePosixPath(member.name).name for member in members}
                for link in tar:  # one to a file in the archive adds nothing
                    if not (
                        link.isfile() or link.isdir() or PurePosixPath(link.linkname).name in names
                    ):
                        raise RefusalError(f"{link.name!r:.80} is a link, which is never followed")
                inflater.count(sum(member.size for member in members))
                tar.extractall(folder, members, filter="data")
