"""`replay`, `fit-noise` and `learn --log` on logs of readings, and with delayed actions."""

from pathlib import Path

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.hidden_plants import PLANTS
from tests.command_line import refusal, wassprop

PLANT = """\
state_names = ["place", "speed"]
action_names = ["push"]
dynamics = { kind = "linear", A = [[1, 0.1], [-0.1, 0.9]], B = [[0], [0.1]], delay = 3 }
stay_in = { low = [-3], high = [3], dims = [0] }
monitor = { horizon = 3 }
"""
NOISE = "noise = { mean = [0, 0], covariance = 4e-6, radius = 2e-4 }\n"
SENSOR = """\
sensor.h = { kind = "linear", A = [[1, 0]] }
sensor.noise = { mean = [0], covariance = 1e-4, radius = 1e-3 }
initial = { low = [-0.01, -0.01], high = [0.01, 0.01] }
"""
DOMAIN = "domain = { low = [-4, -4], high = [4, 4] }\n"
SENSED = PLANTS["position alone, late"]
EXACT = SENSED._replace(sensor=[0, 0])


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_log(plant, steps=400, seed=0, lost=slice(0), first=0, digits=17):
    """Write the rows from `first` on, but for those `lost`. Return the true states."""
    states, readings, actions = plant.run(steps, seed)
    table = np.delete(np.c_[np.arange(steps + 1), readings, actions], lost, axis=0)[first:]
    names = ["time", *["place", "speed"][: len(plant.sensor)], "push"]
    spelling = ["%d", *["%.17g"] * len(plant.sensor), f"%.{digits}g"]
    np.savetxt("log.csv", table, spelling, ",", header=",".join(names), comments="")
    return np.delete(states, lost, axis=0)[first:]


def replay(scenario):
    Path("s.toml").write_text(scenario)
    run = wassprop("replay", "s.toml", "log.csv")
    assert run.status < 2, run.err
    return run, np.genfromtxt("log-bounds.csv", dtype=None, delimiter=",", names=True)


def test_replay_of_readings_is_a_monitor_and_follows_the_true_state():
    states = write_log(SENSED)
    run, table = replay(PLANT + NOISE + SENSOR)
    assert run.status == 0
    assert np.sqrt(np.mean((table["mean_speed"] - states[:, 1]) ** 2)) < table["radius"][-1] < 0.1
    scenario, (_, readings, actions) = wp.load_scenario("s.toml"), SENSED.run(400, 0)
    monitor = wp.Monitor(scenario.system, scenario.spec, initial=scenario.initial, horizon=3)
    reports = [monitor.reset(readings[0]), *map(monitor.step, actions, readings[1:])]
    np.testing.assert_allclose(table["risk"], [each["risk"] for each in reports], rtol=1e-6)
    np.testing.assert_allclose(table["mean_speed"], [each["mean"][1] for each in reports])


def test_a_wrong_model_behind_a_sensor_raises_the_alarm():
    write_log(SENSED._replace(B=[[0], [0.2]]))
    run, _ = replay(PLANT + NOISE + SENSOR)
    assert run.status == 1 and "innovations" in run.out


@pytest.mark.parametrize("plant", [EXACT, SENSED])
def test_rounded_actions_are_no_cause_for_alarm(plant):
    write_log(plant._replace(noise=[2e-8] * 2, sensor=np.multiply(plant.sensor, 1e-5)), digits=4)
    quiet = NOISE.replace("4e-6, radius = 2e-4", "4e-16, radius = 2e-9")
    quiet += SENSOR.replace("1e-4, radius = 1e-3", "1e-14, radius = 1e-8") * (plant is SENSED)
    run, _ = replay(PLANT + quiet)
    assert run.status == 0


@pytest.mark.parametrize(("plant", "tables"), [(EXACT, ""), (SENSED, SENSOR + DOMAIN)])
def test_after_a_gap_the_monitor_waits_until_the_delayed_actions_are_known(plant, tables):
    states = write_log(plant, lost=slice(200, 230))
    _, table = replay(PLANT + NOISE + tables)
    assert table["gap"][200:203].all() and table["gap"].sum() <= (23 if plant is SENSED else 3)
    assert table["assumptions_hold"].all() and table["certified"][-100:].all()
    misses = np.abs(table["mean_speed"] - states[:, 1])
    assert (misses <= 4 * table["radius"] + 1e-12)[~table["gap"]].all()


def test_with_no_domain_a_gap_ends_the_estimate():
    write_log(SENSED, lost=slice(200, 230))
    run, table = replay(PLANT + NOISE + SENSOR)
    assert table["certified"][:200].all() and not table["covered"][200:].any()
    assert table["assumptions_hold"].all() and run.status == 1
    first = run.out.splitlines()[0]
    assert "171 of 371 row(s) were not checked" in first and "[domain]" in first


