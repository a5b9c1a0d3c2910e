"""Which columns hold the states and the actions."""

from collections.abc import Sequence
from typing import NamedTuple

from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.names import family, positions

_USUAL = {
    "states": (
        *("x", "states", "state", "observations/observation", "observation/state"),
        *("observations", "observation", "obs"),
    ),
    "actions": ("u", "actions", "action", "act", "controls", "control"),
}


class Values(NamedTuple):
    """Positions in a header, and the names that were not found there."""

    states: list[int]
    actions: list[int]
    lacking: list[str]


def locate(header: Sequence[str], name: str, layout: Layout) -> list[int]:
    """Return the column of this name or number, or all the columns of a matrix or a message."""
    found = positions(header, name)
    if len(found) > 1:
        first, second = (header[at].strip() for at in found[:2])
        mend = "rename one" if first == second else f"write {first!r} or {second!r} in full"
        raise ValueError(
            f"columns {found[0] + 1} and {found[1] + 1} are both called {name!r}; {mend}"
        )
    if not found and name.isdecimal():
        at = int(name) - layout.first_position
        return [at] if 0 <= at < len(header) else []
    return found or family(header, name)


def locate_one(header: Sequence[str], name: str, layout: Layout, flag: str) -> int:
    found = locate(header, name, layout)
    if len(found) != 1:
        raise ValueError(
            f"there is no column {name!r} among {[cell.strip() for cell in header]!r:.300}; "
            f"correct {flag}"
        )
    return found[0]


def find_values(header: Sequence[str], layout: Layout) -> Values:
    """Locate the layout's columns, whatever their order and letter case."""
    sizes = layout.sizes or [None if n is None else len(n) for n in (layout.states, layout.actions)]
    states, no_states = _find(header, layout.states, sizes[0], "states", layout)
    actions, no_actions = _find(header, layout.actions, sizes[1], "actions", layout)
    return Values(states, actions, (no_states if states or no_states else ["x0"]) + no_actions)


def _find(
    header: Sequence[str], names: Sequence[str] | None, size: int | None, role: str, layout: Layout
) -> tuple[list[int], list[str]]:
    """Return the named columns, or else the usual ones if they fit, and what is lacking."""
    places = [locate(header, name, layout) for name in names or ()]
    found = [at for each in places for at in each]
    lacking = [name for name, each in zip(names or (), places, strict=True) if not each]
    if names is not None and not lacking and (role in layout.flagged or len(found) == size):
        return found, []
    for stem in () if role in layout.flagged else _USUAL[role]:
        usual = family(header, stem)
        if not found and positions(header, f"{stem}0") and stem in ("x", "u"):
            usual = usual[:size]  # a recorder's columns, of which a model may take the first
        if usual and size in (None, len(usual)) and {*found} <= {*usual}:
            return usual, []
    return found, lacking


def unnamed_header(width: int, layout: Layout) -> list[str]:
    """Name the columns of a file that does not. As many names as columns are taken in order."""
    if len(layout.names) == width and not layout.positional:
        return list(layout.names)
    return [f"column {at + layout.first_position}" for at in range(width)]
