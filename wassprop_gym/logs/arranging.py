"""From a file's records to a row for each step, in order."""

from wassprop_gym.logs import episodes, merged, order, pacing, topics
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.reading import Contents
from wassprop_gym.logs.records import Spool, has_any


def arrange(contents: Contents, layout: Layout, notes: list[str]) -> tuple[Spool, Spool]:
    """Return the steps, and the rows that were measured between them."""
    records, labels, _, columns = contents
    if not any(has_any(rows["state"]).any() for rows in records):
        raise ValueError("no row has a whole state; the log needs a row for each step")
    records, aside = order.by_label(records, labels, notes), Spool(records.dtype)
    clock = _usable_clock(contents, records, layout, notes)
    if clock:
        records = order.by_time(records, labels, layout, notes)
    elif contents.columns.time:
        records = order.forward(records, labels, layout, notes)
    if layout.repeats == "drop" or (clock and layout.repeats != "keep"):
        records = order.without_repeats(records, layout.repeats != "drop", notes)
    if flags := contents.names(columns.starts, columns.ends):
        records = episodes.by_flags(records)
    if marks := [name for name in (*contents.names(columns.label), *flags) if name != "episode"]:
        notes.append(f"Episodes are marked by {', '.join(marks)} (--episode).")
    if clock:
        records = merged.without_other_topics(records, notes)
        if layout.repeats != "keep" and merged.is_filled(records):
            records = merged.unfilled(records, notes)
    if topics.needs_joining(records, bool(clock), layout):
        records = records if clock else Spool(records.dtype, topics.in_turns(records))
        records = topics.joined(records, layout, aside, notes)
    if clock:
        records = pacing.paced(records, clock, layout, aside, notes)
    else:
        records = Spool(records.dtype, pacing.counted(records))
    if columns.following:
        records = episodes.with_next_states(records, layout.next_states is not None, notes)
    if between := sum(int(has_any(rows["state"]).sum()) for rows in aside):
        notes.append(
            f"{between:,} row(s) lie between steps, and can only show a violation (--period)."
        )
    return records, aside


def _usable_clock(contents: Contents, records: Spool, layout: Layout, notes: list[str]) -> str:
    """Return the time column's name, or "" if every row is to be a step."""
    name = " and ".join(map(repr, contents.names(contents.columns.time)))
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
