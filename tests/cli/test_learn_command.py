"""`wassprop learn`."""

from pathlib import Path

import numpy as np
import pytest

import wassprop_gym as wp
from tests.command_line import refusal, wassprop


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_log(rows=600, gain=1.0):
    rng, lines, p, v = np.random.default_rng(0), ["$p$,v,a"], 0.0, 0.0
    for a in (gain * rng.uniform(-1, 1, rows)).tolist():
        lines.append(f"{p!r},{v!r},{a!r}")
        p, v = p + 0.1 * v, 0.8 * v - 0.3 * p + 0.1 * a + rng.normal(0, 0.01)
    Path("run.csv").write_text("\n".join(lines))
    return "--log", "run.csv", "--states", "$p$,v", "--actions", "a"


def test_a_log_gives_a_system_a_report_and_a_picture():
    run = wassprop("learn", *write_log())
    system = wp.load_system("run-system.json")
    assert run.status == 0 and run.out == Path("run-system.txt").read_text() == f"{system.report}\n"
    assert system.estimated and system.report.names == ("$p$", "v")
    np.testing.assert_allclose(system([0.1, 0.1], [1.0]), [0.11, 0.15], atol=0.005)
    assert Path("run-system.png").read_bytes().startswith(b"\x89PNG")


def test_leaving_the_data_of_a_fit_is_not_covered_and_no_violation():
    wassprop("learn", *write_log())
    system, head = wp.load_system("run-system.json"), "$p$,v,a\n"
    model = 'action_names = ["a"]\n[dynamics]\nkind = "system"\nfile = "run-system.json"\n'
    limits = "[stay_in]\nlow = [-5]\nhigh = [5]\ndims = [0]\n[monitor]\nhorizon = 1\n"
    Path("s.toml").write_text(model + limits)
    rows = f"0,0,0.1\n{2 * system.high[0]},0,0.1\n0,0,3\n,4,0.1\n"
    flags = "--false-alarm", 0, "--resolution", 0

    def replay(text):
        Path("far.csv").write_text(head + text)
        run = wassprop("replay", "s.toml", "far.csv", *flags)
        table = np.genfromtxt("far-bounds.csv", dtype=None, delimiter=",", names=True)
        assert run.status == 1 and not (table["certified"] & ~table["covered"]).any()
        return " ".join(run.out.split()), table

    summary, table = replay(rows)
    assert table["covered"].tolist() == [True, False, False, False] and table["certified"][0]
    assert "3, first at step 1 - not covered: outside the data 3, first at step 1 viol" in summary
    summary, table = replay(rows + "6,0,0.1\n")
    assert table["violated"].tolist() == [False] * 4 + [True] and "does not hold" in summary


