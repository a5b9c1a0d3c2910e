"""The demo and the examples run, at a small size, and show what they promise."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from wassprop_gym.cli import app

EXAMPLES = Path(__file__).parents[2] / "examples"


def run_example(name, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.parametrize(("missing", "tasks"), [("pygame", 3), ("gymnasium_robotics", 2)])
def test_the_demo_compares_and_draws_with_what_is_installed(missing, tasks, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(app, ["demo", "--episodes", "2"])
    assert result.exit_code == 0, result.output
    assert len(re.findall(r"monitor only +[12] of 2", result.output)) == tasks
    assert len(re.findall(r"with the shield +0 of 2 .* 0% +2 of 2\n", result.output)) == tasks
    assert ("pip install gymnasium-robotics" in result.output) == (tasks == 2)
    with Image.open("wassprop-demo.png") as picture:
        colors = {color for _, color in picture.convert("RGB").getcolors(1 << 20)}
    assert {(0, 114, 178), (230, 159, 0)} <= colors


def test_the_demo_refuses_a_bad_picture_name_before_it_runs(tmp_path):
    result = CliRunner().invoke(app, ["demo", "--plot", str(tmp_path / "demo.gif")])
    assert (result.exit_code, result.output.count("\n")) == (2, 1)
    assert ".png or .svg" in result.output


def test_the_heater_keeps_a_misers_room_just_warm_enough(monkeypatch, capsys):
    output = run_example("own_environment.py", [], monkeypatch, capsys)
    temperatures = [float(text) for text in re.findall(r"room ([\d.]+),", output)]
    assert len(temperatures) == output.count("the promise holds") == 5
    assert 18 < min(temperatures) <= max(temperatures) < 19.5


def test_the_shielded_controller_outlasts_the_bare_one(monkeypatch, capsys):
    output = run_example("shielded_controller.py", ["--steps", "100"], monkeypatch, capsys)
    bare, shielded = map(int, re.findall(r"lasted (\d+)", output))
    assert bare < shielded == 100
    assert output.endswith("promise kept: True\n")


def test_the_shielded_controller_records_a_video(tmp_path, monkeypatch, capsys):
    arguments = ["--steps", "5", "--video", str(tmp_path / "videos")]
    run_example("shielded_controller.py", arguments, monkeypatch, capsys)
    assert next((tmp_path / "videos").glob("*.mp4")).stat().st_size > 1000


def test_ppo_trains_without_a_violation(monkeypatch, capsys):
    output = run_example("shielded_ppo.py", ["--steps", "320"], monkeypatch, capsys)
    assert "\n0 violations in 1 training episodes" in output
    assert "ep_risk_spent" in output


def test_the_ball_keeps_off_the_walls_of_the_maze(monkeypatch, capsys):
    output = run_example("point_maze.py", ["--episodes", "5"], monkeypatch, capsys)
    bare, shielded = ([*map(int, re.findall(r"\d+", line))] for line in output.splitlines()[-2:])
    assert bare[1] > 0 == shielded[1]
    assert shielded[2] == shielded[3] >= bare[2] > 0


@pytest.mark.parametrize("flags", [[], ["--steering"]])
def test_the_car_hits_no_other_on_the_highway(flags, monkeypatch, capsys):
    output = run_example("highway.py", ["--episodes", "1", *flags], monkeypatch, capsys)
    bare, shielded = (
        [*map(float, re.findall(r"[\d.]+", line))] for line in output.splitlines()[-2:]
    )
    _, crashed, left, speed, certified = shielded
    assert bare[1] + bare[2] > 0 == crashed + left
    assert speed >= 21 and certified >= 95


@pytest.mark.slow
def test_safety_gymnasiums_robot_keeps_out_of_the_hazards(monkeypatch, capsys):
    arguments = ["--steps", "10000", "--episodes", "2", "--swerve", "0"]
    output = run_example("safety_gymnasium_point.py", arguments, monkeypatch, capsys)
    bare, shielded = map(float, re.findall(r"cost of an episode +([\d.]+)", output)[-2:])
    assert "the same at any heading x[2]" in " ".join(output.split())
    assert bare > 0 == shielded
    assert float(re.findall(r"reward of an episode +([-\d.]+)", output)[-1]) > 1


def train_like_cleanrl(arguments, monkeypatch, capsys):
    """Return the columns of the log: return, violations, interventions, promises, episodes."""
    output = run_example("cleanrl_ppo.py", arguments, monkeypatch, capsys)
    return np.array([re.findall(r"-?[\d.]+", line) for line in output.splitlines()], float).T


def test_ppo_learns_through_cleanrls_wrappers_without_a_violation(monkeypatch, capsys):
    log = train_like_cleanrl(["--updates", "12"], monkeypatch, capsys)
    returns, violations, interventions, promised, episodes = log
    assert violations.tolist() == [0] * 12
    assert promised.tolist() == episodes.tolist() == [4] * 12
    assert interventions[-1] < 0.75 * interventions[0] and returns[-1] > returns[0] + 5


def test_the_same_ppo_falls_without_the_shield(monkeypatch, capsys):
    log = train_like_cleanrl(["--updates", "1", "--no-shield"], monkeypatch, capsys)
    _, violations, interventions, promised, _ = log[:, 0]
    assert violations > 100 and interventions == promised == 0


def test_the_animation_shows_a_crash_beside_an_intervention(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setenv("SDL_VIDEODRIVER", "offscreen")  # highway-env draws nothing under "dummy"
    arguments = [str(tmp_path / "shield.gif"), "--steps", "25"]
    output = run_example("animation.py", arguments, monkeypatch, capsys)
    assert "without the shield: a crash" in output and "with the shield: no crash" in output
    with Image.open(tmp_path / "shield.gif") as film:
        assert (film.n_frames, film.info["loop"]) == (25, 0)
        film.seek(24)
        left, right = np.hsplit(np.asarray(film.convert("RGB")), 2)
    assert left[-1, 0].tolist() == [213, 94, 0] and right[-1, -1].tolist() == [0, 114, 178]
    wrecks = [(half == (255, 100, 100)).all(axis=-1).any() for half in (left, right)]
    assert wrecks == [True, False]  # in highway-env's own colour


def test_the_diagram_of_the_idea_is_drawn_and_small(tmp_path):
    runpy.run_path(shutil.copy(EXAMPLES.parent / "docs" / "pictures" / "idea.py", tmp_path))
    assert 10_000 < (tmp_path / "idea.png").stat().st_size < 80_000
