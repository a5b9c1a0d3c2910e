"""What release 0.1.0 wrote still opens, and what it offered still exists.

That release wrote every file in the fixture's folder but the scenario. Never write them again.
"""

import csv
import functools
import inspect
import json
import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from typer.main import get_command

import wassprop_gym as wp
from tests.command_line import wassprop
from wassprop_gym.cli import app
from wassprop_gym.files.problem_table import describe_problem
from wassprop_gym.files.tables import spell

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_0_1_0"
SURFACE = json.loads((FOLDER / "surface.json").read_text())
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


def test_a_log_replays_with_bounds_no_looser(tmp_path):
    """After a missed measurement the release looked ahead with fixed actions, and not with the
    policy that runs. So `cart_restarted.csv` has its replay with a new episode after each one.
    """
    outputs = ["--output", tmp_path / "now.csv", "--plot", tmp_path / "now.svg"]
    assert wassprop("replay", FOLDER / "cart.toml", FOLDER / "cart.csv", *outputs).status == 0
    tables = FOLDER / "cart_replayed.csv", FOLDER / "cart_restarted.csv", tmp_path / "now.csv"
    for then, restarted, now in zip(*map(rows_of, tables), strict=True):
        assert then.keys() <= now.keys()
        for key in ("episode", "step", "measured", "violated", "certified", "assumptions_hold"):
            assert now[key] == then[key]
        assert float(now["risk"]) <= 1.001 * float(restarted["risk"])
        for key in ("step_risk", "radius"):
            assert float(now[key]) <= 1.001 * float(then[key])


def test_an_unfinished_sweep_resumes(tmp_path):
    journal = Path(shutil.copy(FOLDER / "cart_sweep.csv.journal", tmp_path))
    before, table = journal.read_text(), tmp_path / "cart_sweep.csv"
    flags = ["sweep", FOLDER / "cart.toml", "--vary", "p=0,1,2.9,4", "--table", table]
    assert "(2 taken from the journal)" in wassprop(*flags, "--workers", 1).out
    assert journal.read_text().startswith(before)
    kept = [json.loads(line)["risk"] for line in before.splitlines()[1:]]
    assert [float(row["risk"]) for row in rows_of(table)[:2]] == kept
    assert "(4 taken from the journal)" in wassprop(*flags).out


def has_member(owner, name):
    """Some members are set by the constructor, and show in a class only as annotations."""
    kinds = getattr(owner, "__mro__", ())
    return hasattr(owner, name) or any(name in inspect.get_annotations(kind) for kind in kinds)


def takes(function, released):
    """Tell whether every call that fitted the released parameters still fits."""
    signature = inspect.signature(function)
    now = [name for name in signature.parameters if name != "self"]
    places = [name for name in released if not name.startswith("*")]
    keywords = [name[1:] for name in released if name.startswith("*") and name[1] != "*"]
    open_ended = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    return now[: len(places)] == places and (open_ended or set(keywords) <= set(now))


def test_every_name_and_argument_exists():
    missing = []
    for path, parameters in SURFACE["names"].items():
        *owners, name = path.split(".")
        owner = functools.reduce(getattr, owners, wp)
        if not has_member(owner, name) or (
            parameters and not takes(getattr(owner, name), parameters)
        ):
            missing.append(path)
    assert missing == []


def test_every_flag_info_key_and_environment_exists():
    commands = get_command(app).commands
    for name, flags in SURFACE["flags"].items():
        assert set(flags) <= {flag for each in commands[name].params for flag in each.opts}
    assert set(SURFACE["environments"]) <= gym.registry.keys()
    _, info = wp.envs.shield(gym.make("wassprop/Navigation-v0")).reset(seed=0)
    assert set(SURFACE["info"]) <= info["safety"].keys()
