"""`replay` and `fit-noise` on logs with partial rows, gaps, flags and angles."""

import csv
import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import wassprop_gym as wp
from tests.cart_logs import (
    ARRAY,
    SCENARIO,
    command,
    joints,
    merged,
    simulate,
    table,
    write_bag,
    write_minari,
    write_ros,
)
from tests.command_line import refusal, wassprop
from wassprop_gym.logs.partial import proves_violation
from wassprop_gym.plots import canvas
from wassprop_gym.regions.timing import seen_from
from wassprop_gym.runtime import playback

NAN, RUN = np.nan, simulate(episodes=1, length=100)


@pytest.fixture(autouse=True)
def _with_a_cart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(canvas, "save_figure", lambda figure, path: None)  # drawing is slow
    Path("cart.toml").write_text(SCENARIO)


def replay(text, *flags):
    Path("log.csv").write_text(text)
    run = wassprop("replay", "cart.toml", "log.csv", *flags)
    with open("log-bounds.csv", newline="") as stream:
        return run, list(csv.DictReader(stream))


def radius(log, *flags):
    fit = wassprop("fit-noise", "cart.toml", log, "--components", 1, *flags)
    return tomllib.loads(fit.out)["noise"]["radius"], fit.err


def changed(rows, **cells):
    columns = {"time": RUN.time} | {name: column.copy() for name, column in RUN.columns.items()}
    for name, value in cells.items():
        columns[name][rows] = value
    return table(columns)


def test_data_sets_and_bags_give_the_clean_radius_and_verdict(tmp_path):
    run = simulate()
    Path("clean.csv").write_text(table({"episode": run.episode, **run.columns}))
    Path("flags.csv").write_text(table({**run.columns, "terminals": run.last}))
    write_bag("bag.mcap", run)
    clean = radius("clean.csv")[0]
    for log in [
        ["flags.csv"],
        [write_minari(tmp_path / "set", run)],
        ["bag.mcap", "--actions", "/cmd"],
    ]:
        assert radius(*log)[0] == clean
        outcome = wassprop("replay", "cart.toml", *log)
        assert outcome.status == 0 and "240 in 4 episode(s)" in outcome.out


def test_every_log_that_is_named_counts():
    Path("logs").mkdir()
    Path("logs/a.csv").write_text(changed(40, p=3.5))
    Path("logs/b.csv").write_text(changed(0))
    for logs in (["logs"], ["logs/a.csv", "logs/b.csv"]):
        run = wassprop("replay", "cart.toml", *logs)
        assert run.status == 1 and "200 in 2 episode(s)" in run.out and "40 of episode a" in run.out
    assert "would replace" in refusal("replay", "cart.toml", "logs", "--output", "logs/b.csv")
    Path("logs/a.csv").write_text("time,p,v,a\n0,1,2,3\n1,2,oops,3\n")
    flags = ["--log", "logs/a.csv", "--log", "logs/b.csv", "--states", "p,v", "--actions", "a"]
    assert "in 'a': row 3" in refusal("learn", *flags)


@pytest.mark.parametrize("states", ["/joint_states.position", "position[1],position[0]"])
def test_joint_that_changes_its_place_shows_its_violation(states):
    def messages():
        for at, (p, v) in enumerate(RUN.states):
            named = {"v": v, "p": p} if at < 50 else {"p": p + 9 * (at == 99), "v": v}
            yield joints(100 + 0.1 * at, **named)
            yield 100.003 + 0.1 * at, "/cmd", ARRAY, command(RUN.actions[at])

    write_ros(Path("bag"), messages(), "MCAP")
    run = wassprop("replay", "cart.toml", "bag", "--states", states, "--actions", "/cmd")
    assert run.status == 1 and re.search(r"violations +1, first at step 99", run.out)


def test_episodes_that_nothing_marks_are_pointed_out():
    run = simulate()
    Path("log.csv").write_text(table({"fin": run.last, **run.columns}))
    assert "3 step(s), the first from row 61, are so far off" in radius("log.csv")[1]
    assert "far off" not in radius("log.csv", "--episode", "fin")[1]


