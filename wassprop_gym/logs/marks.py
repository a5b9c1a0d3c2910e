"""Which columns mark the episodes: a label in every row, or flags at their ends or starts."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym.logs.cells import distinct, is_missing
from wassprop_gym.logs.formats.table import Column, Table
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.names import leaf, locate_one

_LABEL = re.compile(
    r"(episode|ep|eps|traj|trajectory|rollout|run|trial|demo|sequence)"
    r"(id|idx|index|no|nr|num|number|#)?"
)
_END = re.compile(
    r"(is|episode|ep|timelimit)?(term(inals?|inated|inations?)?|trunc(ated|ations?)?|timeouts?"
    r"|timedout|dones?|last|ends?|ended|finished)(flag|float|ofepisode)?"
)
# These are false at an end, and `step_type` at a start.
_GOES_ON = re.compile(r"(not|non)(dones?|terminals?)|masks|discounts?|continues?|cont")
_STEP_TYPE = "steptype"
_START = re.compile(r"(is|episode|ep)?(first|starts?|reset|newepisode)(flag)?|steptype")
_TRUE = re.compile(r"1([.,]0*)?(e\+?0+)?|true|t|yes|y|x|on|wahr|vrai|verdadero|ja|oui")
_FALSE = re.compile(r"-?0([.,]0*)?(e\+?0+)?|false|f|no|n|off|falsch|faux|falso|nein|non")


class Marks(NamedTuple):
    """Positions of the label, and of the flags that start and that end an episode."""

    label: list[int]
    starts: list[int]
    ends: list[int]


def read_flags(name: str, cells: Column) -> NDArray[np.bool_]:
    """Mark the rows that a column flags, however it spells true and false. An empty one is not."""
    typed = leaf(name) == _STEP_TYPE
    inverted = typed or bool(_GOES_ON.fullmatch(leaf(name)))
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "b":
        return np.asarray(cells ^ inverted)
    (spellings, places), meanings = distinct(cells), []
    for cell in spellings:
        word = cell.strip().casefold().removeprefix("tensor").strip("[]()")
        true, false = _TRUE.fullmatch(word) or (typed and word == "2"), _FALSE.fullmatch(word)
        meanings.append(bool(false if inverted else true))
        if not (true or false or is_missing(word)):
            raise ValueError(f"{cell!r:.40} is neither true nor false")
    return np.array(meanings, dtype=bool)[places]


def may_mark(name: str) -> bool:
    return _marks_ends(name) or any(each.fullmatch(leaf(name)) for each in (_LABEL, _START))


def _marks_ends(name: str) -> bool:
    return bool(_END.fullmatch(leaf(name)) or _GOES_ON.fullmatch(leaf(name)))


def find_marks(sample: dict[int, Column], header: Sequence[str]) -> Marks:
    """Choose among the `sample` of the unused columns, by their names. A label settles it."""
    marks = Marks([], [], [])
    for at, cells in sample.items():
        name = leaf(header[at])
        if _LABEL.fullmatch(name) and len(distinct(cells)[0]) <= len(cells) / 2:
            return Marks([at], [], [])
        try:
            flags = read_flags(name, cells) if may_mark(name) else None
        except ValueError:
            continue
        if flags is None or flags.all() or _LABEL.fullmatch(name):
            continue
        if _GOES_ON.fullmatch(name) and (flags[1:] & flags[:-1]).any():
            continue  # a mask of another kind
        if name == "reset" and flags.any() and not flags[0]:
            raise ValueError(
                f"column {header[at]!r} may mark the first row of an episode, or the last; pass "
                f"--episode start:{header[at]}, --episode end:{header[at]} or --episode none"
            )
        (marks.ends if _marks_ends(name) else marks.starts).append(at)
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
            flags = read_flags(name, cells)
        except ValueError:
            return "label"
        if _marks_ends(name):
            return "end"
        first = first if rows else bool(flags[0])
        rises += int((flags & ~np.r_[previous, flags[:-1]]).sum())
        rows, true, previous = rows + len(flags), true + int(flags.sum()), bool(flags[-1])
    if not rises or true > 2 * rises - 1 or true > 0.4 * rows:
        return "label"
    return "start" if first or _START.fullmatch(leaf(name)) else "end"
