"""Nested messages as a table. The entries of a list that comes with names go by those names."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from wassprop_gym.logs.formats.table import (
    WIDEST_MATRIX,
    Cells,
    Column,
    RefusalError,
    Table,
    blaming_damage,
)
from wassprop_gym.logs.layout import BLOCK_ROWS
from wassprop_gym.logs.names import Entry

NAME_LISTS = ("name", "names", "joint_names", "interface_names", "dof_names", "interface_groups")
_NAME_FIELDS = ("child_frame_id", "name", "key")  # of an entry that names itself
_UNNAMED = ("points", "covariance")  # lists that may be as long as the names by chance
_LONGEST_LIST = 256

Route = tuple[Any, ...]  # fields, indices and entries' names, down from a message


class _Topic:
    """`routes` lead to the values, each with the indices at which it was first seen."""

    def __init__(self) -> None:
        self.routes: dict[Route, Route] = {}
        self.named: set[Route] = set()  # the lists
        self._names: dict[Route, list[str]] = {}  # the last ones, for a message that has none

    def flatten(self, message: Any) -> dict[Route, Any]:
        values: dict[Route, Any] = {}
        self._walk(message, (), (), [], values)
        return values

    def _walk(
        self, value: Any, route: Route, indices: Route, names: list[str], values: dict[Route, Any]
    ) -> None:
        if isinstance(value, list | np.ndarray):
            entries = value[: 0 if len(value) > _LONGEST_LIST else None]
            entries = entries if isinstance(entries, list) else entries.tolist()
            keys: Sequence[Any] = _own_names(entries)
            if not keys and len(names) == len(entries) and route[-1:] and route[-1] not in _UNNAMED:
                keys, names = names, []
            if keys and len(set(keys)) == len(keys):
                self.named.add(route)
            else:
                keys = range(len(entries))
            for at, (key, entry) in enumerate(zip(keys, entries, strict=True)):
                self._walk(entry, (*route, key), (*indices, at), names, values)
        elif (fields := _fields(value)) is not None:
            skipped = [] if route else ["header", "layout"]
            for key in fields.keys() & NAME_LISTS:
                if isinstance(given := fields[key], list) and all(type(n) is str for n in given):
                    names = self._names[route] = given or self._names.get(route, [])
                    skipped.append(key)
            for key, entry in fields.items():
                if key not in skipped:
                    self._walk(entry, (*route, key), (*indices, key), names, values)
        elif not isinstance(value, bytes):
            values[route] = math.nan if value is None else value
            if route not in self.routes and len(self.routes) < 4 * WIDEST_MATRIX:
                self.routes[route] = indices


def _fields(value: Any) -> dict[str, Any] | None:
    """A ROS message's constants, which its class has too, are no fields."""
    if hasattr(value, "__msgtype__"):
        return {key: each for key, each in vars(value).items() if key not in vars(type(value))}
    return value if isinstance(value, dict) else None


def _own_names(entries: list[Any]) -> list[str]:
    first = _fields(entries[0]) or {} if entries else {}
    key = next((key for key in _NAME_FIELDS if isinstance(first.get(key), str)), None)
    return [str((_fields(entry) or {}).get(key)) for entry in entries] if key else []


def _spelled(topic: str, route: Route) -> str:
    parts = (f".{part}" if isinstance(part, str) else f"[{part}]" for part in route)
    return topic + "".join(parts)[0 if topic else 1 :]


class NestedTable(Table):
    """A row is a message, counted from 0. A column is `TOPIC.FIELD`, if any message has it."""

    def __init__(self, messages: Callable[[], Iterable[tuple[str, Any]]], kind: str) -> None:
        self._messages, self._kind = messages, kind
        self._topics: dict[str, _Topic] = defaultdict(_Topic)
        with blaming_damage(kind):
            for name, message in messages():
                self._topics[name].flatten(message)
        self._fields, header = list[tuple[str, Route]](), list[str]()
        for name, topic in self._topics.items():
            for route, indices in topic.routes.items():
                if _unnamed_list(route, topic) is None:
                    self._fields.append((name, route))
                    spelled = _spelled(name, route)
                    header.append(
                        spelled if route == indices else Entry(spelled, _spelled(name, indices))
                    )
        super().__init__(header)

    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        return self._blocks(columns, ((n, t, m, ()) for n, (t, m) in enumerate(self._messages())))

    def _blocks(
        self, columns: Sequence[int], messages: Iterable[tuple[int, str, Any, tuple[float, ...]]]
    ) -> Iterator[Cells]:
        """Yield the columns of numbered messages, and then whatever else comes with each."""
        wanted: dict[str, list[Route]] = defaultdict(lambda: [(None,)] * len(columns))
        for place, (topic, route) in enumerate(self._fields[at] for at in columns):
            wanted[topic][place] = route
        lists = {
            name: {r[:k] for r in routes for k in range(len(r))} & self._topics[name].named
            for name, routes in wanted.items()
        }

        def rows() -> Iterator[tuple[Any, ...]]:
            for number, name, message, more in messages:
                values = self._topics[name].flatten(message)
                for route in values if lists[name] else ():
                    if (unnamed := _unnamed_list(route, self._topics[name])) in lists[name]:
                        raise RefusalError(
                            f"row {number}: the entries of {_spelled(name, unnamed)} lack names "
                            "of their own, which other rows give them; drop or correct that message"
                        )
                if not lists[name] or not values.keys().isdisjoint(wanted[name]):
                    yield number, *(values.get(route, math.nan) for route in wanted[name]), *more

        with blaming_damage(self._kind):
            stream = rows()
            while batch := list(islice(stream, BLOCK_ROWS)):
                numbers, *cells = zip(*batch, strict=True)
                yield Cells(np.array(numbers), list(map(_column, cells)))


def _unnamed_list(route: Route, topic: _Topic) -> Route | None:
    """Return the list in which a route takes an index, though its entries have names elsewhere."""
    lists = (route[:at] for at, part in enumerate(route) if isinstance(part, int))
    return next((each for each in lists if each in topic.named), None)


def _column(cells: Sequence[Any]) -> Column:
    if all(issubclass(kind, int | float) for kind in set(map(type, cells))):
        return np.array(cells, dtype=float)
    return pa.array([None if cell != cell else str(cell) for cell in cells], pa.string())