def test_one_coordinate_shows_a_violation():
    run, rows = replay(changed(40, p=3.5, v=NAN))
    assert run.status == 1 and "1, first at step 40" in run.out
    assert [rows[40][key] for key in ("violated", "certified", "measured")] == ["true"] + [
        "false"
    ] * 2


def test_partial_row_is_certified_only_if_it_agrees_with_the_prediction():
    assert replay(changed(40, v=NAN))[0].status == 0
    run, rows = replay(changed(40, p=2.99, v=NAN))
    assert (run.status, rows[40]["violated"], rows[40]["certified"]) == (1, "false", "false")


def test_gap_is_reported_and_the_run_goes_on():
    run, rows = replay(changed(slice(40, 44), p=NAN, v=NAN, a=NAN))
    assert run.status == 0 and "not checked: 1 gap(s)" in run.out
    assert [at for at, row in enumerate(rows) if row["gap"] == "true"] == [41, 42, 43]
    assert [at for at, row in enumerate(rows) if row["certified"] == "false"] == [41, 42, 43]
    assert [int(row["step"]) for row in rows] == list(range(100))
    spent = [float(row["risk_spent"]) for row in rows]
    assert spent == sorted(spent) and spent[-1] == pytest.approx(sum(map(step_risk, rows)))


def step_risk(row):
    return float(row["step_risk"])


def test_violations_count_in_a_gap_and_between_steps():
    assert replay(changed(slice(40, 42), p=[NAN, 3.5], v=NAN, a=NAN))[0].status == 1
    stray = {"time": np.array([4.03]), "p": np.array([3.5])}
    run, _ = replay(merged({"time": RUN.time, **RUN.columns}, stray))
    assert run.status == 1 and "row 43, between two steps" in run.out


@pytest.mark.parametrize(
    "spec",
    [
        wp.ReachAvoid(stay_in=wp.Circle([0, 0], 2)),
        wp.ReachAvoid(stay_in=wp.Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [2] * 4)),
        wp.ReachAvoid([wp.Box([0.5, -2], [1, 2])], stay_in=wp.Box([-2, -2], [2, 2])),
        wp.ReachAvoid([wp.Circle([0, 0], 1), wp.HalfSpace([1, 0], -2)]),
        wp.ReachAvoid([wp.Box([4], [np.inf], of=lambda x: x[:1] ** 2 + x[1:] ** 2)]),
    ],
)
def test_proof_from_one_coordinate_agrees_with_trying_the_other(spec):
    system = wp.System(lambda x: x, wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1), 0))
    measured, others = np.linspace(-3.01, 3, 41), np.linspace(-9, 9, 361)
    expected = spec.violated(np.stack(np.meshgrid(measured, others), axis=-1)).all(axis=0)
    assert (proves_violation(np.c_[measured, NAN * measured], system, spec) == expected).all()
    assert expected.any()


@pytest.mark.parametrize("offsets", [[0.5], [[1], [3], [2]]])
@pytest.mark.parametrize("growth", [0.1, [0.1, 0.4]])
def test_regions_move_on_during_a_gap(offsets, growth):
    spec = wp.ReachAvoid([wp.Moving(wp.Box([0], [1]), offsets, growth=growth)])
    for gap, step in np.ndindex(5, 4):
        found, expected = seen_from(spec, gap).at(step).avoid[0], spec.at(gap + step).avoid[0]
        np.testing.assert_allclose([found.low, found.high], [expected.low, expected.high])


