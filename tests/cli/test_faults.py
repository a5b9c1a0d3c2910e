"""What the commands find, and say, of a machine that has changed or is modelled coarsely."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.command_line import wassprop

TANK = """\
dynamics = {{ kind = "linear", A = [[{keeps}]], B = [[0.1]] }}
initial = {{ low = [-2], high = [2] }}
stay_in = {{ low = [-3], high = [3] }}
[sensor]
"""
NOISES = """\
noise = { mean = [0], covariance = 1e-6, radius = 1e-4 }
[noise]
mean = [0]
covariance = 1e-6
radius = 1e-4
"""


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(path, steps, leak=0.0, sensor=0.0, digits=2, seed=0):
    """A tank whose pump holds each setting for a while. The leak starts at step 100."""
    rng, level, lines = np.random.default_rng(seed), 0.0, ["x0,u0"]
    for step, pump in enumerate(np.repeat(rng.uniform(-1, 1, steps // 10), 10)):
        lines.append(f"{level + sensor * rng.normal():.6f},{pump:.{digits}f}")
        level = 0.9 * level + 0.1 * pump - leak * (step >= 100) + rng.normal(0, 1e-3)
    Path(path).write_text("\n".join(lines) + "\n")


def test_an_alarm_quotes_its_own_innovation_and_not_a_later_one():
    Path("s.toml").write_text(TANK.format(keeps=0.9) + NOISES)
    record("long.csv", 300, leak=0.02, sensor=1e-3, digits=15)
    said = wassprop("replay", "s.toml", "long.csv").out
    step = int(re.search(r"contradicted at step (\d+)", said)[1])
    rows = Path("long.csv").read_text().splitlines()[: step + 2]
    Path("short.csv").write_text("\n".join(rows) + "\n")
    shorter = wassprop("replay", "s.toml", "short.csv").out
    first, second = (re.search(r"last\s+was\s+(\[.*?\])", text)[1] for text in (said, shorter))
    assert 100 < step < 150 and first == second


@pytest.mark.parametrize(("keeps", "warned"), [(0.9, False), (0.85, True)])
def test_fit_noise_warns_of_equations_whose_error_would_hide_a_fault(keeps, warned):
    Path("s.toml").write_text(TANK.format(keeps=keeps))
    record("log.csv", 1500, sensor=1e-3, digits=15)
    result = wassprop("fit-noise", "s.toml", "log.csv")
    assert result.status == 0 and ("the dynamics miss x0" in result.err) == warned


def test_the_rounding_of_actions_counts_only_if_it_is_coarser_than_in_the_fit():
    record("fit.csv", 1500, digits=3)
    assert wassprop("learn", "--log", "fit.csv", "-o", "tank.json").status == 0
    Path("s.toml").write_text(
        'dynamics = { kind = "system", file = "tank.json" }\n'
        "stay_in = { low = [-3], high = [3] }\nmonitor = { horizon = 1 }\n"
    )

    def width(digits, *flags):
        record("log.csv", 200, digits=digits, seed=1)
        lines = Path("log.csv").read_text().splitlines()
        lines[50] = "," + lines[50].split(",")[1]  # so that this row's ball is a prediction
        Path("log.csv").write_text("\n".join(lines) + "\n")
        said = wassprop("replay", "s.toml", "log.csv", "--output", "b.csv", *flags).out
        assert "not contradicted" in said
        row = np.genfromtxt("b.csv", dtype=None, delimiter=",", names=True)[49]
        return row["mean_high_x0"] - row["mean_low_x0"]

    assert width(3) == pytest.approx(width(3, "--resolution", "0"), rel=0.01)
    assert width(2) > width(3) + 2 * 0.1 * 0.0049
