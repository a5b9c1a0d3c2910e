"""ROS 1, SQLite and MCAP bags. rosbags decodes the messages, unless they are JSON."""

import contextlib
import functools
import io
import json
import re
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mcap.records import Channel, Chunk, Message, Schema
from mcap.stream_reader import StreamReader, breakup_chunk
from rosbags.rosbag1 import Reader
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from wassprop_gym.logs.formats.archives import Inflater
from wassprop_gym.logs.formats.stamps import BagTable, Recorded
from wassprop_gym.logs.formats.table import check_expansion

_MCAP = b"\x89MCAP0\r\n"
_IDENTIFIER = re.compile(r"[A-Za-z_]\w*(/\w+)*", re.ASCII)


class _Type(NamedTuple):
    name: str
    definition: str
    idl: bool
    encoding: str


def open_bag(files: list[Path], size: int) -> BagTable:
    """Read the files of one recording, end to end."""
    decoder = functools.cache(_decoder)

    def messages() -> Iterator[Recorded]:
        inflated = Inflater(size)
        for path in files:
            with path.open("rb") as stream:
                head = stream.read(18)
            source = (
                _mcap(path, inflated, size)
                if head.startswith(_MCAP)
                else _ros(path, inflated, head)
            )
            for topic, kind, data, logged, published in source:
                decode = functools.partial(
                    decoder(kind), data if kind.encoding == "ros1" else inflated(data)
                )
                yield Recorded(topic, decode, logged / 1e9, published / 1e9)

    return BagTable(messages)


def _ros(
    path: Path, inflated: Inflater, head: bytes
) -> Iterator[tuple[str, _Type, bytes, int, int]]:
    first = head.startswith(b"#ROSBAG")
    if not first and path.stat().st_size % max(int.from_bytes(head[16:18]), 1):
        raise EOFError("its last page ends early")  # which SQLite would fill with zeros
    reader: Any = Reader(path) if first else Sqlite3Reader(Path(urllib.parse.quote(str(path))))
    reader.open()
    with contextlib.closing(reader):
        for place, chunk in reader.chunks.items() if first else ():
            reader.chunks[place] = chunk._replace(decompressor=inflated)
        kinds = {
            each.id: _Type(
                each.msgtype,
                each.msgdef.data,
                each.msgdef.format.name == "IDL",
                "ros1" if first else "cdr",
            )
            for each in reader.connections
        }
        for connection, time, data in reader.messages(reader.connections):
            yield connection.topic, kinds[connection.id], data, time, time


def _mcap(
    path: Path, inflated: Inflater, size: int
) -> Iterator[tuple[str, _Type, bytes, int, int]]:
    """The library of the format itself reads any profile, and lets us bound what chunks hold."""
    schemas, channels = {0: Schema(0, b"", "", "")}, dict[int, tuple[str, _Type]]()
    with path.open("rb") as stream:
        length = stream.seek(-len(_MCAP), io.SEEK_END)
        if stream.read() != _MCAP:
            raise EOFError("its end is missing; `mcap recover` saves the rest")
        stream.seek(0)
        for outer in StreamReader(stream, emit_chunks=True, record_size_limit=length).records:
            if isinstance(outer, Chunk):
                check_expansion(outer.uncompressed_size, size)
                outer.data, outer.compression = inflated(outer.data), ""
                if len(outer.data) != outer.uncompressed_size:
                    raise ValueError("a chunk is not of its stated size")
            for record in breakup_chunk(outer, True) if isinstance(outer, Chunk) else [outer]:
                if isinstance(record, Message):
                    yield (
                        *channels[record.channel_id],
                        record.data,
                        record.log_time,
                        record.publish_time,
                    )
                elif isinstance(record, Schema):
                    schemas[record.id] = record
                elif isinstance(record, Channel):
                    schema = schemas[record.schema_id]
                    text, idl = schema.data.decode(errors="replace"), "idl" in schema.encoding
                    channels[record.id] = (
                        record.topic,
                        _Type(schema.name, text, idl, record.message_encoding),
                    )


def _decoder(kind: _Type) -> Callable[[bytes], Any]:
    """A type that cannot be read matters only if its topic is asked for."""
    try:
        return json.loads if kind.encoding == "json" else _ros_decoder(kind)
    except Exception as error:
        cause = f"{kind.name}: {error}"

    def refuse(data: bytes) -> None:
        raise ValueError(cause)

    return refuse


def _ros_decoder(kind: _Type) -> Callable[[bytes], Any]:
    if kind.encoding not in ("ros1", "cdr"):
        raise ValueError(f"it is encoded as {kind.encoding}")
    name = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", kind.name.replace("::", "/"))
    _check_names([name])
    store = get_typestore(Stores.EMPTY if kind.definition.strip() else Stores.LATEST)
    if kind.idl:
        texts = re.split(r"(?m)^=+\nIDL: .*\n", re.sub(r"(?m)^#include.*", "", kind.definition))
        types = {k: v for t in filter(str.strip, texts) for k, v in get_types_from_idl(t).items()}
    else:
        types = get_types_from_msg(kind.definition, name) if kind.definition.strip() else {}
    _check_names([*types, *(name for each in types.values() for name, *_ in each[0] + each[1])])
    store.register(types)
    if name not in store.fielddefs:
        raise ValueError("the bag has no definition of it; `rosbags-convert` can add one")
    decode = store.deserialize_ros1 if kind.encoding == "ros1" else store.deserialize_cdr
    return lambda data: decode(data, name)


def _check_names(names: list[Any]) -> None:
    """rosbags compiles a class for each type, so a name must be no more than a name."""
    if not all(map(_IDENTIFIER.fullmatch, names)):
        raise ValueError("its definition has a name that is not one")
