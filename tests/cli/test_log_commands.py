"""`wassprop fit-noise` and `wassprop replay`, from a log to a pasted ball to bounds."""

import csv
import os
import re
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.coloured_noise import residuals
from tests.command_line import refusal, wassprop
from wassprop_gym.files.scenario import load_scenario
from wassprop_gym.logs.layout import BLOCK_ROWS, Layout
from wassprop_gym.logs.log import Log
from wassprop_gym.logs.transitions import read_transitions
from wassprop_gym.plots.timeline import Timeline

PLANT = """\
state_names = ["height", "speed"]
action_names = ["thrust"]

[dynamics]
kind = "linear"
A = [[0.8, 0.1], [0.0, 0.7]]
B = [[0.0], [0.1]]

[monitor]
horizon = 3

[stay_in]
low = [-1, -1]
high = [1, 1]
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_plant(deviation=0.01):
    noise = f"[noise]\nmean = [0, 0]\ncovariance = {deviation**2}\nradius = {deviation / 10}\n"
    Path("plant.toml").write_text(PLANT + noise)


def write_log(noise, length=100, spelling="{}", labels=str):
    """Simulate the plant under random thrust, in episodes of `length` rows."""
    rng, lines = np.random.default_rng(0), ["episode,height,speed,thrust"]
    for index, kick in enumerate(noise):
        if index % length == 0:
            state = rng.uniform(-0.3, 0.3, 2)
        thrust = rng.uniform(-1, 1)
        lines.append(",".join([labels(index // length), *map(spelling.format, [*state, thrust])]))
        state = np.array([0.8 * state[0] + 0.1 * state[1], 0.7 * state[1] + 0.1 * thrust]) + kick
    Path("log.csv").write_text("\n".join(lines))


def normal(rows, deviation=0.01):
    return np.random.default_rng(1).normal(0, deviation, (rows, 2))


def bounds(path="log-bounds.csv"):
    with open(path, newline="") as stream:
        return list(csv.DictReader(stream))


def test_printed_block_can_be_pasted_and_the_log_then_holds():
    Path("plant.toml").write_text(PLANT.rstrip())
    noise = normal(600, 0.002) + 0.01 * np.sign(normal(600)[::-1, :1])
    write_log(noise)
    fit = wassprop("fit-noise", "plant.toml", "log.csv")
    assert (fit.status, "warning" in fit.err) == (0, False)
    assert "is an estimate" in fit.out
    assert Path("log-fit.png").read_bytes().startswith(b"\x89PNG")

    Path("plant.toml").write_text(PLANT.rstrip() + fit.out)
    pasted, expected = (
        load_scenario("plant.toml"),
        wp.fit_noise(np.delete(noise, np.s_[99::100], 0)),
    )
    assert pasted.noise_estimated
    assert expected.radius <= pasted.system.noise.radius <= 1.002 * expected.radius
    np.testing.assert_allclose(pasted.system.noise.center.means, expected.center.means, atol=1e-9)

    replay = wassprop("replay", "plant.toml", "log.csv")
    assert replay.status == 0
    assert "estimate" in replay.out
    assert [row["estimated"] for row in bounds()] == ["true"] * 600


def test_bound_gives_a_guarantee_or_names_the_row_against_it():
    write_plant()
    noise = np.random.default_rng(0).uniform(-0.01, 0.01, (200, 2))
    write_log(noise)
    fit = wassprop("fit-noise", "plant.toml", "log.csv", "--bound", 0.015, "--plot", "fit.svg")
    assert "guaranteed" in fit.out
    assert tomllib.loads(fit.out)["noise"]["estimated"] is False
    noise[40] = 0.1
    write_log(noise)
    assert "from row 42" in refusal("fit-noise", "plant.toml", "log.csv", "--bound", 0.015)


@pytest.mark.parametrize("name", ["memory 0.99", "differenced"])
def test_coloured_residuals_get_an_error_that_replay_takes_as_printed(name):
    Path("plant.toml").write_text(PLANT)
    write_log(0.005 * residuals(name, 2000, 2, 0)[0], length=2000)
    fit = wassprop("fit-noise", "plant.toml", "log.csv", "--components", 1)
    assert "coloured" in fit.out
    Path("plant.toml").write_text(PLANT + fit.out)
    stated = tomllib.loads(fit.out)["noise"]["error"]
    assert load_scenario("plant.toml").system.max_error().tolist() == stated
    write_log(0.005 * residuals(name, 2000, 2, 1)[0], length=2000)
    assert wassprop("replay", "plant.toml", "log.csv").status == 0


def test_wrong_model_is_pointed_out():
    write_log(normal(300))
    Path("plant.toml").write_text(PLANT.replace("[0.1]]", "[0.05]]"))
    assert "the state and action explain" in wassprop("fit-noise", "plant.toml", "log.csv").err


def test_transitions_cross_blocks_and_bound_their_rounding():
    write_plant()
    noise = normal(BLOCK_ROWS + 50)
    write_log(noise, length=len(noise), spelling="{:.2f}")
    log = Log("log.csv", Layout(("height", "speed"), ("thrust",)))
    steps = read_transitions(log, load_scenario("plant.toml").system)
    errors = np.abs(steps.residuals - noise[:-1])
    assert (errors <= steps.errors).all()
    assert errors.max() > 0.8 * np.median(steps.errors)


def test_replay_of_a_recording_repeats_the_live_monitor():
    scenario = load_scenario("navigation")
    env = gym.make("wassprop_gym.envs:wassprop/Navigation-v0", max_episode_steps=40)
    rng, live = np.random.default_rng(0), []
    env = wp.SafetyMonitor(
        env,
        scenario.system,
        scenario.spec,
        state=lambda observation: None if len(live) % 7 == 3 else observation,
        record="log.csv",
    )
    for seed in range(3):
        live.append(env.reset(seed=seed)[1]["safety"])
        done = False
        while not done:
            *_, terminated, truncated, info = env.step(rng.uniform(-1, 1, 2).astype(np.float32))
            live.append(info["safety"])
            done = terminated or truncated
    env.close()
    wassprop("replay", "navigation", "log.csv")
    rows = bounds()
    for key in ("risk", "step_risk", "risk_spent", "radius"):
        assert [float(row[key]) for row in rows] == [info[key] for info in live]
    assert [float(row["mean_high_x1"]) for row in rows] == [info["mean_high"][1] for info in live]
    assert [row["measured"] == "false" for row in rows] == [k % 7 == 3 for k in range(len(rows))]


def test_log_of_the_first_release_still_reads():
    """The fixture is never regenerated: it stands for the logs that users have recorded."""
    stored = Path(__file__).parents[1] / "fixtures" / "recorded_log_v1.csv"
    assert wassprop("replay", "navigation", stored, "--output", "bounds.csv").status == 0
    rows = bounds("bounds.csv")
    assert [(row["episode"], int(row["step"])) for row in rows] == [
        (episode, step) for episode in "01" for step in range(13)
    ]
    assert [at for at, row in enumerate(rows) if row["measured"] == "false"] == [3, 10, 17, 24]
    table = np.genfromtxt(stored, delimiter=",", skip_header=1)
    for row, state in zip(rows, table[:, 1:5], strict=True):
        if row["measured"] == "true":
            assert [float(row[f"mean_x{i}"]) for i in range(4)] == state.tolist()


def test_look_ahead_follows_the_scenarios_policy():
    def risks(extra):
        write_plant()
        Path("plant.toml").write_text(Path("plant.toml").read_text() + extra)
        wassprop("replay", "plant.toml", "log.csv", "--horizon", 10)
        return [float(row["risk"]) for row in bounds()]

    write_log(normal(10))
    assert max(risks('[method]\ncomponents = "none"\n')) < 0.01
    assert min(risks('[policy]\nkind = "linear"\nA = [[0, 0]]\noffset = [9]\n')) == 1


def test_violation_and_alarm_give_status_one_and_are_located():
    write_plant()
    noise = normal(300)
    noise[150:] *= 3
    noise[280, 0] = 2
    write_log(noise)
    replay = wassprop("replay", "plant.toml", "log.csv")
    assert replay.status == 1
    assert "does not hold" in replay.out
    assert "first at step 81 of episode 2" in replay.out
    assert re.search(r"contradicted at step [56]\d of episode 1", replay.out)
    assert "reset_assumptions" not in replay.out
    assert {row["certified"] for row in bounds()[:150]} == {"true"}
    assert {row["certified"] for row in bounds()[170:]} == {"false"}


@pytest.mark.parametrize("spelling", ["{:.2f}", "{:.3g}", "{:.6f}"])
def test_rounding_raises_no_alarm(spelling):
    write_plant(deviation=1e-8)
    write_log(normal(300, 1e-8), spelling=spelling)
    assert wassprop("replay", "plant.toml", "log.csv").status == 0
    assert "contradicted at" in wassprop("replay", "plant.toml", "log.csv", "--resolution", 0).out


@pytest.mark.parametrize(("spelling", "deviation"), [("{:.4f}", 0.02), ("{:.2f}", 0.03)])
def test_rounding_does_not_hide_wrong_noise(spelling, deviation):
    write_plant()
    write_log(normal(300, deviation), spelling=spelling)
    assert "contradicted at" in wassprop("replay", "plant.toml", "log.csv").out


def test_rounded_actions_alone_raise_no_alarm():
    write_plant(deviation=1e-8)
    write_log(normal(200, 1e-8))
    header, *lines = Path("log.csv").read_text().splitlines()
    cut = [f"{start},{float(end):.4f}" for start, end in (line.rsplit(",", 1) for line in lines)]
    Path("log.csv").write_text("\n".join([header, *cut]))
    assert wassprop("replay", "plant.toml", "log.csv").status == 0


def test_sentinel_value_is_a_violation_and_is_not_fitted():
    write_plant()
    Path("log.csv").write_text("height,speed,thrust\n" + "0,0,0\n" * 30 + "1.7e308,-1.7e308,0\n")
    assert wassprop("replay", "plant.toml", "log.csv").status == 1
    assert bounds()[-1]["violated"] == "true"
    assert "row 31: the step from this row" in refusal("fit-noise", "plant.toml", "log.csv")


def test_copied_text_stays_text():
    write_plant()
    labels = ["=1+1", "@SUM(A1)", "-2+3", "+x", "\x1b[2J$^$", "a;=1+1"]
    write_log(normal(12), length=2, labels=labels.__getitem__)
    replay = wassprop("replay", "plant.toml", "log.csv", "--max-risk", 0)
    copied = [row["episode"] for row in bounds()[::2]]
    assert copied[:5] == ["'=1+1", "'@SUM(A1)", "'-2+3", "'+x", r"\x1b[2J$^$"]
    assert ";=" not in copied[5]
    assert "\x1b" not in replay.out


def test_inputs_and_earlier_results_are_never_lost():
    write_plant()
    write_log(normal(30))
    before = Path("log.csv").read_text()
    os.link("log.csv", "same.png")
    for arguments in [
        ("replay", "--output", "./log.csv"),
        ("replay", "--output", "plant.toml"),
        ("replay", "--output", "both.png", "--plot", "both.png"),
        ("fit-noise", "--plot", "same.png"),
    ]:
        assert "would replace" in refusal(arguments[0], "plant.toml", "log.csv", *arguments[1:])
    assert Path("log.csv").read_text() == before
    Path("log-bounds.csv").write_text("earlier")
    Path("log.csv").write_text(before + "\n0,1,x,1")
    assert "row 32, column 'speed'" in refusal("replay", "plant.toml", "log.csv")
    assert Path("log-bounds.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("replay", "absent.csv"), "absent.csv: No such file"),
        (("replay", "empty"), "holds no log"),
        (("replay", "log.csv", "--states", "height"), "--states must list 2 columns"),
        (("replay", "log.csv", "--plot", "plot.gif"), ".png or .svg"),
        (("replay", "log.csv", "--horizon", 0), "horizon"),
        (("replay", "log.csv", "--horizon", 10**9), "horizon"),
        (("replay", "log.csv", "--resolution", "fine"), "--resolution must be numbers"),
        (("fit-noise", "log.csv"), "at least 20 rows"),
        (("fit-noise", "log.csv", "--components", "many"), "--components must be"),
    ],
)
def test_bad_arguments_get_one_line(arguments, message):
    write_plant()
    write_log(normal(10))
    Path("empty").mkdir()
    assert message in refusal(arguments[0], "plant.toml", *arguments[1:])


def test_timeline_keeps_a_single_peak_among_many_rows():
    timeline, quiet = Timeline(100_000, 1), np.zeros(10_000, dtype=bool)
    for block in range(10):
        peak = np.arange(10_000) == (1234 if block == 6 else -1)
        fields = {"risk": 1e-4 + 0.5 * peak, "radius": 0.0 * peak, "violated": peak}
        fields |= {"mean_low": 0.0 * peak[:, None], "mean_high": 7.0 * peak[:, None]}
        fields["mean"] = fields["mean_high"] / 2
        timeline.add(fields | {"certified": ~peak, "assumptions_hold": ~quiet}, quiet, quiet)
    state, risk, *_ = timeline.plot(["$^$"], ["x"], 0.01).axes
    for axes, top in [(state, 7.0), (risk, 0.5001)]:
        corners = axes.collections[0].get_paths()[0].vertices
        assert len(corners) < 5000
        assert corners[corners[:, 1].argmax()] == pytest.approx([61_235, top], rel=2e-3)


def test_replay_says_where_a_scenario_limits_its_actions():
    Path("model.py").write_text("import numpy as np\nf = lambda x, u: 0.5 * x + u * np.sin(x)\n")
    write_plant()
    write_log(normal(30))
    python = 'kind = "python"\nfunction = "model.py:f"\naction_dim = 1\n'
    text = re.sub(r"kind = .*\nA = .*\nB = .*\n", python, Path("plant.toml").read_text())
    Path("plant.toml").write_text(text)
    command = ("replay", "plant.toml", "log.csv", "--allow-python")
    assert wassprop(*command).status < 2 and len(bounds()) == 30  # with the log's own range
    Path("plant.toml").write_text(text + '[policy]\nkind = "linear"\nA = [[0, -1]]\n')
    assert "action_low and action_high under [monitor]" in refusal(*command)[:80]
    limits = "[monitor]\naction_low = [-1]\naction_high = [1]"
    Path("plant.toml").write_text(text.replace("[monitor]", limits))
    wassprop(*command)
    assert len(bounds()) == 30
