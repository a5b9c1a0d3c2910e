"""What release 0.1.0 wrote still opens.

That release wrote every file in the fixture's folder but the scenario. Never write them again.
"""

import csv
import json
from pathlib import Path

import pytest

import wassprop_gym as wp
from tests.command_line import wassprop
from wassprop_gym.files.problem_table import describe_problem
from wassprop_gym.files.tables import spell

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_0_1_0"
CERTIFICATES = ["cart", "continued", "grid", "jumps", "quantized", "smooth", "unproved"]


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("name", CERTIFICATES)
def test_a_certificate_opens_whole_and_verifies(name):
    written = json.loads((FOLDER / f"{name}.json").read_text())
    result = wp.verify_certificate(FOLDER / f"{name}.json")
    assert result.unsupported == () and result.holds >= written["claims"]["holds"]
    assert spell(describe_problem(result.stored.problem)) == written["inputs"]
    assert result.estimated == result.stored.noise_estimated == written["noise_estimated"]


def test_a_scenario_means_the_same():
    inputs = json.loads((FOLDER / "cart.json").read_text())["inputs"]
    assert spell(describe_problem(wp.load_scenario(FOLDER / "cart.toml").problem())) == inputs


def test_a_log_opens_whole(tmp_path):
    outputs = ["--output", tmp_path / "now.csv", "--plot", tmp_path / "now.svg"]
    assert wassprop("replay", FOLDER / "cart.toml", FOLDER / "cart.csv", *outputs).status == 0
    tables = FOLDER / "cart_replayed.csv", tmp_path / "now.csv"
    for then, now in zip(*map(rows_of, tables), strict=True):
        for key in ("episode", "step", "measured", "violated", "certified", "assumptions_hold"):
            assert now[key] == then[key]
