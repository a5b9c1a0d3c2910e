"""Which columns mark the episodes: a label in every row, or flags at their ends or starts."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym.logs.formats.table import Column, Table
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.names import leaf
from wassprop_gym.logs.numerals import is_missing, tidy
from wassprop_gym.logs.times import as_text
from wassprop_gym.logs.values import locate_one

_LABEL = re.compile(
    r"(episode|ep|eps|traj|trajectory|rollout|run|trial)(id|idx|index|no|num|number)?"
)
_END = re.compile(
    r"(is|episode|ep|timelimit)?(term(inals?|inated|inations?)?|trunc(ated|ations?)?|timeouts?"
    r"|timedout|dones?|last|ends?|ended|finished)(flag|ofepisode)?"
)
_START = re.compile(r"(is|episode|ep)?(first|starts?|reset|newepisode)(flag)?")
_TRUE = re.compile(r"1([.,]0*)?(e\+?0+)?|true|t|yes|y|x|on|wahr|vrai|verdadero|ja|oui")
_FALSE = re.compile(r"-?0([.,]0*)?(e\+?0+)?|false|f|no|n|off|falsch|faux|falso|nein|non")


class Marks(NamedTuple):
    """Positions of the label, and of the flags that start and that end an episode."""

    label: list[int]
    starts: list[int]
    ends: list[int]


def read_flags(cells: Column) -> NDArray[np.bool_]:
    """Read true and false as any tool spells them. An empty cell is false."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "b":
        return cells
    text, meanings = as_text(cells), {}
    for cell in set(text):
        word = tidy(cell).casefold()
        meanings[cell] = bool(_TRUE.fullmatch(word))
        if not (meanings[cell] or _FALSE.fullmatch(word) or is_missing(word)):
            raise ValueError(f"{cell!r:.40} is neither true nor false")
    return np.array([meanings[cell] for cell in text], dtype=bool)


def may_mark(name: str) -> bool:
    return any(pattern.fullmatch(leaf(name)) for pattern in (_LABEL, _END, _START))


def find_marks(sample: dict[int, Column], header: Sequence[str]) -> Marks:
    """Choose among the `sample` of the unused columns, by their names. A label settles it."""
    marks = Marks([], [], [])
    for at, cells in sample.items():
        name = leaf(header[at])
        if _LABEL.fullmatch(name) and len(set(as_text(cells))) <= len(cells) / 2:
            return Marks([at], [], [])
        try:
            flags = read_flags(cells) if may_mark(name) else None
        except ValueError:
            continue
        if flags is None or flags.all() or _LABEL.fullmatch(name):
            continue
        if name == "reset" and flags.any() and not flags[0]:
            raise ValueError(
                f"column {header[at]!r} may mark the first row of an episode, or the last; pass "
                f"--episode start:{header[at]}, --episode end:{header[at]} or --episode none"
            )
        (marks.ends if _END.fullmatch(name) else marks.starts).append(at)
    return marks


def given_marks(table: Table, lead: int, layout: Layout) -> Marks:
    """Read `--episode`: a label, or flags, each of which may have `start:` or `end:` before it."""
    marks = Marks([], [], [])
    for given in (layout.episode or "").split(","):
        role, _, name = given.strip().partition(":")
        role, name = (role, name) if role in ("start", "end") and name else ("", given.strip())
        at = locate_one(table.header, name, layout, "--episode")
        role = role or _role(table.header[at], (cells[1] for _, cells in table.read([lead, at])))
        {"label": marks.label, "start": marks.starts, "end": marks.ends}[role].append(at)
    if len(marks.label) > 1:
        raise ValueError(f"--episode takes one label, or several flags, got {layout.episode!r}")
    return marks


def _role(name: str, blocks: Iterable[Column]) -> str:
    """A column of 0 and 1 is a flag if its name says so, or if it is true only here and there."""
    if _LABEL.fullmatch(leaf(name)):
        return "label"
    rows = true = rises = 0
    first = previous = False
    for cells in blocks:
        try:
            flags = read_flags(cells)
        except ValueError:
            return "label"
        if _END.fullmatch(leaf(name)):
            return "end"
        first = first if rows else bool(flags[0])
        rises += int((flags & ~np.r_[previous, flags[:-1]]).sum())
        rows, true, previous = rows + len(flags), true + int(flags.sum()), bool(flags[-1])
    if not rises or true > 2 * rises - 1 or true > 0.4 * rows:
        return "label"
    return "start" if first or _START.fullmatch(leaf(name)) else "end"
