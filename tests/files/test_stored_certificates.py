"""Certificates on disk: round trips, edited claims and inputs, and damaged files."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from tests.command_line import refusal, wassprop, write_scenario
from wassprop_gym import Sensor
from wassprop_gym.certificates.certify import certify
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.flows.ode import ode
from wassprop_gym.dynamics.system import System
from wassprop_gym.files import limits
from wassprop_gym.files.certificate import load_certificate
from wassprop_gym.files.problem_summary import summarize
from wassprop_gym.files.problem_table import ProblemTable
from wassprop_gym.files.scenario import load_scenario
from wassprop_gym.learning.noise.fit import fit_noise
from wassprop_gym.regions import Box, Circle, HalfSpace, Polytope, ReachAvoid
from wassprop_gym.workflows.verification import save_certificate, verify_certificate

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "certificate_v1.json"
SPEC = ReachAvoid(
    avoid=[HalfSpace([1, 1], -1), Polytope([[-1, 0], [0, -1]], [-1, -1])],
    reach=Circle([0], 0.6, dims=[0]),
    stay_in=Box([-1.5], [np.inf], dims=[1]),
)


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    certificate = load_scenario(write_scenario(folder)).problem(method="linearized").certify()
    save_certificate(certificate, folder / "original.json")
    return (folder / "original.json").read_text()


@pytest.fixture
def edited(text, tmp_path):
    """Write the certificate with the values at dotted paths replaced, or changed by functions."""

    def write(changes):
        document = json.loads(text)
        for place, change in changes.items():
            *parents, last = (int(key) if key.isdigit() else key for key in place.split("."))
            table = document
            for key in parents:
                table = table[key]
            table[last] = change(table[last]) if callable(change) else change
        (path := tmp_path / "edited.json").write_text(json.dumps(document))
        return path

    return write


def version_1_dynamics(x, u):
    """The function in the version 1 file, which uses every operation."""
    a, b = x
    smooth = np.sin(a) * np.cos(b) + np.tan(b / 4) + np.arctan(a) + np.exp(b / 2) + np.log(a + 3)
    units = np.tanh(a) + 1 / (1 + np.exp(-b)) + np.logaddexp(0, a) + b**2 + abs(a)
    kinks = np.maximum(a, b) + np.minimum(a, 2 * b) + np.where(a > -1.5, 0.0, b)
    return np.array([0.6 * a + 0.01 * (smooth + kinks), 0.5 * b + 0.01 * units + 0.1 * u[0]])


def test_a_version_1_file_keeps_its_meaning_and_verifies():
    """Never write this file again. Its claims are weakened, so that bounds are free to shift."""
    assert json.loads(VERSION_1.read_text())["version"] == 1
    problem = load_certificate(VERSION_1).problem
    states = np.random.default_rng(0).uniform(-2, 2, (200, 2))
    expected = [version_1_dynamics(x, np.clip(-x[:1], -0.2, np.inf)) for x in states]
    loop = problem.system.close_loop(problem.options["policy"])
    np.testing.assert_allclose(loop(states), expected, atol=1e-14)
    assert (problem.spec, problem.system.domain) == (SPEC, Box([-2, -2], [2, 2]))
    assert problem.system.noise.center.weights.tolist() == [0.3, 0.7]
    np.testing.assert_allclose(problem.initial.spread, [0.01, 1e-5**0.5])
    assert wassprop("verify", VERSION_1).status == 0


def test_the_file_is_strict_json(text):
    document = json.loads(text, parse_constant=pytest.fail)
    assert document["inputs"]["avoid"][1] == {"low": ["-inf", "-inf"], "high": ["inf", -1]}


@pytest.mark.parametrize(
    "options",
    [
        {"policy": lambda x: np.clip(-x[:1], -0.2, np.inf)},
        {"actions": [[0.1], [0.0], [-0.1]], "components": None, "method": "linearized"},
        {"actions": [[0.1]] * 3, "method": "quantized", "locations": 12, "components": 3},
        {"actions": [[0.1]] * 3, "method": "grid", "cells": 40},
    ],
)
def test_every_input_survives_a_round_trip(tmp_path, options):
    def f(x, u):
        return np.array([0.6 * x[0] + 0.1 * np.sin(x[1]), 0.5 * abs(x[1]) + 0.1 * x[0] * u[0]])

    modes = GaussianMixture([0.3, 0.7], [[0.01, 0], [0, -0.01]], [1e-4 * np.eye(2)] * 2)
    system = System(f, AmbiguityBall(modes, 0.002), action_dim=1, domain=Box([-2, -2], [2, 2]))
    center = GaussianMixture.normal([0.5, 0.2], [[1e-3, 1e-3], [1e-3, 1e-3]])
    initial = AmbiguityBall(center, 0.01, shape=[1e-4, 1e-5])
    original = certify(system, initial, SPEC, 3, max_risk=0.3, **options)
    save_certificate(original, tmp_path / "a.json", name="mine")
    result = verify_certificate(tmp_path / "a.json")
    assert result.valid and result.stored.name == "mine" and result.holds == original.holds
    assert (result.found.spec, result.found.system.domain) == (SPEC, system.domain)
    for key in ("risks", "reach_probabilities", "mean_low", "mean_high"):
        np.testing.assert_array_equal(getattr(result.found, key), getattr(original, key))


def test_a_start_from_a_tube_and_infinite_radii_survive(tmp_path):
    noise = AmbiguityBall(GaussianMixture.normal([0], 0.01), np.inf)
    initial = AmbiguityBall._computed(noise.center, 0.1, 2, escaped=0.25, spread=np.array([0.05]))
    original = certify(System(lambda x: x / 2, noise), initial, ReachAvoid(Box([5], [6])), 2)
    save_certificate(original, tmp_path / "a.json")
    result = verify_certificate(tmp_path / "a.json")
    assert result.valid and not result.holds and result.found.initial.escaped == 0.25
    assert result.stored.claims.radius.tolist() == [0.1, np.inf, np.inf]


@pytest.mark.parametrize(
    ("place", "change", "claim"),
    [
        ("claims.risk", lambda risk: risk * 0.999, "risk is"),
        ("claims.risk_by_step.2", 0, "risk_by_step[2]"),
        ("claims.reach_probability", 1, "reach_probability"),
        ("claims.radius.3", lambda radius: radius * 0.999, "radius[3]"),
        ("claims.mean.3.0", lambda mean: mean + 1e-4, "radius[3]"),
        ("claims.mean_low.6.1", lambda low: low + 1e-5, "mean_low[6][1]"),
        ("claims.mean_high.0.0", "-inf", "mean_high[0][0]"),
        ("claims.path_low.1.0", 0, "path_low[1][0]"),
        ("inputs.initial_escaped", 1e-9, "escaped[0]"),
        ("inputs.max_risk", 1e-9, "holds"),
        ("inputs.noise.radius", 0.00501, "radius[1]"),
        ("inputs.initial.radius", 0.02, "radius[0]"),
        ("inputs.noise.covariances.0.1.1", 0.01, "risk is"),
        ("inputs.avoid.0.radius", 0.6, "risk is"),
        ("inputs.avoid.0.center", [1, 0], "mean_safe"),
        ("inputs.reach.0.low", [0.4, 0.4], "mean_reached"),
        ("inputs.domain", {"low": [-1, -1], "high": [1, 1]}, "certified"),
        ("inputs.dynamics.nodes.2.weights.0", 0.501, "mean_high"),
    ],
)
def test_a_claim_that_no_longer_follows_is_rejected(edited, place, change, claim):
    run = wassprop("verify", edited({place: change}))
    assert run.status == 1 and run.out.startswith("REJECTED") and claim in run.out


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"version": 1.0, "inputs.dynamics.outputs": [2.0, 3.0], "inputs.initial.weights": [1]},
        {"claims.risk": 0.04, "claims.reach_probability": 0.96},
        {"claims.radius.3": "inf", "claims.mean_low.1.0": "-inf", "claims.mean_safe": False},
        {"claims.risk": lambda risk: risk * (1 - 1e-8), "claims.radius.1": lambda r: r - 1e-10},
        {"inputs.avoid.0.radius": 0.4, "inputs.noise.radius": 0.004, "inputs.max_risk": 0.5},
        # A wider ball around another centre, as an earlier release might have found.
        {"claims.mean.3": lambda m: [m[0] + 0.03, m[1] - 0.04], "claims.radius.3": 0.0601},
    ],
)
def test_weaker_claims_and_rounding_pass(edited, changes):
    assert wassprop("verify", edited(changes)).status == 0


@pytest.mark.parametrize(
    ("place", "value", "shown"),
    [
        ("inputs.initial_spread", [0, 0], "radius 5, initial_spread [0, 0]"),
        ("inputs.initial.shape", 0, "radius 5, shape [[0, 0], [0, 0]]"),
    ],
)
def test_what_narrows_a_ball_is_shown_beside_its_radius(edited, place, value, shown):
    weak = {"claims.radius": ["inf"] * 7, "inputs.initial.radius": 5}
    run = wassprop("verify", edited(weak | {place: value}))
    assert run.status == 0 and shown in run.out


def test_every_input_is_documented_and_shown(tmp_path):
    center = GaussianMixture.normal([0.1, 0], 1e-4)
    noise = AmbiguityBall._computed(center, 0.1, 2, spread=np.array([0.01, 0.02]))
    start = AmbiguityBall._computed(center, 0.1, 2, spread=np.array([0.03, 0.04]), escaped=0.125)
    extras = {"domain": Box([-2, -2], [2, 2]), "error": lambda x, u: 0.01 * u[0], "angles": [1]}
    system = System(lambda x, u: x / 2 + np.sin(u[0]), noise, action_dim=1, **extras)
    shown = ""
    for control in ({"actions": [0.25]}, {"policy": lambda x: -0.75 * x[:1]}):
        found = certify(system, start, SPEC, 1, method="linearized", **control)
        save_certificate(found, tmp_path / "a.json")
        shown += wassprop("verify", tmp_path / "a.json").out
        assert verify_certificate(tmp_path / "a.json").found.risk == found.risk
    flowing = System(ode(lambda x: -x, 0.5), noise)
    save_certificate(certify(flowing, start, SPEC, 1, time_limit=0), tmp_path / "a.json")
    shown += wassprop("verify", tmp_path / "a.json").out
    hidden = {"sensor": Sensor(None, noise), "parameters": Box([1], [2]), "additive": False}
    real = System(
        lambda x, u, w, p: x / p + u * w, noise, action_dim=1, state_dim=2, delay=1, **hidden
    )
    lines = summarize(Problem.of(real, start, SPEC, 1, policy=lambda y: -y[:1]))
    assert "w1" in lines["dynamics"] and "p0" in lines["dynamics"] and "y0" in lines["policy"]
    shown += " ".join(lines)
    manual = (VERSION_1.parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    for key in ProblemTable.model_fields:
        assert key in shown and f"`{key}`" in manual, key
    assert "[(0.5 x0 + 1 sin(u0)), (0.5 x1 + 1 sin(u0))]" in shown and "[(-0.75 x0)]" in shown


def test_a_fitted_radius_is_marked_as_an_estimate(tmp_path):
    noise = fit_noise(np.random.default_rng(0).normal(0, 0.01, (200, 1)), components=1)
    start = AmbiguityBall(noise.center, 0)
    save_certificate(certify(System(lambda x: x, noise), start, ReachAvoid(), 1), tmp_path / "a")
    assert load_certificate(tmp_path / "a").noise_estimated
    assert verify_certificate(tmp_path / "a").found.estimated
    assert json.loads((tmp_path / "a").read_text())["estimated"] is True


@pytest.mark.parametrize("last_digit", [1 - 4e-16, 1 + 8e-16])
def test_ties_that_another_machine_breaks_differently_do_not_reject(tmp_path, last_digit):
    scenario, path = load_scenario("double-spiral"), tmp_path / "a.json"
    spec = ReachAvoid(avoid=Box([5, 5], [6, 6]), reach=Circle([0, 0], 3))
    original = certify(scenario.system, scenario.initial, spec, 10, max_risk=0.05)
    save_certificate(original, path)
    document = json.loads(path.read_text())
    assert original.risk < document["claims"]["risk"] < 1.002 * original.risk
    initial = document["inputs"]["initial"]
    for key in ("means", "covariances"):
        initial[key] = (last_digit * np.array(initial[key])).tolist()
    path.write_text(json.dumps(document))
    assert verify_certificate(path).holds


def test_a_moved_ball_must_pay_for_the_whole_move(edited):
    moved = {"claims.mean.3": lambda m: [m[0] + 0.03, m[1] - 0.04], "claims.radius.3": 0.0599}
    assert not verify_certificate(edited(moved))


def test_an_honest_failure_verifies_but_does_not_hold(tmp_path):
    stored = tmp_path / "a.json"
    flags = ["--steps", 1, "--cells", 30, "--json", stored]
    assert wassprop("certify", write_scenario(tmp_path), *flags).status == 1
    run = wassprop("verify", stored)
    assert run.status == 1 and run.out.startswith("Verified") and "NOT PROVED" in run.out
    assert verify_certificate(stored).valid and not verify_certificate(stored)


def test_every_cut_is_refused_in_one_line(text, tmp_path):
    for size in range(1, len(text) - 1, 41):
        (path := tmp_path / "cut.json").write_text(text[:size])
        assert "cut.json: not valid JSON, or cut off" in refusal("verify", path)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("format", "other", "not a certificate"),
        ("version", 4, "upgrade"),
        ("version", "1", "version: must be a whole number"),
        ("version", True, "version: must be a whole number"),
        ("claims.risk", float("nan"), "NaN is not JSON"),
        ("claims.radius.0", float("inf"), "Infinity is not JSON"),
        ("claims.risk", "0", "claims.risk: must be a number"),
        ("claims.holds", 1, "claims.holds: must be true or false"),
        ("claims.radius", [0.01], "must have shape (7,)"),
        ("claims.path_low", [[0, 0]], "must have shape (7, 2)"),
        ("inputs.angles", [2], "angles must list"),
        ("inputs.initial", {"low": [0, 0], "high": [1, 1], "radius": 1}, "either low and high"),
        ("claims.safe_for_ever", True, "unknown key 'safe_for_ever'"),
        ("inputs.noise.weights", [0.5], "sum to 1"),
        ("inputs.noise.radius", 10**400, "inputs.noise.radius"),
        ("inputs.dynamics", {"kind": "python", "function": "model.py:f"}, "unknown key 'kind'"),
        ("inputs.dynamics.nodes.2.op", "eval", "unknown operation 'eval'"),
        ("inputs.dynamics.nodes.2.arguments", [10**30], "does not come before it"),
        ("inputs.dynamics.nodes.2.arguments", [-1], "does not come before it"),
        ("inputs.dynamics.nodes.2.p", "inf", "NaN or infinite"),
        ("inputs.dynamics.outputs", [2, 99], "outputs"),
        ("inputs.dynamics.outputs", [2], "inputs: dynamics: "),
        ("inputs.dynamics.state_dim", 10**9, "above the limit"),
        ("inputs.dynamics.nodes", [{}] * 100_001, "above the limit"),
        ("inputs.steps", 10**12, "above the limit"),
        ("inputs.method.locations", 10**12, "above the limit"),
        ("inputs.method", {"name": "grid", "cells": 10**6}, "limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_malformed_content_is_refused_in_one_line(edited, place, value, message):
    assert message in refusal("verify", edited({place: value}))


def leaves(value, place=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value[:3]):
            yield from leaves(item, f"{place}{key}.")
    yield place[:-1]


def test_no_wrong_value_anywhere_ends_in_a_traceback(text, edited):
    values, statuses = [None, "x", -1, 1e308, 10**30, [], [[1]], {}, True], set()
    for place in filter(None, leaves(json.loads(text))):
        for value in values:
            try:
                statuses.add(load_certificate(edited({place: value})).claims.holds)
            except ValueError as error:
                statuses.add("edited.json: " in str(error) and "refused")
    assert statuses == {True, "refused"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"claims": 1, "claims": 2}', "'claims' appears twice"),
        ("[" * 100_000, "nesting"),
        ("[" + "0," * 4_100_000 + "0]", "number of values"),
        ("[" + "{}," * 300_000 + "0]", "number of tables"),
        ("[1]", "not a certificate"),
        ("", "is empty"),
        ("\udc80\x04\udc95", "not valid JSON"),
    ],
    ids=range(7),
)
def test_other_files_are_refused_before_they_fill_memory(tmp_path, content, message):
    (path := tmp_path / "a.json").write_text(content, errors="surrogateescape")
    tracemalloc.start()
    try:
        assert message in refusal("verify", path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30e6


def test_a_huge_or_missing_file_is_not_read(tmp_path):
    path = tmp_path / "a.json"
    assert "No such file" in refusal("verify", path)
    with path.open("wb") as stream:
        stream.truncate(limits.CERTIFICATE_BYTES.most + 1)
    assert "size of a certificate" in refusal("verify", path)


def test_a_certificate_saved_again_on_windows_verifies(text, tmp_path):
    (path := tmp_path / "a.json").write_text(text, encoding="utf-16", newline="\r\n")
    assert verify_certificate(path).holds


def test_what_could_not_be_verified_is_not_written(tmp_path):
    problem = load_scenario(write_scenario(tmp_path)).problem().changed(components=5000)
    (path := tmp_path / "a.json").write_text("old")
    with pytest.raises(ValueError, match=r"not written.*above the limit"):
        save_certificate(problem.certify(), path)
    assert path.read_text() == "old"
