"""Which columns a log must have, and the blocks of rows in which it is read."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array

BLOCK_ROWS = 4096


@dataclass(frozen=True)
class Layout:
    """What the user says about a log. `None` leaves a choice to the file, or to the default.

    `episode` names the episode column; by default one called "episode" is used if it is there.
    `missing` is text that stands for an empty cell. `empty_rows` is "skip" or "missed".
    """

    states: tuple[str, ...]
    actions: tuple[str, ...] = ()
    episode: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    missing: str | None = None
    empty_rows: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', got {self.decimal!r}")
        if self.empty_rows not in (None, "skip", "missed"):
            raise ValueError(f"--empty-rows must be skip or missed, got {self.empty_rows!r}")


class Columns(NamedTuple):
    """Positions in a header: of the states followed by the actions, and of the episode."""

    values: list[int]
    episode: int | None

    def ignored(self, header: Sequence[str]) -> list[str]:
        used = {*self.values, self.episode}
        return [name.strip() for at, name in enumerate(header) if at not in used and name.strip()]


class Block(NamedTuple):
    """Consecutive rows: their numbers in the file, episodes, and states followed by actions.

    An empty cell is NaN.
    """

    numbers: NDArray[np.int64]
    episodes: list[str]
    values: Array


def _key(name: str) -> str:
    """Reduce a name to what tells it from others: `X_0`, `x[0]` and `x 0` all become `x0`."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return "".join(letter for letter in letters if letter.isprintable() and letter not in " _[]")


def _positions(header: Sequence[str], name: str) -> list[int]:
    """Return where `name` stands; an exact spelling wins over a similar one."""
    exact = [at for at, cell in enumerate(header) if cell.strip() == name]
    key = _key(name)
    return exact or [at for at, cell in enumerate(header) if _key(cell) == key]


def _wanted(header: Sequence[str], layout: Layout) -> list[str]:
    """Return the layout's names, or a recorder's `x0.. u0..` where the header has only those."""
    named = [*layout.states, *layout.actions]
    if any(_positions(header, name) for name in named):
        return named
    numbered = [f"x{i}" for i in range(len(layout.states))]
    numbered += [f"u{i}" for i in range(len(layout.actions))]
    return numbered if all(_positions(header, name) for name in numbered) else named


def missing_names(header: Sequence[str], layout: Layout) -> list[str]:
    """Return the state and action columns that `header` lacks."""
    return [name for name in _wanted(header, layout) if not _positions(header, name)]


def find_columns(header: Sequence[str], layout: Layout) -> Columns:
    """Locate the layout's columns, whatever their order and letter case."""
    plural = _positions(header, "episodes") and not _positions(header, "episode")
    episode = layout.episode or ("episodes" if plural else "episode")
    names = _wanted(header, layout)
    if layout.episode or (episode not in names and _positions(header, episode)):
        names.append(episode)
    found = [_positions(header, name) for name in names]
    if lacking := [name for name, places in zip(names, found, strict=True) if not places]:
        raise ValueError(
            f"there is no column {', '.join(map(repr, lacking))} among "
            f"{[cell.strip() for cell in header]!r:.300}; rename the columns, or say which "
            "to use with --states, --actions and --episode"
        )
    for name, places in zip(names, found, strict=True):
        if len(places) > 1:
            raise ValueError(
                f"columns {places[0] + 1} and {places[1] + 1} are both called {name!r}; rename one"
            )
        if found.count(places) > 1:
            raise ValueError(
                f"the column {header[places[0]]!r} is asked for twice; give each state, action "
                "and the episode a column of its own"
            )
    chosen, count = [places[0] for places in found], len(layout.states) + len(layout.actions)
    return Columns(chosen[:count], chosen[count] if len(chosen) > count else None)