@pytest.mark.parametrize("whole", [True, False])
def test_the_readings_or_stay_in_let_an_estimate_start_again(whole):
    plant = SENSED._replace(sensor=SENSED.sensor * 2) if whole else SENSED
    states = write_log(plant, lost=slice(200, 230))
    lines = Path("log.csv").read_text().splitlines()
    for at in (204, 205):  # the first rows at which the delayed actions are known
        time, _, rest = lines[at].split(",", 2)
        lines[at] = f"{time},,{rest}"
    Path("log.csv").write_text("\n".join(lines))
    scenario = PLANT + NOISE + SENSOR
    if whole:
        scenario = scenario.replace("[[1, 0]] }", "[[1, 0], [0, 1]] }")
        scenario = scenario.replace("mean = [0],", "mean = [0, 0],")
    else:
        scenario = scenario.replace("[-3], high = [3], dims = [0]", "[-3, -4], high = [3, 4]")
    run, table = replay(scenario)
    assert run.status == 0 or not whole  # a hidden speed takes a while to settle
    assert table["gap"][200:205].all() and table["certified"][230:].all()
    misses = np.abs(table["mean_speed"] - states[:, 1])
    assert (misses <= 4 * table["radius"])[~table["gap"]].all()


@pytest.mark.parametrize("deviation", [0, 0.01])
def test_fit_noise_says_first_when_the_readings_are_noisy(deviation):
    write_log(SENSED._replace(sensor=[deviation] * 2), 1000)
    Path("s.toml").write_text(PLANT)
    first = wassprop("fit-noise", "s.toml", "log.csv", "--components", 1).err.splitlines()[0]
    assert ("empty [sensor] table" in first and "[initial]" in first) == bool(deviation)


def test_a_policy_takes_the_reading():
    write_log(SENSED)
    calm, wild = (f'policy = {{ kind = "linear", A = [[{gain}]] }}\n' for gain in (-0.1, 1000))
    scenario = PLANT.replace("horizon = 3", "horizon = 8") + NOISE + SENSOR
    runs = replay(scenario + calm)[0], replay(scenario + wild)[0]
    assert [run.status for run in runs] == [0, 1]
    assert "as a fixed plan" in " ".join(runs[0].out.split())


def test_fit_noise_pairs_each_step_with_the_action_that_took_effect():
    write_log(EXACT, 1000)
    Path("s.toml").write_text(PLANT)
    fit = wassprop("fit-noise", "s.toml", "log.csv", "--components", 1)
    assert replay(PLANT + fit.out)[0].status == 0
    variances = np.diagonal(wp.load_scenario("s.toml").system.noise.center.covariance)
    np.testing.assert_allclose(variances, 4e-6, rtol=0.2)


def test_fit_noise_finds_both_noises_behind_a_sensor_that_reads_the_second_coordinate():
    write_log(SENSED, 5000)
    swapped = """\
state_names = ["speed", "place"]
action_names = ["push"]
dynamics = { kind = "linear", A = [[0.9, -0.1], [0.1, 1]], B = [[0.1], [0]], delay = 3 }
initial = { low = [0, 0], high = [0, 0] }
stay_in = { low = [-3], high = [3], dims = [1] }
[sensor]
h = { kind = "linear", A = [[0, 1]] }
"""
    Path("s.toml").write_text(swapped)
    assert "[sensor.noise] is missing" in refusal("replay", "s.toml", "log.csv")
    assert "leave out" in refusal("fit-noise", "s.toml", "log.csv", "--bound", 1)
    tables = wassprop("fit-noise", "s.toml", "log.csv").out
    write_log(SENSED, seed=1)
    assert replay(swapped + tables)[0].status == 0
    system = wp.load_scenario("s.toml").system
    assert system.sensor.noise.center.covariance[0, 0] == pytest.approx(1e-4, rel=0.1)
    assert system.noise.center.covariance[1, 1] == pytest.approx(4e-6, rel=0.5)
    Path("s.toml").write_text(swapped.replace("[[0, 1]]", "[[1, 1]]"))
    assert "one coordinate" in refusal("fit-noise", "s.toml", "log.csv", "--states", "place")


@pytest.mark.parametrize("plant", [EXACT, SENSED])
def test_a_learned_system_monitors_another_log_that_finds_the_machine_running(plant):
    write_log(plant, 5000)
    columns = ["--states", ",".join(["place", "speed"][: len(plant.sensor)]), "--actions", "push"]
    learned = wassprop("learn", "--log", "log.csv", *columns, "-o", "fit.json")
    assert "takes effect 3 step(s) after" in " ".join(learned.out.split())
    states = write_log(plant, seed=1, first=50)
    _, table = replay(
        'action_names = ["push"]\ndynamics = { kind = "system", file = "fit.json" }\n'
        "stay_in = { low = [-0.5], high = [3], dims = [0] }\nmonitor.horizon = 3"
    )
    assert table["assumptions_hold"].all() and table["certified"].mean() > 0.6
    ahead = np.lib.stride_tricks.sliding_window_view(states[1:, 0], 3).min(axis=1)
    assert (ahead < -0.5).any() and not table["certified"][: len(ahead)][ahead < -0.5].any()
