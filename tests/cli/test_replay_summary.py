"""What `replay` tells its reader: times, counts and causes. A scenario gives the same monitor."""

import csv
import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import wassprop_gym as wp
from tests.command_line import wassprop
from wassprop_gym.logs.layout import BLOCK_ROWS
from wassprop_gym.plots.timeline import Timeline

TANK = """\
state_names = ["level"]
action_names = ["pump"]
dynamics = { kind = "linear", A = [[1]], B = [[0.1]] }
noise = { mean = [0], covariance = 1e-6, radius = 1e-4 }
stay_in = { low = [-1], high = [1] }
monitor = { horizon = 5, action_low = [-9], action_high = [9] }
"""
START = datetime.datetime(2026, 3, 4, 23, 59)
MOMENTS = [START + datetime.timedelta(seconds=5 * k) for k in range(30)]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(TANK)


def replay(times, levels=None, pumps=None, order=1):
    zeros = [0] * len(times)
    rows = [
        f"{t};{x};{u}\n" for t, x, u in zip(times, levels or zeros, pumps or zeros, strict=True)
    ]
    Path("log.csv").write_text("time;level;pump\n" + "".join(rows[::order]))
    return wassprop("replay", "s.toml", "log.csv", "--resolution", 0), table()


def table():
    return list(csv.DictReader(Path("log-bounds.csv").read_text().splitlines()))


@pytest.mark.parametrize(
    ("times", "order"),
    [
        ([f"{each:%d.%m.%Y %H:%M:%S}" for each in MOMENTS], -1),
        ([f"{each:%Y-%m-%dT%H:%M:%S}+02:00" for each in MOMENTS], 1),
        ([f"{each:%H:%M:%S},250" for each in MOMENTS], 1),
        ([f"{k / 2 - 3:g}" for k in range(30)], 1),
        ([str(1772668740000 + 50 * k) for k in range(30)], 1),
    ],
)
def test_times_are_shown_as_the_log_has_them(times, order):
    run, rows = replay(times, [0] * 20 + [2] * 10, order=order)
    assert [row["time"] for row in rows] == times and list(rows[0])[-2:] == ["covered", "time"]
    assert f"10, first at step 20 (time {times[20]})" in run.out
    assert f"contradicted at step 20 (time {times[20]})" in run.out and "by step" not in run.out
    assert run.out.index("may have changed") < run.out.index("correct the dynamics")
    assert "equal the row before" not in run.err and "in level than" in run.out


def test_typed_dates_stay_dates_and_a_log_with_no_clock_has_no_time():
    columns = {"level": [0.0] * 30, "pump": [0.0] * 30}
    pq.write_table(pa.table({"time": MOMENTS, **columns}), "log.parquet")
    wassprop("replay", "s.toml", "log.parquet")
    assert [datetime.datetime.fromisoformat(row["time"]) for row in table()] == MOMENTS
    run = wassprop("replay", "s.toml", "log.parquet", "--time", "none")
    assert "time" not in table()[0] and "29 row(s) equal the row before" in run.err


def test_a_stray_time_cannot_become_a_formula():
    times = [str(each) for each in MOMENTS]
    times[7] = "=cmd()"
    assert replay(times)[1][7]["time"] == "'=cmd()"


def test_uncertified_rows_are_counted_and_the_first_is_explained():
    count, at = BLOCK_ROWS + 50, BLOCK_ROWS + 20
    levels, pumps = [0.0] * count, [0] * count
    levels[at], pumps[at - 1 : at + 1] = 0.3, [3, -3]
    run, _ = replay(range(count), levels, pumps)
    assert run.status == 1
    assert f"is not proved on this log: 2 of {count:,} row(s) could not be certified" in run.out
    monitor = wp.load_scenario("s.toml").monitor()
    monitor.reset([0.0])
    monitor.step([3], [0.3])
    why = monitor.explain().replace("x[0]", "level")
    assert f"Why step {at} (time {at}) is not certified: {why}" in run.out
    assert "stay_in = Box(-1 <= level <= 1)" in why


def test_reset_holds_the_action_that_is_being_applied():
    monitor, plain = (wp.load_scenario("s.toml").monitor() for _ in range(2))
    report = monitor.reset([0.0], action=[3])
    np.testing.assert_allclose(report["tube_mean"][:, 0], 0.3 * np.arange(1, 6))
    assert not report["certified"] and plain.reset([0.0])["certified"]
    np.testing.assert_equal(monitor.step([1], [0.1]), plain.step([1], [0.1]))
    assert not monitor.reset([0.0], action=[np.nan])["certified"]
    with pytest.raises(ValueError, match="action must have shape"):
        monitor.reset([0.0], action=[1, 2])
    with pytest.raises(RuntimeError, match="call reset"):
        monitor.step([0], [0.0])


def test_absent_rows_are_a_gap_with_no_row_in_the_table():
    run, rows = replay([*range(10), *range(15, 25)])
    assert [row["step"] for row in rows[9:11]] == ["9", "15"] and "1 gap(s)" in run.out
    assert {row["gap"] for row in rows} == {"false"}


