"""Episodes, clocks and topics: only true steps are read, and what is inferred is said."""

import datetime
import itertools

import numpy as np
import pytest

from tests.cart_logs import NAMES, merged, read, simulate, table
from wassprop_gym.logs.layout import BLOCK_ROWS

RUN, ONE = simulate(), simulate(episodes=1, length=200)
ROWS, TICKS = np.arange(len(RUN.step)), np.arange(200)
LONG = simulate(episodes=9, length=BLOCK_ROWS // 4 + 1)


def jitter(size, count=200, seed=0):
    return np.random.default_rng(seed).uniform(-size, size, count)


@pytest.fixture
def check(tmp_path):
    def assert_steps(text, expected, **flags):
        log, steps = read(tmp_path / "log.csv", text, **NAMES | flags)
        np.testing.assert_array_equal(steps, expected)
        assert len(set(log.notes)) == len(log.notes)
        return log, " ".join(log.notes)

    return assert_steps


@pytest.mark.parametrize(
    ("marks", "flag"),
    [
        ({"terminals": RUN.last & (ROWS < 100), "timeouts": RUN.last & (ROWS > 100)}, None),
        ({"Done": 1.0 * RUN.last}, None),
        ({"done": 1 * RUN.last}, "done"),
        ({"TimeLimit.truncated": np.where(RUN.last, "WAHR", "")}, None),
        ({"is_first": RUN.step == 0}, None),
        ({"fin": 1 * RUN.last}, "fin"),
        ({"neu": (RUN.step == 0) & (ROWS > 0)}, "start:neu"),
        ({"trajectory_id": RUN.episode}, None),
        ({"parity": RUN.episode % 2}, "parity"),
        ({"time": 0.1 * RUN.step}, None),
        ({"time": 0.1 * RUN.step + jitter(0.01, 240)}, None),
        ({"k": RUN.step}, None),
        ({"not_done": 1 - RUN.last}, None),
        ({"discount": 1.0 - RUN.last}, None),
        ({"step_type": np.where(RUN.step == 0, 0, 1 + RUN.last)}, None),
        ({"dones": [f"[{end}]" for end in RUN.last]}, None),
        ({"Episode #": RUN.episode}, None),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_episodes(check, marks, flag):
    log, notes = check(table(RUN.columns | marks), RUN.steps(), episode=flag)
    assert log.episodes == 4
    assert "(--episode)" in notes or "(--backward)" in notes


def test_inferences_can_be_turned_off(tmp_path):
    text = table(RUN.columns | {"done": RUN.last, "time": 0.1 * RUN.step})
    assert read(tmp_path / "log", text, episode="none", time="none", **NAMES)[0].episodes == 1


def dates(spelling, start=datetime.datetime(2024, 1, 2, 23, 59, 50), step=0.1):
    return [f"{start + datetime.timedelta(seconds=step * k):{spelling}}" for k in range(200)]


CLOCKS = {
    "time": 0.1 * TICKS,
    "Zeit [ms]": 100 * TICKS + jitter(20),
    "%time": 1_700_000_000 * 10**9 + 10**8 * TICKS,
    "TimeUS": np.cumsum(1e5 + jitter(2e4)).astype(int),
    "whatever": 5 + 0.02 * TICKS + jitter(0.002),
    "seq": TICKS,
    "stamp": 0.1 * TICKS + jitter(0.022),
    "t": [f"{0.1 * k:.1f} s" for k in TICKS],
    "iso": dates("%Y-%m-%dT%H:%M:%S.%fZ"),
    "zoned": dates("%Y-%m-%d %H:%M:%S.%f-05:00"),
    "german": dates("%d.%m.%Y %H:%M:%S,%f"),
    "american": dates("%m/%d/%Y %I:%M:%S.%f %p"),
    "ctime": dates("%a %b %d %H:%M:%S %Y", step=1),
    "minutes": dates("%d/%m/%Y %H:%M", step=60),
    "of day": dates("%H:%M:%S.%f"),
    "excel": dates("%M:%S.%f"),
    "pandas": dates("0 days 00:00:%S.%f", datetime.datetime(2024, 1, 1)),
    "packed": dates("%Y%m%d_%H%M%S_%f"),
    "dashed": dates("%Y-%m-%d-%H-%M-%S.%f"),
    "span": [f"PT{0.1 * k:.1f}S" for k in TICKS],
    "date": dates("%d/%m/%Y", step=86400),
}


@pytest.mark.parametrize("name", CLOCKS)
def test_any_clock_shows_repeated_and_lost_rows(check, name):
    kept = ~np.isin(TICKS, [30, 77, 78, 79, 150])
    order = np.repeat(TICKS, kept * (1 + (TICKS % 9 == 0)))
    text = table({"volts": jitter(1), name: CLOCKS[name], **ONE.columns}, order, ";")
    log, notes = check(text, ONE.steps(kept & np.roll(kept, -1)))
    assert (log.episodes, log.gaps) == (1, 3)
    assert f"The time is {name!r}" in notes and "repeated row(s)" in notes


@pytest.mark.parametrize("name", ["time", "iso", "of day"])
def test_stray_cell_does_not_hide_the_gaps_of_a_clock(check, name):
    cells, kept = [*map(str, CLOCKS[name])], TICKS != 50
    cells[7] = "#DIV/0!"
    text = table({"time": cells, **ONE.columns}, kept)
    assert "1 row(s) with no time" in check(text, ONE.steps(kept & np.roll(kept, -1)))[1]


def test_seconds_and_nanoseconds(check):
    stamps = {"header.stamp.sec": 17 + TICKS // 10, "header.stamp.nanosec": TICKS % 10 * 10**8}
    check(table(stamps | ONE.columns, np.repeat(TICKS, 2)), ONE.steps())


def swapped(count):
    order = np.arange(count)
    order[10::25], order[11::25] = order[11::25].copy(), order[10::25].copy()
    return order


ORDERS = {
    "backward": lambda n: np.arange(n)[::-1],
    "backward and twice": lambda n: np.repeat(np.arange(n), 1 + (np.arange(n) % 3 == 2))[::-1],
    "swapped": swapped,
    "shuffled": lambda n: np.random.default_rng(0).permutation(n),
    "resent": lambda n: np.r_[:130, 100:n],
    "all twice": lambda n: np.r_[:n, :n],
    "halves": lambda n: np.r_[n // 2 : n, : n // 2],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("run", [RUN, LONG], ids=["short", "long"])
def test_rows_out_of_order(check, run, order):
    columns = {"time": run.time, **run.columns, "done": run.last}
    check(table(columns, ORDERS[order](len(run.step))), run.steps())


@pytest.mark.parametrize(
    "order", [ROWS[::-1], ROWS.reshape(4, -1)[:, ::-1].ravel(), ROWS.reshape(4, -1).T.ravel()]
)
def test_labelled_episodes_backward_or_in_turns(check, order):
    check(table({"episode": RUN.episode, "t": 0.1 * RUN.step, **RUN.columns}, order), RUN.steps())


def test_clock_that_restarts_and_has_late_rows(check):
    check(table({"t": 0.1 * LONG.step, **LONG.columns}, swapped(len(LONG.step))), LONG.steps())


def test_heavy_jitter_invents_no_step(check):
    check(table({"time": 0.1 * TICKS + jitter(0.03), **ONE.columns}), ONE.steps())


def test_rows_that_a_recorder_held_up_keep_their_steps(check):
    time = 0.1 * TICKS + 0.07 * (TICKS % 31 == 9)
    time[100:103] = 10.22, 10.221, 10.222
    check(table({"time": time, **ONE.columns}), ONE.steps())


@pytest.mark.parametrize("clock", [{"wall": 1.7e9 + 0.1 * TICKS}, {"time": TICKS // 10}])
def test_unnamed_or_coarse_clock_that_runs_backward(check, clock):
    check(table(clock | ONE.columns, TICKS[::-1]), ONE.steps())


def test_clock_that_cannot_be_read_is_pointed_out(check):
    notes = check(table({"time": [f"noon+{k}" for k in TICKS], **ONE.columns}), ONE.steps())[1]
    assert "warning: column 'time' is not used" in notes


def test_state_sent_again_with_a_new_time(check):
    columns = {name: np.repeat(column, 2) for name, column in ONE.columns.items()}
    check(table({"time": (0.1 * TICKS[:, None] + [0, 0.001]).ravel(), **columns}), ONE.steps())


@pytest.mark.parametrize(
    "other",
    [
        {"solve_time": 1 + jitter(0.5)},
        {"battery": 100 - 0.01 * TICKS},
        {"left": 500 - TICKS},
        {"time_to_collision": 40 - 0.1 * TICKS},
        {"masks": 1 * (TICKS % 50 < 40)},
        {"distance": np.cumsum(1 + jitter(0.9))},
        {"growth": 1.02**TICKS},
        {"time": TICKS // 10},
    ],
    ids=lambda other: next(iter(other)),
)
def test_columns_that_are_no_clock_change_nothing(check, other):
    assert "The time is" not in check(table(other | ONE.columns), ONE.steps())[1]


def test_ambiguous_times_name_their_flags(check, tmp_path):
    erratic = table({"time": np.cumsum(jitter(1) ** 2), **ONE.columns})
    with pytest.raises(ValueError, match=r"no regular step.*--period.*--time none"):
        check(erratic, None)
    check(erratic, ONE.steps(), time="none")
    twice = table({"time": ONE.time, **ONE.columns}).replace("\n5.0,", "\n5.0,9,9,9\n5.0,")
    with pytest.raises(ValueError, match=r"rows 52 and 53 have the same time.*--repeats"):
        check(twice, None)
    log, _ = check(twice, ONE.steps(), repeats="last")
    assert [numbers.tolist() for numbers, *_ in log.between_steps()] == [[52]]


def test_repeats_without_a_clock_are_pointed_out(check, tmp_path):
    text = table(ONE.columns, np.repeat(TICKS, 1 + (TICKS % 9 == 0)))
    assert any("--repeats drop" in note for note in read(tmp_path / "a", text, **NAMES)[0].notes)
    check(text, ONE.steps(), repeats="drop")


def topic(run, names, offset=0.0, every=slice(None), **extra):
    columns = {"time": run.time + offset, **{name: run.columns[name] for name in names}, **extra}
    return {name: column[every] for name, column in columns.items()}


@pytest.mark.parametrize("offset", [0, 0.002, -0.002, 0.03, -0.03, 0.05, -0.05])
@pytest.mark.parametrize("hold", [1, 5])
def test_actions_in_rows_of_their_own(check, offset, hold):
    run = simulate(hold=hold)
    states = topic(run, "pv", jitter(0.004, 240), episode=run.episode)
    actions = topic(run, "a", offset + jitter(0.001, 240, 1), slice(None, None, hold))
    log, notes = check(merged(states, actions), run.steps())
    assert (log.rows, log.missed) == (240, 0) and "(--hold)" in notes


@pytest.mark.parametrize("period", [0.01, 0.73])
def test_rows_of_other_topics_are_no_steps(check, period):
    time = np.arange(0.003, 20, period)
    log, notes = check(merged(topic(ONE, "pva"), {"time": time, "volts": -time}), ONE.steps())
    assert (log.missed, log.gaps) == (0, 0) and "other topics" in notes


def test_evenly_spaced_empty_rows_are_missed_measurements(tmp_path):
    text = table({"time": ONE.time, "p": np.where(TICKS % 3 == 2, np.nan, ONE.states[:, 0])})
    log, _ = read(tmp_path / "log", text, states="p")
    assert (log.rows, log.missed) == (200, 66)


@pytest.mark.parametrize("offsets", [(0, 0.002), (0, -0.002), (0.002, 0.004)])
@pytest.mark.parametrize("hold", [1, 5])
def test_topics_that_were_filled_forward(check, offsets, hold):
    run = simulate(episodes=1, length=200, hold=hold)
    actions = topic(run, "a", offsets[1], slice(None, None, hold))
    rows = [
        line.split(",")
        for line in merged(topic(run, "p"), topic(run, "v", offsets[0]), actions).split()
    ]
    for above, row in itertools.pairwise(rows[1:]):
        row[:] = [cell or old for cell, old in zip(row, above, strict=True)]
    assert "filled forward" in check("\n".join(map(",".join, rows)), run.steps())[1]


def test_plant_that_often_rests_is_not_taken_as_filled(tmp_path):
    cells = np.cumsum(jitter(1) > 0)
    text = table({"time": ONE.time, "p": cells, "a": ONE.actions[:, 0]})
    assert len(read(tmp_path / "log", text, states="p", actions="a")[1]) == 199


def test_coordinate_that_rests_between_commands_is_not_taken_as_filled(check):
    states = ONE.states.copy()
    states[50:, 0] = 1
    run = ONE._replace(states=states)
    assert "filled" not in check(merged(topic(run, "pv"), topic(run, "a", 0.01)), run.steps())[1]
    sparse = merged(topic(run, "pv"), topic(run, "a", 0.01, slice(None, None, 2)))
    assert (
        "filled" not in check(sparse, run._replace(actions=run.actions[TICKS // 2 * 2]).steps())[1]
    )


def test_topics_one_after_the_other_across_blocks(check):
    run = simulate(episodes=1, length=3 * BLOCK_ROWS // 2)
    header, *lines = merged(
        topic(run, "a", 0.01), topic(run, "v", 0.02), topic(run, "p")
    ).splitlines()
    lines.sort(key=lambda line: [not cell for cell in line.split(",")])
    check("\n".join([header, *lines]), run.steps())


def test_faster_actions_and_a_faster_coordinate(check):
    fine = np.arange(1000)
    actions = {"time": 0.02 * fine, "a": ONE.actions[fine // 5, 0]}
    speeds = {"time": 0.02 * fine, "v": ONE.states[fine // 5, 1] + fine % 5}
    check(merged(topic(ONE, "pv"), actions), ONE.steps())
    check(merged(topic(ONE, "p"), topic(ONE, "a"), speeds), ONE.steps())
    with pytest.raises(ValueError, match=r"every 0.1, and others every 0.02.*--period"):
        check(merged(topic(ONE, "p"), actions, speeds), None)
    log, _ = check(merged(topic(ONE, "p"), actions, speeds), ONE.steps(), period=0.1)
    assert sum(len(numbers) for numbers, *_ in log.between_steps()) == 800


def test_faster_states_are_thinned_to_the_period(check, tmp_path):
    fine = np.arange(998)
    states = {name: ONE.columns[name][fine // 5] + fine % 5 for name in "pv"}
    text = merged({"time": 0.02 * fine, **states}, topic(ONE, "a", 0.001))
    assert any("pass --period" in note for note in read(tmp_path / "a", text, **NAMES)[0].notes)
    check(text, ONE.steps(), period=0.1)


def test_action_is_not_held_through_a_dropout(check):
    sent = ~np.isin(TICKS, [50, 120, 121, 122])
    text = merged(topic(ONE, "pv"), topic(ONE, "a", 0.001, sent))
    assert check(text, ONE.steps(sent))[0].gaps == 4
    held = ONE._replace(actions=ONE.actions[np.maximum.accumulate(TICKS * sent)])
    check(text, held.steps(), hold=np.inf)


def test_slower_actions_in_the_states_rows(check):
    run = simulate(episodes=1, length=200, hold=4)
    columns = run.columns | {"a": np.where(TICKS % 4, np.nan, run.actions[:, 0])}
    check(table({"time": run.time, **columns}), run.steps())
    with pytest.raises(ValueError, match=r"--hold inf.*--hold 0"):
        check(table(columns), None)
    check(table(columns), run.steps(), hold=np.inf)
    check(table(columns), run.steps(TICKS % 4 == 0), hold=0)


def test_topics_in_turns_with_no_clock(check):
    lines = merged(topic(ONE, "pv"), topic(ONE, "a", 0.01)).splitlines()
    check("\n".join(line.partition(",")[2] for line in lines), ONE.steps())


def test_action_that_led_to_its_row(check):
    columns = ONE.columns | {"a": np.r_[np.nan, ONE.actions[:-1, 0]]}
    check(table(columns), ONE.steps(), delay=1)


def test_rows_with_only_a_time_are_one_gap(check):
    lost = np.isin(TICKS, [80, 81, 82])
    columns = {name: np.where(lost, np.nan, cells) for name, cells in ONE.columns.items()}
    log, notes = check(table({"t": ONE.time, **columns}), ONE.steps(~lost & ~np.roll(lost, -1)))
    assert (log.rows, log.gaps) == (200, 1) and "the first after row 82" in notes


def test_shuffled_transitions_need_a_flag(check):
    steps = np.random.default_rng(0).permutation(RUN.steps())
    text = table(dict(zip(["p", "v", "a", "next_p", "next_v"], steps.T, strict=True)))
    with pytest.raises(ValueError, match="--next-states"):
        check(text, None)
    check(text, steps, next_states="next_p,next_v")
