"""How several tables make one log: as episodes that each have all the values, or as topics."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from wassprop_gym.logs.formats.table import Part
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.names import key
from wassprop_gym.logs.records import Sizes
from wassprop_gym.logs.values import find_following, find_values

Header = tuple[str, ...]
Places = dict[int, int]  # from an index into the states, actions and next states to a column


class Plan(NamedTuple):
    """The names of the values, and for each recording the parts that hold them between them."""

    names: list[str]
    sizes: Sizes
    recordings: list[list[tuple[Part, Places]]]


def plan(parts: Sequence[Part], layout: Layout, notes: list[str]) -> Plan:
    """Look for the values in the first part, then in all, and last under names like `PART.NAME`."""
    known: dict[Header, Header] = {}  # thousands of episodes share one header
    headers = [known.setdefault(h := tuple(part.table().header), h) for part in parts]
    for attempt in ("first", "all", "qualified")[: 1 if len(parts) == 1 else 3]:
        if attempt == "qualified":
            pairs = zip(parts, headers, strict=True)
            headers = [tuple(f"{part.name}.{name}" for name in own) for part, own in pairs]
        header = _union(headers[:1] if attempt == "first" else headers)
        states, actions, lacking = find_values(header, layout)
        whole = attempt != "first" or _is_whole(parts, actions, layout)
        if not lacking and whole:
            break
    if lacking:
        among = parts[0].table().contents()
        if len(parts) > 1:
            among += f" in {parts[0].name!r}, nor in {[part.name for part in parts[1:]]!r:.2000}"
        raise ValueError(
            f"there is no column {', '.join(map(repr, lacking))} among {among}; rename the "
            "columns, or say which to use with --states and --actions"
        )
    roles = (("--states", states), ("--actions", actions))
    for (flag, found), wanted in zip(roles, layout.model or (), strict=False):
        if len(found) != len(wanted):
            raise ValueError(
                f"{flag} must list {len(wanted)} columns separated by commas, as the scenario's "
                f"dynamics take, got {[header[at].strip() for at in found]!r:.200}"
            )
    values = states + actions + (following := find_following(header, states, layout))
    places = {own: _places(own, header, values) for own in dict.fromkeys(headers)}
    holders = [(part, places[own]) for part, own in zip(parts, headers, strict=True) if places[own]]
    names = [header[at].strip() for at in values]
    if episodes := any(len(held) == len(values) for _, held in holders):
        _check_alike(dict(zip(parts, headers, strict=True)), places, names, attempt == "qualified")
    if skipped := {part.path for part in parts} - {part.path for part, _ in holders}:
        listed = ", ".join(sorted(path.name for path in skipped))
        notes.append(f"Files with none of the columns are not used: {listed:.300}.")
    recordings = [[holder] for holder in holders] if episodes else _as_topics(holders, names)
    return Plan(names, (len(states), len(actions), len(following)), recordings)


def _is_whole(parts: Sequence[Part], actions: list[int], layout: Layout) -> bool:
    """Actions that nothing names may stand in another part."""
    return len(parts) == 1 or bool(actions) or layout.actions is not None


def _union(headers: Sequence[Header]) -> list[str]:
    union: list[str] = []
    for own in dict.fromkeys(headers):
        seen = set(map(key, union))
        union += [name for name in own if key(name) not in seen]
    return union


def _places(own: Header, header: list[str], values: list[int]) -> Places:
    """Follow the values into another header by their names."""
    if own == tuple(header[: len(own)]):
        return {slot: at for slot, at in enumerate(values) if at < len(own)}
    columns = {spell(name): at for spell in (key, str) for at, name in enumerate(own)}
    found = (columns.get(header[at], columns.get(key(header[at]))) for at in values)
    return {slot: at for slot, at in enumerate(found) if at is not None}


def _check_alike(
    headers: dict[Part, Header], places: dict[Header, Places], names: list[str], chosen: bool
) -> None:
    """Refuse an episode that lacks a value, or whose matrices are wider or narrower."""

    def shape(own: Header) -> tuple[int, list[int]]:
        widths = Counter(key(name).rstrip("0123456789") for name in own if key(name)[-1:].isdigit())
        stems = {key(name).rstrip("0123456789") for name in names}
        return len(places[own]), [widths[stem] for stem in sorted(stems)]

    shapes = {own: shape(own) for own in places}
    model = next(part for part, own in headers.items() if len(places[own]) == len(names))
    for part, own in headers.items():
        sibling = part.path.suffix == model.path.suffix and not (chosen or part.topic)
        if shapes[own] != shapes[headers[model]] and (places[own] or sibling):
            raise ValueError(
                f"{part.name!r} has other columns than {model.name!r}, namely "
                f"{part.table().contents()}; store every episode alike, or give only those that are"
            )


def _as_topics(
    holders: list[tuple[Part, Places]], names: list[str]
) -> list[list[tuple[Part, Places]]]:
    """Make one recording of all the parts, or else one of each folder."""
    recordings: dict[object, list[tuple[Part, Places]]] = {}
    several = sum(len(held) for _, held in holders) > len(names)
    for part, held in holders:
        recordings.setdefault(several and part.path.parent, []).append((part, held))
    for recording in recordings.values():
        for slot, name in enumerate(names):
            if len(found := [part.name for part, held in recording if slot in held]) != 1:
                example = re.sub(r".*/", "", (found or ["FILE"])[0])
                raise ValueError(
                    f"{name!r} stands in {len(found)} of {[p.name for p, _ in recording]!r:.200}; "
                    f"give one file for each topic, or write names in full, as in {example}.{name}"
                )
    return list(recordings.values())
