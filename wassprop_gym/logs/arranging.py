"""From the files' records to a row for each step, in order."""

from collections.abc import Iterable

from wassprop_gym.logs import episodes, merged, order, pacing, topics
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.reading import Contents
from wassprop_gym.logs.records import Records, Spool, has_any


def arrange(
    contents: Contents, layout: Layout, aside: Spool, notes: list[str]
) -> Iterable[Records]:
    """Return the steps, and put `aside` the rows that were measured between them."""
    records, labels, roles = contents.records, contents.labels, contents.roles
    if not any(has_any(rows.state).any() for rows in records):
        raise ValueError("no row has a whole state; the log needs a row for each step")
    records = order.by_label(records, labels, notes)
    clock = _usable_clock(" and ".join(map(repr, roles["time"])), records, layout, notes)
    if clock:
        records = order.by_time(records, labels, layout, notes)
    elif roles["time"]:
        records = order.forward(records, labels, layout, notes)[0]
    if layout.repeats == "drop" or (clock and layout.repeats != "keep"):
        records = order.without_repeats(records, layout.repeats != "drop", notes)
    if flags := [*roles["starts"], *roles["ends"]]:
        records = Spool(records.sizes, episodes.by_flags(records))
    if marks := [name for name in (*roles["label"], *flags) if name != "episode"]:
        notes.append(f"Episodes are marked by {', '.join(marks)} (--episode).")
    if clock:
        records = merged.without_other_topics(records, notes)
        if layout.repeats != "keep" and merged.is_filled(records):
            records = merged.unfilled(records, notes)
    if topics.needs_joining(records, bool(clock), layout):
        if not clock:
            records, contents.timed = Spool(records.sizes, topics.in_turns(records)), False
        records = topics.joined(records, layout, aside, notes)
    steps = pacing.paced(records, clock, layout, aside, notes) if clock else pacing.counted(records)
    if records.sizes[2]:
        given = layout.next_states is not None
        return episodes.with_next_states(Spool(records.sizes, steps), given, notes)
    return steps


def _usable_clock(name: str, records: Spool, layout: Layout, notes: list[str]) -> str:
    """Return the time column's name, or "" if every row is to be a step."""
    chosen = layout.time or layout.period or layout.repeats in ("first", "last")
    if name and not chosen and order.is_coarse(records) and not merged.is_filled(records):
        notes.append(
            f"warning: many different states share a time in {name}, so every row is a step. "
            "If several runs are mixed, pass --episode; to go by that time, pass --time."
        )
        return ""
    if layout.period and not name:
        raise ValueError("--period needs a time column, and none was found; name it with --time")
    return name
