"""MCAP bags of ROS 2 or JSON messages. A row is a message, and a column is `TOPIC.FIELD`."""

import io
import json
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import IO, Any, NamedTuple

import lz4.frame
import numpy as np
import zstandard
from mcap.records import Channel, Chunk, Message, Schema
from mcap.stream_reader import StreamReader, breakup_chunk
from mcap_ros2.decoder import DecoderFactory

from wassprop_gym.logs.formats.table import Cells, Column, Table, blaming_damage, check_expansion
from wassprop_gym.logs.layout import BLOCK_ROWS

_KIND = "MCAP file"
_MAGIC = b"\x89MCAP0\r\n"
_TIMES = ("time", "log_time", "publish_time")
_LONGEST_LIST = 256
_SAME_CLOCK = 1.0  # seconds by which a stamp may differ from the time of recording

Route = tuple[str | int, ...]  # fields and entries, down from a message


class _Topic(NamedTuple):
    """What the first message showed. `lag` is its time of recording less its stamp, or NaN."""

    routes: list[Route]
    lag: float


class BagTable(Table):
    """Rows count the messages from 0. Times are in seconds.

    The column `time` is a message's `header.stamp`, if that is on one clock with the times of the
    other topics, and else `log_time`.
    """

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size = stream, size
        self._topics: dict[str, _Topic] = {}
        self._unread: set[str] = set()
        with blaming_damage(_KIND):
            stream.seek(-len(_MAGIC), io.SEEK_END)
            if stream.read() != _MAGIC:
                raise EOFError("its end is missing; `mcap recover` saves the rest")
            for topic, decode, message in self._messages():
                if topic not in self._topics:
                    self._topics[topic] = self._describe(topic, decode, message)
        self._fields = [(name, r) for name, topic in self._topics.items() for r in topic.routes]
        super().__init__([*(name + _spelled(route) for name, route in self._fields), *_TIMES])

    def contents(self) -> str:
        unread = f" (not readable as ROS 2 or JSON: {sorted(self._unread)!r:.200})"
        return super().contents() + unread * bool(self._unread)

    def beside(self, column: int) -> list[int]:
        """Return the times, the fields of the same topic, and topics of a single value."""
        own = [topic for topic, _ in self._fields[column : column + 1]]
        near = [at for at, (t, route) in enumerate(self._fields) if t in own or route == ("data",)]
        return [*near, *range(len(self._fields), len(self.header))]

    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        rows = self._rows(columns)
        with blaming_damage(_KIND):
            while batch := list(islice(rows, BLOCK_ROWS)):
                numbers, *cells = zip(*batch, strict=True)
                yield Cells(np.array(numbers), list(map(_column, cells)))

    def _rows(self, columns: Sequence[int]) -> Iterator[list[Any]]:
        wanted: dict[str, list[tuple[int, Route]]] = {}
        clocks = []
        for place, at in enumerate(columns, start=1):
            if at < len(self._fields):
                wanted.setdefault(self._fields[at][0], []).append((place, self._fields[at][1]))
            else:
                clocks.append((place, at - len(self._fields)))
        lags = {topic: self._topics[topic].lag for topic in wanted}
        agree = bool(lags) and np.ptp(list(lags.values())) < _SAME_CLOCK
        stamped = {topic for topic, lag in lags.items() if agree or abs(lag) < _SAME_CLOCK}
        for number, (topic, decode, message) in enumerate(self._messages()):
            if topic in wanted:
                content, row = decode(message.data), [number] + [math.nan] * len(columns)
                for place, route in wanted[topic]:
                    row[place] = _follow(content, route)
                logged = message.log_time / 1e9
                best = _stamp(content) if topic in stamped else logged
                for place, clock in clocks:
                    row[place] = (best, logged, message.publish_time / 1e9)[clock]
                yield row

    def _describe(self, topic: str, decode: Callable[[bytes], Any], message: Message) -> _Topic:
        try:
            content = decode(message.data)
            return _Topic(list(_routes(content, ())), message.log_time / 1e9 - _stamp(content))
        except Exception:  # a topic that cannot be read matters only if it is asked for
            self._unread.add(topic)
            return _Topic([], math.nan)

    def _messages(self) -> Iterator[tuple[str, Callable[[bytes], Any], Message]]:
        schemas: dict[int, Schema] = {}
        channels: dict[int, tuple[str, Callable[[bytes], Any]]] = {}
        for record in self._records():
            if isinstance(record, Message):
                yield *channels[record.channel_id], record
            elif isinstance(record, Schema):
                schemas[record.id] = record
            elif isinstance(record, Channel) and record.id not in channels:
                channels[record.id] = record.topic, _decoder(record, schemas.get(record.schema_id))

    def _records(self) -> Iterator[Any]:
        length, expanded = self._stream.seek(0, io.SEEK_END), 0
        self._stream.seek(0)
        reader = StreamReader(self._stream, emit_chunks=True, record_size_limit=length)
        for record in reader.records:
            if isinstance(record, Chunk):
                expanded += record.uncompressed_size
                check_expansion(expanded, self._size)
                yield from breakup_chunk(_inflated(record), validate_crc=True)
            else:
                yield record


def _inflated(chunk: Chunk) -> Chunk:
    """Unpack no more than the chunk's stated size, which the library would not keep to."""
    if chunk.compression:
        opened: Any = {"zstd": zstandard.open, "lz4": lz4.frame.open}[chunk.compression]
        with opened(io.BytesIO(chunk.data), "rb") as stream:
            chunk.data, chunk.compression = stream.read(chunk.uncompressed_size + 1), ""
    if len(chunk.data) != chunk.uncompressed_size:
        raise ValueError("a chunk is not of its stated size")
    return chunk


def _decoder(channel: Channel, schema: Schema | None) -> Callable[[bytes], Any]:
    if channel.message_encoding == "json":
        return json.loads
    factory = DecoderFactory()

    def decode(data: bytes) -> Any:
        decoder = factory.decoder_for(channel.message_encoding, schema)
        if decoder is None:
            raise ValueError(f"{channel.topic} is encoded as {channel.message_encoding}")
        return decoder(data)

    return decode


def _routes(value: Any, route: Route) -> Iterator[Route]:
    if value is None or isinstance(value, int | float | str):
        yield route
    elif isinstance(value, list):
        for at, entry in enumerate(value if len(value) <= _LONGEST_LIST else ()):
            yield from _routes(entry, (*route, at))
    elif not isinstance(value, bytes):
        for field in value if isinstance(value, dict) else value.__slots__:
            if route or field not in ("header", "layout"):
                yield from _routes(_follow(value, (field,)), (*route, field))


def _spelled(route: Route) -> str:
    return "".join(f".{part}" if isinstance(part, str) else f"[{part}]" for part in route)


def _follow(value: Any, route: tuple[Any, ...]) -> Any:
    """Return a field, or NaN if this message lacks it."""
    try:
        for part in route:
            value = value[part] if isinstance(value, list | dict) else getattr(value, str(part))
    except (LookupError, AttributeError, TypeError):
        return math.nan
    return math.nan if value is None else value


def _stamp(content: Any) -> float:
    stamp = _follow(content, ("header", "stamp"))
    return float(_follow(stamp, ("sec",)) + _follow(stamp, ("nanosec",)) / 1e9) or math.nan


def _column(cells: Sequence[Any]) -> Column:
    if str in set(map(type, cells)):
        return ["" if cell != cell else str(cell) for cell in cells]
    return np.array(cells, dtype=float)
