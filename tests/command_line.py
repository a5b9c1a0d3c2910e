"""Run `wassprop` in this process, and a small scenario to run it on."""

from typing import NamedTuple

from typer.testing import CliRunner

from wassprop_gym.cli import app

# A contraction that passes between two obstacles and ends in the target.
SCENARIO = """\
steps = 6
max_risk = 0.05

[dynamics]
kind = "linear"
A = [[0.5, 0.0], [0.0, 0.5]]

[initial]
mean = [2.0, 0.0]
covariance = 0.001
radius = 0.01

[noise]
mean = [0.0, 0.0]
covariance = [0.0001, 0.0004]
radius = 0.005

[[avoid]]
center = [1.0, 1.0]
radius = 0.5

[[avoid]]
low = [-inf, -inf]
high = [inf, -1.0]

[[reach]]
low = [-0.5, -0.5]
high = [0.5, 0.5]
"""


class Run(NamedTuple):
    status: int
    out: str
    err: str


def wassprop(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return Run(result.exit_code, result.stdout, result.stderr)


def refusal(*arguments):
    """Return the message of a command that must end with status 2 and one line."""
    run = wassprop(*arguments)
    assert run.status == 2, run
    assert run.err.startswith("error: ") and run.err.count("\n") == 1, run
    return run.err


def write_scenario(folder, *replacements, text=SCENARIO):
    """Write the scenario, with each pair of `(old, new)` replaced once."""
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    path = folder / "scenario.toml"
    path.write_text(text, encoding="utf-8")
    return path