def test_a_scenarios_monitor_has_its_settings_unless_they_are_replaced():
    Path("s.toml").write_text(TANK + 'policy = { kind = "linear", A = [[0]], offset = [50] }')
    scenario = wp.load_scenario("s.toml")
    report = scenario.monitor().reset([0.0])
    np.testing.assert_allclose(report["tube_mean"][:, 0], 0.9 * np.arange(1, 6))
    assert scenario.monitor(horizon=1).reset([0.0])["certified"] and not report["certified"]


def test_explain_names_the_first_horizon_that_fails():
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-6), 0.01)
    system = wp.System(lambda x, u: x + 0.1 * np.sin(3 * x) + u, noise, action_dim=1)
    spec = wp.ReachAvoid(stay_in=wp.Box([-1], [1]))
    monitors = [wp.Monitor(system, spec, horizon=steps) for steps in range(1, 13)]
    first = 1 + [each.reset([0.0])["certified"] for each in monitors].index(False)
    text = monitors[-1].explain()
    assert 1 < first < 12 and f"after {first} steps" in text and "episode_steps" not in text


def test_an_ode_gets_its_substeps_for_the_safe_states():
    Path("tank.py").write_text(
        "import numpy as np\nf = lambda x, u: u / 99 - np.sqrt(np.maximum(x, 0)) / 20"
    )
    ode = '"python", function = "tank.py:f", action_dim = 1, ode = { dt = 5 }'
    text = TANK.replace('"linear", A = [[1]], B = [[0.1]]', ode).replace("1e-6", "1e-2")
    Path("s.toml").write_text(text.replace("[-1], high = [1]", "[-200], high = [90]"))
    scenario = wp.load_scenario("s.toml", allow_python=True)
    assert scenario.monitored_system().flow.substeps < scenario.system.flow.substeps


def test_one_huge_bound_does_not_scale_the_timeline():
    timeline, quiet = Timeline(100, 1), np.zeros(100, dtype=bool)
    mean, radius = np.linspace(40, 60, 100)[:, None], np.where(np.arange(100) == 50, 5e29, 0.2)
    fields = {"mean": mean, "mean_low": mean - radius[:, None], "mean_high": mean + radius[:, None]}
    fields |= {"risk": 0.0 * quiet, "radius": radius, "violated": quiet}
    timeline.add(fields | {"certified": ~quiet, "assumptions_hold": ~quiet}, quiet, quiet)
    state, _, blur, _ = timeline.plot(["title"], ["x"], 0.01).axes
    assert state.get_ylim() == pytest.approx((40, 60), abs=3) and 0.2 < blur.get_ylim()[1] < 1


def test_the_timeline_draws_near_limits_and_short_times():
    timeline, quiet = Timeline(100, 1), np.zeros(100, dtype=bool)
    fields = dict.fromkeys(["mean", "mean_low", "mean_high"], np.linspace(40, 60, 100)[:, None])
    fields |= {"risk": 0.0 * quiet, "radius": 0.0 * quiet, "violated": quiet}
    timeline.label(["2026-12-05T08:00:00.000000"] * len(timeline.ticks_ahead(100)))
    timeline.add(fields | {"certified": ~quiet, "assumptions_hold": ~quiet}, quiet, quiet)
    state, *_, events = timeline.plot(["title"], ["x"], 0.01, wp.Box([-1e4], [80])).axes
    assert [line.get_ydata()[0] for line in state.lines] == [80]
    assert 35 < state.get_ylim()[0] < 40 and 80 < state.get_ylim()[1] < 90
    assert state.get_title("right") == "limits -10000 and 80"
    assert events.get_xticklabels()[0].get_text() == "1\n2026-12-05\n08:00:00"


@pytest.mark.parametrize(("deviation", "counted"), [(0.01, False), (0.002, True)])
def test_rounding_below_a_fitted_sensors_noise_is_not_counted_again(deviation, counted):
    Path("s.toml").write_text(
        'dynamics = { kind = "linear", A = [[0.9]] }\n'
        "initial = { low = [-1], high = [1] }\nstay_in = { low = [-2], high = [2] }\n"
        "noise = { mean = [0], covariance = 1e-4, radius = 1e-3, estimated = true }\n"
        f"sensor = {{ noise = {{ mean = [0], covariance = {deviation**2}, radius = 1e-4 }} }}\n"
    )
    readings = np.random.default_rng(0).normal(0, 0.01, 200)
    np.savetxt("s.csv", readings, "%.2f", header="x0", comments="")

    def width(*flags):
        wassprop("replay", "s.toml", "s.csv", "--output", "b.csv", *flags)
        last = np.genfromtxt("b.csv", dtype=None, delimiter=",", names=True)[-1]
        return last["mean_high_x0"] - last["mean_low_x0"]

    assert (width() > 1.01 * width("--resolution", "0")) == counted
