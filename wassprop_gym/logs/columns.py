"""Give a table's columns their roles."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wassprop_gym.logs.cells import NumberReader
from wassprop_gym.logs.clock import find_clock
from wassprop_gym.logs.formats.table import Column, Table
from wassprop_gym.logs.layout import NONE, Layout
from wassprop_gym.logs.marks import Marks, find_marks, given_marks, may_mark
from wassprop_gym.logs.names import key, positions
from wassprop_gym.logs.values import find_values, locate, locate_one

_MOST_SAMPLED = 64


class Columns(NamedTuple):
    """Positions in the header. `following` holds the next states."""

    states: list[int]
    actions: list[int]
    following: list[int]
    time: list[int]
    label: list[int]
    starts: list[int]
    ends: list[int]

    @property
    def used(self) -> list[int]:
        return [at for role in self for at in role]


def find_columns(table: Table, layout: Layout, notes: list[str]) -> tuple[Columns, NumberReader]:
    """Return the roles, and the reader that suits the table's numbers."""
    if layout.columns is not None:
        _rename(table, layout.columns)
    header = table.header
    states, actions = _values(table, layout)
    values, following = states + actions, _following(header, states, layout)
    marks = _named_marks(table, values, layout)
    time = [] if layout.time in (None, NONE) else _given_time(header, layout)
    taken = [*values, *following, *time, *(at for role in marks or () for at in role)]
    for at in {at for at in taken if taken.count(at) > 1}:
        raise ValueError(
            f"the column {header[at]!r} is asked for twice; give each state, action, the time and "
            "the episode a column of its own"
        )
    numbers = NumberReader(table, values, layout)
    if marks is None or layout.time is None:
        first, sample = _sample(table, states[0], taken)
        marks = marks or find_marks(sample, header)
        for at in (at for role in marks for at in role):
            sample.pop(at, None)
        if layout.time is None and sample:
            time = find_clock(sample, header, numbers.present(first), numbers.mark, notes)
    return Columns(states, actions, following, time, *marks), numbers


def _rename(table: Table, names: Sequence[str]) -> None:
    if len(names) != len(table.header):
        raise ValueError(
            f"--columns lists {len(names)} names, but the log has {len(table.header)} columns"
        )
    table.header = list(names)


def _values(table: Table, layout: Layout) -> tuple[list[int], list[int]]:
    states, actions, lacking = find_values(table.header, layout)
    if lacking:
        raise ValueError(
            f"there is no column {', '.join(map(repr, lacking))} among {table.contents()}; rename "
            "the columns, or say which to use with --states and --actions"
        )
    roles = (("--states", states), ("--actions", actions))
    for (flag, found), size in zip(roles, layout.sizes or (), strict=False):
        if len(found) != size:
            raise ValueError(
                f"{flag} must list {size} columns separated by commas, as the scenario's dynamics "
                f"take, got {[table.header[at].strip() for at in found]!r:.200}"
            )
    return states, actions


def _following(header: Sequence[str], states: list[int], layout: Layout) -> list[int]:
    """Find the next states, under names such as `next_observations0` or `speed_next`."""
    if layout.next_states == (NONE,):
        return []
    if layout.next_states is not None:
        found = [at for name in layout.next_states for at in locate(header, name, layout)]
        if len(found) != len(states):
            raise ValueError(f"--next-states must name {len(states)} of the log's columns, or none")
        return found
    keys = {key(cell): at for at, cell in enumerate(header) if at not in states}
    for spelling in ("next{}", "{}next"):
        wanted = [spelling.format(key(header[at])) for at in states]
        if all(name in keys for name in wanted):
            return [keys[name] for name in wanted]
    return []


def _named_marks(table: Table, values: list[int], layout: Layout) -> Marks | None:
    """Return what `--episode` gives, or a column that is called "episode"."""
    if layout.episode is not None:
        return (
            Marks([], [], []) if layout.episode == NONE else given_marks(table, values[0], layout)
        )
    for name in ("episode", "episodes"):
        if found := [at for at in positions(table.header, name) if at not in values]:
            own = [at for at in found if at in table.beside(values[0])]
            at = own[0] if len(own) == 1 else locate_one(table.header, name, layout, "--episode")
            return Marks([at], [], [])
    return None


def _given_time(header: Sequence[str], layout: Layout) -> list[int]:
    names = (layout.time or "").split(",")
    return [locate_one(header, name.strip(), layout, "--time") for name in names]


def _sample(table: Table, lead: int, taken: list[int]) -> tuple[Column, dict[int, Column]]:
    """Read the first block of the first state, and of the columns that may have a role."""
    stems = [re.sub(r"\d+\]?$", "", name) for name in table.header]
    free = [at for at in table.beside(lead) if at not in taken]
    free.sort(key=lambda at: (not may_mark(table.header[at]), stems.count(stems[at]) > 1))
    free = sorted(free[:_MOST_SAMPLED])
    for _, (first, *others) in table.read([lead, *free]) if free else ():
        return first, dict(zip(free, others, strict=True))
    return np.zeros(0), {}
