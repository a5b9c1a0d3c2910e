"""Which columns hold the states, the actions and the next states."""

from collections.abc import Sequence
from typing import NamedTuple

from wassprop_gym.logs.layout import NONE, Layout
from wassprop_gym.logs.names import Entry, family, key, leaf, locate, positions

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


def find_values(header: Sequence[str], layout: Layout) -> Values:
    """Locate the layout's columns, whatever their order and letter case."""
    model = layout.model or (layout.states, layout.actions)
    states, no_states = _find(header, layout.states, model[0], "states", layout)
    actions, no_actions = _find(header, layout.actions, model[1], "actions", layout)
    return Values(states, actions, (no_states if states or no_states else ["x0"]) + no_actions)


def _find(
    header: Sequence[str],
    names: Sequence[str] | None,
    model: Sequence[str] | None,
    role: str,
    layout: Layout,
) -> tuple[list[int], list[str]]:
    """Return the named columns, or else the usual ones if they fit, and what is lacking."""
    size = None if model is None else len(model)
    places = [_as_taken(header, locate(header, name, layout), model, role) for name in names or ()]
    found = [at for each in places for at in each]
    lacking = [name for name, each in zip(names or (), places, strict=True) if not each]
    if names is not None and not lacking and (role in layout.flagged or len(found) == size):
        return found, []
    for stem in () if role in layout.flagged else _USUAL[role]:
        usual = _as_taken(header, family(header, stem), model, role)
        if not found and positions(header, f"{stem}0") and stem in ("x", "u"):
            usual = usual[:size]  # a recorder's columns, of which a model may take the first
        if usual and size in (None, len(usual)) and {*found} <= {*usual}:
            return usual, []
    return found, lacking


def _as_taken(
    header: Sequence[str], found: list[int], model: Sequence[str] | None, role: str
) -> list[int]:
    """Take a list's entries by the model's names, and of a chunk of actions the one applied now."""
    named = {leaf(header[at]): at for at in found if isinstance(header[at], Entry)}
    if model and len(named) == len(found) and named.keys() >= set(map(leaf, model)):
        return [named[leaf(name)] for name in model]
    chunk = role == "actions" and len(found) not in (1, len(model or ()))
    return [at for at in found if chunk and "[0][" in header[at]] or found


def find_following(header: Sequence[str], states: list[int], layout: Layout) -> list[int]:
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