def learn_tank(hold, noise, high, horizon):
    rng, rows, level = np.random.default_rng(0), [], 5.0
    for pump in np.repeat(rng.uniform(4, 6, 1500 // hold), hold):
        rows.append((level, pump))
        level = 0.5 * level + 0.5 * pump + rng.normal(0, noise)
    np.savetxt("tank.csv", rows, delimiter=",", header="level,pump", comments="")
    wassprop("learn", "--log", "tank.csv", "--states", "level", "--actions", "pump")
    Path("s.toml").write_text(
        'action_names = ["pump"]\ndynamics = { kind = "system", file = "tank-system.json" }\n'
        f"stay_in = {{ low = [-inf], high = [{high}] }}\nmonitor.horizon = {horizon}"
    )
    return wp.load_scenario("s.toml")


def test_a_fit_that_never_saw_a_zero_action_can_pass_and_its_data_are_no_hazard():
    scenario = learn_tank(hold=1, noise=0.01, high=9, horizon=1)
    Path("calm.csv").write_text("level,pump\n" + "5,5\n" * 3)
    assert wassprop("replay", "s.toml", "calm.csv").status == 0

    options = {"false_alarm": 0, "actions": wp.Box([0], [6])}
    monitor = scenario.monitor(**options)
    assert not monitor.reset([5.0])["certified"] and "before the first step" in monitor.explain()
    for _ in range(2):
        report = monitor.step([5.0], [7.0])
        assert not (report["violated"] or report["certified"])
        assert "outside the fit's data, as x[0] is 7" in monitor.explain()
        assert monitor.step([5.0], [9.5])["violated"]
        monitor.set_reach_avoid(wp.ReachAvoid(stay_in=wp.Box([0], [8])))
    shield = wp.Shield(scenario.system, scenario.spec, horizon=1, **options)
    assert shield.reset([7.0])["violated"]


@pytest.mark.parametrize(("high", "own"), [(9, False), (5.8, True)])
def test_the_edge_of_the_data_is_told_from_the_users_limit(high, own):
    scenario, levels = learn_tank(hold=3, noise=0.05, high=high, horizon=10), [5.0, 5.75, 4.05, 3.0]
    rows = [
        f"{k},{x},{u}\n" for k, (x, u) in enumerate(zip(levels, [5, 5.98, 4.02, 5], strict=True))
    ]
    Path("log.csv").write_text("episode,level,pump\n" + "".join(rows))
    run = wassprop("replay", "s.toml", "log.csv", "--resolution", 0)
    table = np.genfromtxt("log-bounds.csv", dtype=None, delimiter=",", names=True)
    assert table["certified"].tolist() == [True, False, False, False] and run.status == 1
    assert table["covered"].tolist() == [True, own, False, False]
    said = " ".join(run.out.split())
    assert "not certified 3," in said and "outside the data 1," in said
    assert f"at the data's edge {2 - own}," in said and ("too risky 1," in said) == own
    assert "level heads for" in said and "x[0]" not in said
    assert ("Box(level <= 5.8)" in said) == own

    monitor = scenario.monitor()
    for row, pump in enumerate([5, 5.98, 4.02]):
        assert monitor.reset([levels[row]], action=[pump])["risk"] == table["risk"][row]
        assert ("logs that go there too" in monitor.explain()) == (not table["covered"][row])


def test_an_environment_with_its_own_state_limits_and_starts():
    Path("own.py").write_text(
        "import numpy as np\ndef read(o): return [np.arctan2(o[1], o[0]), o[2]]"
    )
    flags = ["--state", "own.py:read", "--limit", "0=-0.3:0.3", "--steps", 1000, "-o", "p.json"]
    run = wassprop("learn", "Pendulum-v1", *flags, "--options", '{"x_init": 0.1, "y_init": 0.1}')
    system = wp.load_system("p.json")
    assert run.status == 0 and 0.25 < system.high[0] <= 0.3
    assert system([0.2, 0], [1])[1] == pytest.approx(0.75 * np.sin(0.2) + 0.15, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give either an environment"),
        (["Pendulum-v1", "--log", "run.csv"], "give either an environment"),
        (["Nothing-v0"], "cannot make Nothing-v0"),
        (["Pendulum-v1", "--limit", "0.2"], "--limit must look like"),
        (["Pendulum-v1", "--limit", "7=0:1"], "below the state's dimension"),
        (["Pendulum-v1", "--options", "[1]"], "--options: must be an object"),
        (["Pendulum-v1", "--steps", "30"], "too few transitions"),
        (["Pendulum-v1", "--episode", "done"], "--episode needs --log"),
        (["Pendulum-v1", "-o", "a.png"], "three different names"),
        (["--log", "run.csv", "--seed", "1"], "--seed needs an environment"),
    ],
)
def test_bad_arguments(arguments, message):
    assert message in refusal("learn", *arguments)
    assert not list(Path().iterdir())


def test_bad_logs():
    assert "run.csv: too few transitions" in refusal("learn", *write_log(30))
    assert "is constant" in refusal("learn", *write_log(gain=0.0))
    assert "would replace the log" in refusal("learn", *write_log(), "--report", "run.csv")
