"""Scenario files: what they mean, how people save them, and what is refused."""

import json
import struct
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from safetensors.numpy import save_file

import wassprop_gym.envs as envs
from tests.command_line import SCENARIO, refusal, wassprop, write_scenario
from wassprop_gym.envs import navigation
from wassprop_gym.files import limits
from wassprop_gym.files.builtin import builtin_scenarios
from wassprop_gym.files.problem_table import describe_problem
from wassprop_gym.files.scenario import load_scenario
from wassprop_gym.files.system import save_system
from wassprop_gym.files.tables import spell
from wassprop_gym.files.value_tables import describe_ball
from wassprop_gym.regions import Box, Circle, HalfSpace, Polytope

LINEAR = 'kind = "linear"\nA = [[0.5, 0.0], [0.0, 0.5]]'
NETWORK = 'kind = "network"\nweights = "net.safetensors"\nactivation = "tanh"'
STATES = np.random.default_rng(0).uniform(-2.4, 2.4, (500, 2))


def meaning(name_or_path):
    return spell(describe_problem(load_scenario(name_or_path).problem()))


def same_ball(first, second):
    return spell(describe_ball(first)) == spell(describe_ball(second))


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("quadruple-tank", lambda: envs.quadruple_tank()),
        ("double-spiral", lambda: envs.double_spiral()),
        ("authors-spiral", lambda: envs.authors_spiral()),
        ("nn-pendulum", lambda: envs.nn_pendulum()),
        ("switched-upper", lambda: envs.switched("upper")),
        ("switched-lower", lambda: envs.switched("lower")),
    ],
)
def test_builtin_scenarios_agree_with_the_benchmark_systems(name, build):
    scenario, benchmark = load_scenario(name), build()
    states = np.random.default_rng(1).uniform(-2.4, 2.4, (4000, benchmark.system.state_dim))
    states[:2000] = states[:2000].round(1)  # These lie on the switching lines too.
    np.testing.assert_allclose(scenario.system(states), benchmark.system(states), atol=1e-13)
    assert same_ball(scenario.system.noise, benchmark.system.noise)
    assert same_ball(scenario.initial, benchmark.initial)
    assert (scenario.spec, scenario.system.domain) == (benchmark.spec, benchmark.system.domain)
    assert (scenario.steps, scenario.max_risk) == (benchmark.steps, benchmark.max_risk)


def test_the_navigation_scenario_agrees_with_the_environment():
    scenario, noise = load_scenario("navigation"), navigation.NavigationEnv().process_noise
    rows = np.random.default_rng(2).uniform(-2, 2, (100, 6))
    expected = [navigation.navigation_map(row[:4], row[4:]) for row in rows]
    np.testing.assert_allclose(scenario.system(rows[:, :4], rows[:, 4:]), expected, atol=1e-14)
    np.testing.assert_allclose(scenario.system.noise.center.covariance, noise.center.covariance)
    assert scenario.system.noise.radius == noise.radius
    assert scenario.spec == navigation.SPEC
    assert scenario.action_limits == Box([-1, -1], [1, 1])


def test_scenarios_are_listed_and_copied_with_their_weights(tmp_path):
    listed = wassprop("scenarios").out
    assert len(builtin_scenarios()) == 12
    for name in builtin_scenarios():
        assert name in listed
        assert wassprop("scenarios", name, tmp_path).status == 0
        assert meaning(tmp_path / f"{name}.toml") == meaning(name)
    assert "did you mean 'navigation'" in refusal("scenarios", "navigaton", tmp_path)


def test_a_copy_replaces_nothing_unless_forced(tmp_path):
    (weights := tmp_path / "nn_pendulum.safetensors").write_text("mine")
    assert "--force" in refusal("scenarios", "nn-pendulum", tmp_path / "start.toml")
    assert list(tmp_path.iterdir()) == [weights] and weights.read_text() == "mine"
    assert wassprop("scenarios", "nn-pendulum", tmp_path / "start.toml", "--force").status == 0
    assert load_scenario(tmp_path / "start.toml").state_names == ("angle", "speed")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(tmp_path, encoding, newline):
    saved = tmp_path / "saved.toml"
    saved.write_bytes(("# Größe\n" + SCENARIO).replace("\n", newline).encode(encoding))
    assert meaning(saved) == meaning(write_scenario(tmp_path))


