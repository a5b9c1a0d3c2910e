"""Find the time and the episodes' marks among the columns that a table's values leave."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from wassprop_gym.logs.cells import as_numbers, find_mark
from wassprop_gym.logs.clock import find_clock
from wassprop_gym.logs.formats.table import Column, Table
from wassprop_gym.logs.layout import NONE, Layout
from wassprop_gym.logs.marks import Marks, find_marks, given_marks, may_mark
from wassprop_gym.logs.names import locate_one, positions

_MOST_SAMPLED = 64


class Columns(NamedTuple):
    """Positions in a header. `values` are the states, actions and next states that it has."""

    values: list[int]
    time: list[int]
    label: list[int]
    starts: list[int]
    ends: list[int]

    @property
    def used(self) -> list[int]:
        return [at for role in self for at in role]


def find_columns(
    table: Table, values: list[int], layout: Layout, notes: list[str]
) -> tuple[Columns, str]:
    """Return the roles, and the table's decimal mark."""
    header, marks = table.header, _named_marks(table, values, layout)
    given = [] if layout.time in (None, NONE) else str(layout.time).split(",")
    time = [locate_one(header, name.strip(), layout, "--time") for name in given]
    taken = [*values, *time, *(at for role in marks or () for at in role)]
    for at in {at for at in taken if taken.count(at) > 1}:
        raise ValueError(
            f"the column {header[at]!r} is asked for twice; give each state, action, the time and "
            "the episode a column of its own"
        )
    mark = layout.decimal or find_mark(table, values)
    if marks is None or layout.time is None:
        first, sample = _sample(table, values[0], taken)
        marks = marks or find_marks(sample, header)
        for at in (at for role in marks for at in role):
            sample.pop(at, None)
        if layout.time is None and sample:
            numeric = isinstance(first, np.ndarray)
            first = first if numeric else as_numbers(first, mark, layout.missing)
            time = find_clock(sample, header, first == first, mark, notes)
    return Columns(values, time, *marks), mark


def _named_marks(table: Table, values: list[int], layout: Layout) -> Marks | None:
    """Return what `--episode` gives, or a column that is called "episode"."""
    if layout.episode not in (None, NONE):
        return given_marks(table, values[0], layout)
    if layout.episode == NONE or table.one_episode:
        return Marks([], [], [])
    for name in ("episode", "episodes"):
        if found := [at for at in positions(table.header, name) if at not in values]:
            own = [at for at in found if at in table.beside(values[0])]
            at = own[0] if len(own) == 1 else locate_one(table.header, name, layout, "--episode")
            return Marks([at], [], [])
    return None


def _sample(table: Table, lead: int, taken: list[int]) -> tuple[Column, dict[int, Column]]:
    """Read the first block of the first value, and of the columns that may have a role."""
    stems = [re.sub(r"\d+\]?$", "", name) for name in table.header]
    free, counts = [at for at in table.beside(lead) if at not in taken], Counter(stems)
    free.sort(key=lambda at: (not may_mark(table.header[at]), counts[stems[at]] > 1))
    free = sorted(free[:_MOST_SAMPLED])
    for _, (first, *others) in table.read([lead, *free]) if free else ():
        return first, dict(zip(free, others, strict=True))
    return np.zeros(0), {}