@pytest.mark.parametrize(
    "policy",
    [
        'kind = "linear"\nA = [[-0.5, -1]]',
        'kind = "piecewise"\npieces = [{ region = { normal = [1, 1], offset = 0 }, A = [[0, 0]], '
        "offset = [1] }, { A = [[0, 0]], offset = [-1] }]",
    ],
    ids=["smooth", "jumping"],
)
def test_replay_is_a_monitor_row_by_row(policy, monkeypatch):
    monkeypatch.setattr(playback, "_MOST_ROWS", 7)
    Path("cart.toml").write_text(f"{SCENARIO}[policy]\n{policy}")
    scenario, run = wp.load_scenario("cart.toml"), simulate(episodes=3, length=10)
    run.states[[4, 5, 10, 27]] = NAN
    _, rows = replay(table({"episode": run.episode, **run.columns}))
    monitor = wp.Monitor(scenario.system, scenario.spec, policy=scenario.policy, horizon=3)
    for at, (row, state) in enumerate(zip(rows, run.states, strict=True)):
        seen = None if np.isnan(state).any() else state
        info = monitor.step(run.actions[at - 1], seen) if run.step[at] else monitor.reset(seen)
        for key in ("risk", "step_risk", "radius"):
            assert float(row[key]) == info[key]


def test_trace_is_checked_at_the_extremes_of_a_log():
    Path("model.py").write_text(
        "def f(x, u):\n    return x + (isinstance(x[0], float) and x[0] == 2.5)\n"
    )
    linear = SCENARIO[SCENARIO.index("kind") : SCENARIO.index("[noise]")]
    python = 'kind = "python"\nfunction = "model.py:f"\naction_dim = 1\n'
    Path("cart.toml").write_text(SCENARIO.replace(linear, python))
    Path("log.csv").write_text(changed(41, p=2.5))
    assert "row 43" in refusal("replay", "cart.toml", "log.csv", "--allow-python")


def test_replay_looks_ahead_to_rest():
    limits = 'horizon = "AUTO"\nbackup = "auto"\naction_low = [-2]\naction_high = [2]'
    Path("cart.toml").write_text(SCENARIO.replace("horizon = 3", limits))
    run, _ = replay(changed(0))
    assert run.status == 0 and "looking ahead to rest under a derived backup" in run.out
    fast = table({"p": [2.0, 2.0], "v": [0.0, 3.0], "a": [0.0, 0.0], "episode": [0, 1]})
    for flags, verdicts in [([], ["true", "false"]), (["--horizon", 2], ["true", "true"])]:
        assert [row["certified"] for row in replay(fast, *flags)[1]] == verdicts
    Path("cart.toml").write_text(SCENARIO.replace("horizon = 3", "episode_risk = 0.01"))
    assert "a shield keeps" in refusal("replay", "cart.toml", "log.csv")


def test_heading_that_wraps():
    heading = np.cumsum(0.3 + np.random.default_rng(0).normal(0, 0.01, 300))
    plant = 'state_names = ["yaw"]\n[dynamics]\nkind = "linear"\nA = [[1]]\noffset = [0.3]\n'
    Path("cart.toml").write_text(plant)
    Path("clean.csv").write_text(table({"yaw": heading}))
    Path("log.csv").write_text(table({"yaw": (heading + math.pi) % math.tau - math.pi}))
    clean, warnings = radius("clean.csv")
    assert "angles" not in warnings and "angles = [0]" in radius("log.csv")[1]
    assert "angles" not in radius("log.csv", "--angles", "none")[1]
    assert radius("log.csv", "--angles", "yaw")[0] == pytest.approx(clean)
    assert "--angles must list" in refusal("fit-noise", "cart.toml", "log.csv", "--angles", "x")
    Path("cart.toml").write_text("angles = [0]\n" + plant)
    found, warnings = radius("log.csv")
    assert found == pytest.approx(clean) and "angles" not in warnings


@pytest.mark.parametrize("flags", [[], ["--bound", "0.06,0.06"]])
def test_shaped_ball_can_be_pasted(flags):
    Path("log.csv").write_text(table(RUN.columns))
    fit = wassprop("fit-noise", "cart.toml", "log.csv", "--shaped", *flags)
    start, end = SCENARIO.index("[noise]"), SCENARIO.index("[monitor]")
    Path("cart.toml").write_text(SCENARIO[:start] + fit.out + SCENARIO[end:])
    system = wp.load_scenario("cart.toml").system
    assert system.noise.shape is not None and system.estimated == (not flags)
    assert "one for each" in refusal("fit-noise", "cart.toml", "log.csv", "--shaped", "--bound", 1)