def test_integers_and_floats_are_interchangeable(tmp_path):
    expected = meaning(write_scenario(tmp_path, ("radius = 0.5", "radius = 1.0")))
    text = SCENARIO.replace(".0,", ",").replace(".0]", "]").replace("steps = 6", "steps = 6.0")
    assert meaning(write_scenario(tmp_path, ("radius = 0.5", "radius = 1"), text=text)) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_risk", "max_rsik", "unknown key 'max_rsik'; did you mean 'max_risk'?"),
        ("[[avoid]]", "[[aviod]]", "did you mean 'avoid'?"),
        ("[noise]", "[noize]", "did you mean 'noise'?"),
        ("radius = 0.005", "raduis = 0.005", "noise: unknown key 'raduis'; did you mean 'radius'?"),
        ("center", "centre", "avoid[0]: unknown key 'centre'; did you mean 'center'?"),
        ("steps = 6", "steps = 6\nSteps = 7", "'steps' appears twice"),
        ("steps = 6", "version = 2\nnovelty = 1", "version is 2, but this release reads up to"),
        ("steps = 6", "version = 0", "version: must be a whole number from 1"),
        ("[initial]", '[method]\nname = "gird"\n[initial]', "did you mean 'grid'?"),
        ("[initial]", "error = -1\n[initial]", "error must be non-negative"),
        ("[initial]", "error = [1, 2, 3]\n[initial]", "each of the 2 coordinates"),
        ("[initial]", 'error = "small"\n[initial]', "error: must hold numbers"),
        ("[initial]", 'angles = ["x2"]\n[initial]', "angles: 'x2' is unknown"),
        ("[initial]", "[initial]\nlow = [0, 0]", "either low and high"),
        ("kind", "knid", "did you mean 'kind'?"),
        ('"linear"', '"lineal"', "did you mean 'linear'?"),
        ("[initial]", "[method]\nlocation = 5\n[initial]", "did you mean 'locations'?"),
        ("[initial]", "[initial]\nmax_risk = 0.5", "move it to the top"),
        ("radius = 0.005", "", "noise: the key 'radius' is missing"),
        ("radius = 0.005", "radius = -1", "noise: radius must be non-negative"),
        ("radius = 0.005", "radius = nan", "noise.radius: must be a number"),
        ("radius = 0.005", "radius = true", "noise.radius: must be a number"),
        ("radius = 0.005", "radius = 0,005", "write decimals with a point"),
        ("radius = 0.005", "radius = .005", "a digit on each side"),
        ("covariance = 0.001", "", "initial: give mean and covariance"),
        ("covariance = 0.001", "covariance = [[1, 2], [2, 1]]", "positive semidefinite"),
        ("mean = [2.0, 0.0]", "mean = [2.0]", "initial: has dimension 1"),
        ("mean = [2.0, 0.0]", 'mean = ["2", 0]', "initial.mean: must hold numbers"),
        ("[0.0, 0.5]]", "[0.5]]", "dynamics.A: the value must be real numbers"),
        ("[0.0, 0.5]]", "[0.0, 0.5]]\nB = [[1], [1]]", "needs actions"),
        (", [0.0, 0.5]]", "]", "has 1 outputs"),
        ("center = [1.0, 1.0]", "center = [1.0]", "avoid[0]: "),
        ("center = [1.0, 1.0]", "low = [1, 1]", "a region has center and radius"),
        ("[[reach]]", "[reach]", "double brackets"),
        ("steps = 6", "steps = 6.5", "steps: must be a whole number"),
        ("steps = 6", "", "needs steps"),
        ("steps = 6", 'steps = 6\nstate_names = ["a", "A"]', "must all differ"),
        ("max_risk = 0.05", "max_risk = 5", "max_risk: must be less than or equal to 1"),
        ('"linear"', "\u201clinear\u201d", "straight quotes"),
        (LINEAR, 'kind = "piecewise"\npieces = []', "except the last"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    line = refusal("certify", write_scenario(tmp_path, (old, new)))
    assert message in line


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "Größe"), ("shift_jis", "表示")])
def test_a_legacy_code_page_is_read(tmp_path, encoding, word):
    text = f'# {word}\nstate_names = ["{"höhe" if encoding == "cp1252" else "h"}", "v"]\n'
    (path := tmp_path / "old.toml").write_bytes((text + SCENARIO).encode(encoding))
    assert meaning(path) == meaning(write_scenario(tmp_path))
    assert load_scenario(path).state_names[0] in ("höhe", "h")


