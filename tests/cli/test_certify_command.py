"""`wassprop certify`: what it prints, writes and returns."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from tests.command_line import refusal, wassprop, write_scenario
from wassprop_gym.files.atomic import open_atomic, write_atomic
from wassprop_gym.files.certificate import load_certificate
from wassprop_gym.files.scenario import ESTIMATE_NOTE
from wassprop_gym.files.text import round_down, round_up


def test_a_proof_prints_its_table_and_writes_both_files(tmp_path):
    stored, picture = tmp_path / "proof.json", tmp_path / "proof.png"
    run = wassprop("certify", write_scenario(tmp_path), "--json", stored, "--plot", picture)
    assert run.status == 0 and "The specification holds." in run.out
    rows = [line.split() for line in run.out.splitlines() if line[:1].isdigit()]
    radii = 0.01 * np.ones(7)  # r' = r / 2 + 0.005 stays at 0.01.
    assert [int(row[0]) for row in rows] == list(range(7))
    np.testing.assert_allclose([float(row[1]) for row in rows], radii, rtol=2e-3)
    assert load_certificate(stored).claims.holds
    assert Image.open(picture).format == "PNG"


def test_a_failed_proof_says_why(tmp_path):
    scenario = write_scenario(tmp_path, ("center = [1.0, 1.0]", "center = [1.0, 0.0]"))
    run = wassprop("certify", scenario, "--cells", 30)
    assert run.status == 1
    assert all(part in run.out for part in ("NOT PROVED", "step 1", "avoid[0]", "noise"))


def test_options_replace_the_scenarios_values(tmp_path):
    stored = tmp_path / "proof.json"
    flags = "--steps 3 --max-risk 0.5 --initial-radius 0 --noise-radius 0.02 --method quantized"
    flags += " --locations 7 --components 2"
    wassprop("certify", write_scenario(tmp_path), *flags.split(), "--json", stored)
    problem = load_certificate(stored).problem
    assert (problem.steps, problem.initial.radius, problem.system.noise.radius) == (3, 0, 0.02)
    options = [problem.options[key] for key in ("max_risk", "method", "locations", "components")]
    assert options == [0.5, "quantized", 7, 2]


def test_a_larger_radius_is_not_capped_by_the_old_shape(tmp_path):
    scenario = write_scenario(tmp_path, ("radius = 0.01", "radius = 0.01\nshape = [1e-4, 1e-6]"))
    wassprop("certify", scenario, "--initial-radius", 0.1, "--json", tmp_path / "proof.json")
    initial = load_certificate(tmp_path / "proof.json").problem.initial
    np.testing.assert_allclose(initial.spread, [0.1, 0.01])


def test_any_two_coordinates_are_shown(tmp_path):
    run = wassprop("certify", "navigation", "--coordinates", "x3,0", "--plot", tmp_path / "a.svg")
    assert run.status == 0
    assert run.out.index("mean of x3") < run.out.index("mean of x0")
    assert "<svg" in (tmp_path / "a.svg").read_text()


def test_one_dimension_is_certified_and_drawn(tmp_path):
    text = "steps = 3\ndynamics = { kind = 'linear', A = [[0.5]] }\n"
    for ball in ("initial", "noise"):
        text += f"{ball} = {{ mean = 0, covariance = 0.01, radius = 0.01 }}\n"
    run = wassprop("certify", write_scenario(tmp_path, text=text), "--plot", tmp_path / "a.png")
    assert run.status == 0 and "It has no regions" in run.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--plot a.jpg", ".png or .svg"),
        ("--json missing/a.json", "there is no folder"),
        ("--json scenario.toml", "would replace the scenario"),
        ("--coordinates 0,5", "'5' is unknown"),
        ("--coordinates 1,x1", "two different"),
        ("--steps -1", "steps must be"),
        ("--steps 10000000000", "above the limit"),
        ("--max-risk nan", "max_risk"),
        ("--noise-radius -1", "noise_radius"),
        ("--method grd", "method"),
    ],
)
def test_bad_options_are_refused_before_any_file_is_touched(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    scenario = write_scenario(tmp_path)
    before = scenario.read_bytes()
    assert message in refusal("certify", scenario, *flags.split())
    assert list(tmp_path.iterdir()) == [scenario] and scenario.read_bytes() == before


def test_an_unknown_scenario_suggests_a_known_one():
    assert "did you mean 'double-spiral'?" in refusal("certify", "double_spiral")


def test_an_estimated_radius_is_repeated_by_certify_and_verify(tmp_path):
    scenario = write_scenario(tmp_path, ("[noise]", "[noise]\nestimated = true"))
    assert ESTIMATE_NOTE in wassprop("certify", scenario, "--json", tmp_path / "a.json").out
    assert ESTIMATE_NOTE in wassprop("verify", tmp_path / "a.json").out
    assert ESTIMATE_NOTE not in wassprop("certify", write_scenario(tmp_path)).out


def test_names_stay_text(tmp_path):
    names = 'name = "[red]$x^$\\u001b[2J"\nstate_names = ["$\\\\a$", "[/b]"]\nsteps'
    scenario = write_scenario(tmp_path, ("steps", names))
    run = wassprop("certify", scenario, "--plot", tmp_path / "a.png")
    assert run.status == 0 and r"[red]$x^$\x1b[2J" in run.out and "mean of [/b]" in run.out


def test_printed_bounds_are_rounded_outward():
    assert (round_up(0.0100001), round_down(0.999999)) == ("0.01001", "0.9999")
    assert (round_up(-1.23456), round_down(-1.23451)) == ("-1.234", "-1.235")
    assert (round_up(0.01), round_up(np.inf)) == ("0.01", "inf")


def test_only_long_work_reports_progress_and_only_on_stderr(tmp_path, monkeypatch):
    scenario = write_scenario(tmp_path)
    monkeypatch.setattr("wassprop_gym._base.progress.monotonic", lambda: 0.0)
    quick = wassprop("certify", scenario)
    monkeypatch.setattr(
        "wassprop_gym._base.progress.monotonic", itertools.count(step=60.0).__next__
    )
    slow = wassprop("certify", scenario)
    assert "certifying" not in quick.err and "certifying: " in slow.err
    assert quick.out == slow.out


def test_help_and_version_load_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "wassprop_gym"]
    run = subprocess.run([*command, "--help"], capture_output=True, text=True, check=True)
    for name in ("demo", "scenarios", "certify", "verify", "sweep", "fit-noise", "replay"):
        assert f"  {name} " in run.stdout
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert not loaded & {"torch", "matplotlib", "pydantic", "sklearn", "distributed"}
    assert wassprop("--version").out.startswith("wassprop-gym 0.")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    write_atomic(path := tmp_path / "kept.txt", "old")
    with pytest.raises(KeyboardInterrupt), open_atomic(path) as stream:
        stream.write("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"