def test_keys_and_words_may_have_any_letter_case(tmp_path):
    text = f'version = 1\n{SCENARIO}[method]\nname = "linearized"\ncomponents = "none"\n'
    expected = meaning(write_scenario(tmp_path, text=text))
    for change in (str.upper, str.title, str.lower):
        changed = change(text).replace("INF", "inf").replace("Inf", "inf")
        assert meaning(write_scenario(tmp_path, text=changed)) == expected


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('error = 0.5\nangles = ["x1"]', [0.5, 0.5]),
        ("error = [0, 2]\nangles = [1]", [0, 2]),
        ('angles = [1]\nerror = { kind = "linear", A = [[1, 1]] }', [3, 3]),
    ],
)
@pytest.mark.parametrize("place", ["steps = 6", LINEAR])
def test_an_error_and_angles_are_read(tmp_path, keys, expected, place):
    changes = (place, f"{place}\n{keys}"), (LINEAR, f"{LINEAR}\nB = [[1], [0]]")
    system = load_scenario(write_scenario(tmp_path, *changes)).system
    assert system.angles == (1,) and system.error_at([-1, -2], [7]).tolist() == expected


def test_a_scenario_names_a_system_file(tmp_path):
    written = load_scenario(write_scenario(tmp_path, (LINEAR, f"{LINEAR}\nerror = 0.001")))
    expected = meaning(tmp_path / "scenario.toml")
    save_system(written.system.as_estimate(), tmp_path / "model.json")
    noise = SCENARIO[SCENARIO.index("[noise]") : SCENARIO.index("[[avoid]]")]
    named = LINEAR, 'kind = "system"\nfile = "model.json"'
    assert meaning(path := write_scenario(tmp_path, named, (noise, ""))) == expected
    assert "estimates too" in wassprop("certify", path, "--method", "linearized").out
    other = load_scenario(write_scenario(tmp_path, named, ("radius = 0.005", "radius = 0.25")))
    assert other.system.noise.radius == 0.25 and other.system.estimated
    twice = write_scenario(tmp_path, named, ("steps = 6", "error = 0"))
    assert "has its own error" in refusal("certify", twice)


def test_an_onnx_file_gives_the_dynamics(tmp_path):
    import onnx

    model = onnx.parser.parse_model(
        """<ir_version: 8, opset_import: ["" : 17]> net (float[1, 3] x) => (float[1, 2] y)
        <float[3, 2] w = {0.5, 0, 0, 0.25, 1, 2}> { h = MatMul(x, w)  y = Tanh(h) }"""
    )
    onnx.save(model, tmp_path / "net.onnx")
    scenario = load_scenario(write_scenario(tmp_path, (LINEAR, 'kind = "onnx"\nfile = "net.onnx"')))
    expected = np.tanh(STATES * [0.5, 0.25] + [0.25, 0.5])
    np.testing.assert_allclose(scenario.system(STATES, [0.25]), expected, atol=1e-14)


def test_every_kind_of_region_is_read(tmp_path):
    extra = """
[[avoid]]
normal = [1, 1]
offset = -3
[[avoid]]
normals = [[1, 0], [0, 1]]
offsets = [-4, 4]
[stay_in]
center = [0]
radius = 9
dims = [1]
"""
    spec = load_scenario(write_scenario(tmp_path, text=SCENARIO + extra)).spec
    assert spec.avoid[2:] == (HalfSpace([1, 1], -3), Polytope(np.eye(2), [-4, 4]))
    assert spec.stay_in == Circle([0], 9, dims=[1])


def test_linear_dynamics_with_a_clipped_policy(tmp_path):
    tables = f"""{LINEAR}
B = [[0], [2]]
offset = [1, -1]
[policy]
kind = "linear"
A = [[1, -1]]
clip_output = {{ low = [-0.5], high = [inf] }}"""
    scenario = load_scenario(write_scenario(tmp_path, (LINEAR, tables)))
    action = np.maximum(STATES[:, :1] - STATES[:, 1:], -0.5)
    closed = scenario.system.close_loop(scenario.policy)
    np.testing.assert_allclose(closed(STATES), 0.5 * STATES + action * [0, 2] + [1, -1])


def test_the_first_piece_that_holds_applies(tmp_path):
    pieces = """kind = "piecewise"
pieces = [
    { region = { center = [0, 0], radius = 1 }, A = [[0, 1], [1, 0]], B = [[1], [0]] },
    { region = { normal = [1, 0], offset = 0 }, A = [[0, 0], [0, 0]], B = [[0], [1]] },
    { A = [[1, 0], [0, 1]], B = [[0], [0]], offset = [5, 6] },
]"""
    system = load_scenario(write_scenario(tmp_path, (LINEAR, pieces))).system
    states = [[-0.5, 0.25], [-2, 0], [2, 0]]
    np.testing.assert_allclose(system(states, [3]), [[3.25, -0.5], [0, 3], [7, 6]])


def random_layers(names, sizes):
    rng, tensors = np.random.default_rng(3), {}
    for name, inputs, outputs in zip(names, sizes, sizes[1:], strict=False):
        tensors[f"{name}.weight"] = rng.normal(size=(outputs, inputs)).astype(np.float32)
        tensors[f"{name}.bias"] = rng.normal(size=outputs).astype(np.float32)
    return tensors


def test_a_network_with_actions_follows_the_numbers_of_its_layers(tmp_path):
    tensors = random_layers(["net.2", "net.9", "net.10"], [3, 4, 4, 2])
    save_file(tensors, tmp_path / "net.safetensors")
    table = NETWORK.replace('"tanh"', '["relu", "softplus"]\nresidual = true')
    system = load_scenario(write_scenario(tmp_path, (LINEAR, table))).system
    values = np.column_stack([STATES, np.full(len(STATES), 0.3)])
    for name, unit in [(2, lambda v: v.clip(0)), (9, lambda v: np.logaddexp(0, v)), (10, np.copy)]:
        values = unit(values @ tensors[f"net.{name}.weight"].T + tensors[f"net.{name}.bias"])
    np.testing.assert_allclose(system(STATES, [0.3]), STATES + values, atol=1e-12)


def test_bfloat16_weights_are_read_exactly(tmp_path):
    header = json.dumps({"weight": {"dtype": "BF16", "shape": [2, 2], "data_offsets": [0, 8]}})
    data = struct.pack("<4H", 0x3F80, 0xC000, 0x0000, 0x3F00)  # 1, -2, 0, 0.5
    (tmp_path / "net.safetensors").write_bytes(
        struct.pack("<Q", len(header)) + header.encode() + data
    )
    system = load_scenario(write_scenario(tmp_path, (LINEAR, NETWORK))).system
    assert system([1, 1]).tolist() == [-1, 0.5]


@pytest.mark.parametrize(
    ("tensors", "message"),
    [
        (random_layers(["hidden", "head"], [2, 2, 2]), "the order of ['head', 'hidden']"),
        (random_layers("01", [2, 3, 2]) | {"scale": np.ones(2)}, "'scale' is not the weight"),
        (random_layers("01", [2, 3, 2]) | {"1.weight": np.ones((2, 4))}, "shape (outputs, 3)"),
        ({"0.weight": np.full((2, 2), np.nan)}, "NaN"),
        ({"0.weight": np.ones((2, 2), np.int8)}, "has the type I8"),
        ({"0.weight": np.ones((2, 1))}, "has 1 inputs"),
        ({"0.weight": np.ones((1001, 1000), np.float16)}, "above the limit"),
    ],
)
def test_unusable_weights_are_refused(tmp_path, tensors, message):
    save_file(tensors, tmp_path / "net.safetensors")
    assert message in refusal("certify", write_scenario(tmp_path, (LINEAR, NETWORK)))


def test_missing_and_cut_off_weights_are_refused(tmp_path):
    scenario, weights = write_scenario(tmp_path, (LINEAR, NETWORK)), tmp_path / "net.safetensors"
    assert "net.safetensors: no such file" in refusal("certify", scenario)
    save_file(random_layers("01", [2, 3, 2]), weights)
    whole = weights.read_bytes()
    for size in (0, 5, 40, len(whole) - 1):
        weights.write_bytes(whole[:size])
        assert "cut off" in refusal("certify", scenario)


def test_data_scenarios_do_not_import_torch():
    code = (
        "import sys; from wassprop_gym.files.scenario import load_scenario; "
        "load_scenario('nn-pendulum'); print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_python_runs_only_when_allowed_and_never_in_verify(tmp_path):
    model, mark = tmp_path / "model.py", tmp_path / "ran"
    model.write_text(f"open({str(mark)!r}, 'w').close()\ndef f(x):\n    return x / 2\n")
    scenario = write_scenario(tmp_path, (LINEAR, 'kind = "python"\nfunction = "model.py:f"'))
    assert "--allow-python" in refusal("certify", scenario)
    assert not mark.exists()
    stored = tmp_path / "certificate.json"
    assert wassprop("certify", scenario, "--allow-python", "--json", stored).status == 0
    mark.unlink()
    assert wassprop("verify", stored).status == 0
    assert not mark.exists()
    model.write_text("raise SystemExit(0)")
    assert "cannot import 'model.py:f'" in refusal("certify", scenario, "--allow-python")


def test_a_scenario_for_logs_needs_no_noise_or_start(tmp_path):
    text = f'state_names = ["p", "v"]\n[dynamics]\n{LINEAR}\n[monitor]\nhorizon = 4'
    path = write_scenario(tmp_path, text=text)
    scenario = load_scenario(path, require_noise=False)
    assert (scenario.system.noise.radius, scenario.horizon, scenario.initial) == (0, 4, None)
    assert "[noise] is missing" in refusal("certify", path)


OVERSIZED = {
    "size of a scenario": [("steps", "#" * limits.SCENARIO_BYTES.most + "\nsteps")],
    "depth of nesting": [("[2.0, 0.0]", "[" * 100_000 + "]" * 100_000)],
    "nesting is 50,001": [("steps = 6", "a" + ".a" * 50_000 + " = 1")],
    "the dimension": [("mean = [0.0, 0.0]", f"mean = {[0] * 20_000}")],
    "steps is": [("steps = 6", "steps = 1_000_000_000")],
    "horizon is": [("[initial]", "[monitor]\nhorizon = 10_000_000\n[initial]")],
    "locations is": [("[initial]", "[method]\nlocations = 1_000_000_000\n[initial]")],
    "number of components": [("[initial]", "[method]\ncomponents = 1_000_000\n[initial]")],
    "cells": [("[initial]", '[method]\nname = "grid"\ncells = 1_000_000\n[initial]')],
    "number of regions": [("[[reach]]", "[[avoid]]\n" * 2000 + "[[reach]]")],
    "steps x components": [
        ("steps = 6", "steps = 100_000"),
        ("[initial]", "[method]\ncomponents = 1000\n[initial]"),
    ],
    "in one step": [
        ("steps = 6", "steps = 60"),
        ("[initial]", '[method]\nname = "linearized"\ncomponents = "none"\n[initial]'),
        ("mean = [0.0, 0.0]", "weights = [0.5, 0.5]\nmeans = [[0, 0], [1, 1]]"),
        ("covariance = [0.0001, 0.0004]", "covariances = [[[0, 0], [0, 0]], [[0, 0], [0, 0]]]"),
    ],
}


@pytest.mark.parametrize("quantity", OVERSIZED)
def test_limits_are_checked_before_memory_is_taken(tmp_path, quantity):
    load_scenario(write_scenario(tmp_path)).problem()
    path = write_scenario(tmp_path, *OVERSIZED[quantity])
    tracemalloc.start()
    try:
        line = refusal("certify", path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert quantity in line and "limit" in line
    assert peak < 20e6


def test_brackets_in_text_and_comments_are_not_nesting(tmp_path):
    heading = f"description = '''it's {'[' * 50}'''\nname = \"\\\"{'{' * 50}\" # {'[' * 50}\nsteps"
    assert load_scenario(write_scenario(tmp_path, ("steps", heading))).name == '"' + "{" * 50
