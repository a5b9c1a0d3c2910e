"""Hazards between steps, time windows, counterexamples and refinement, by the public names."""

import json
import time

import numpy as np
import pytest
from scipy import stats

import wassprop_gym as wp
from tests.command_line import wassprop
from wassprop_gym.plots.certificate import plot_certificate


def ball(mean, deviation=0.0, radius=0.0, **options):
    return wp.AmbiguityBall(wp.GaussianMixture.normal(mean, deviation**2), radius, **options)


def below(limit, **options):
    return wp.Box([-np.inf], [limit], dims=[0], **options)


def thrown(x):
    """From (0, 1) the height peaks at 0.5 after the time 1, and is back at 0 after 2."""
    return np.array([x[1], -1 + 1e-9 * np.sin(x[0])])


QUIET, THROW = ball([0, 0], 1e-6, 1e-7), wp.Box([0, 1], [0, 1])
LINEAR = wp.System(wp.ode(lambda x: np.array([x[1], -1]), 2), QUIET)
CURVED = wp.System(wp.ode(thrown, 2), QUIET)
WALK = wp.System(lambda x: x + 1, ball([0], 1e-3, 1e-4))


@pytest.mark.parametrize("system", [LINEAR, CURVED])
@pytest.mark.parametrize("of", [None, lambda x: [np.sinh(x[0]) - np.sinh(0.5) + 0.5]])
def test_a_limit_is_decided_between_steps(system, of):
    passed, kept = (
        wp.certify(system, THROW, wp.ReachAvoid(stay_in=below(limit, of=of)), 1)
        for limit in (0.49, 0.51)
    )
    assert (passed.verdict, kept.verdict) == ("refuted", "proved")
    run = passed.counterexample
    assert run.step == pytest.approx(0.5, abs=0.08) and run.state[0] > 0.49
    assert not passed.spec.violated(run.states).any()


def test_a_thin_or_a_passing_obstacle_is_met():
    wall = wp.Box([0.2], [0.21], dims=[1])
    passing = wp.Moving(wp.Circle([0.5, 10], 0.05), [0, -20])
    late = wp.Moving(wp.Circle([0.5, 30], 0.05), [0, -20])
    verdicts = [
        wp.certify(CURVED, THROW, wp.ReachAvoid(r), 1).verdict for r in (wall, passing, late)
    ]
    assert verdicts == ["refuted", "refuted", "proved"]


def test_an_obstacle_that_grows_into_the_flow_is_met():
    """The flow passes at the distance 0.14 at the time 0.75, when the box has grown by 0.15."""
    system = wp.System(wp.ode(lambda x: np.array([10, 0]), 1, substeps=1), QUIET)
    for edge, verdict in ((1.14, "refuted"), (1.21, "proved")):
        spec = wp.ReachAvoid(wp.Moving(wp.Box([7, edge], [8, 2]), [0, 0], growth=0.2))
        assert wp.certify(system, THROW, spec, 1).verdict == verdict


def test_a_limit_that_the_flow_only_touches_is_not_refuted():
    system = wp.System(wp.ode(lambda x: np.array([x[1], -1]), 2), ball([0, 0]))
    assert wp.certify(system, THROW, wp.ReachAvoid(stay_in=below(0.5)), 1).verdict == "unknown"


def bumped(x, u):
    """A bump that no stage of two substeps meets lifts `x[1]` from -5e-5 to 5e-5."""
    return np.array([1, np.interp(x[0], [0.05, 0.06, 0.07], [0, 0.01, 0]), u[0]])


@pytest.mark.parametrize(
    ("policy", "of"),
    [
        (lambda x: -1e6 * x[1:2] * np.clip(x[0], 0, 1), lambda x: [x[2]]),
        (lambda x: np.where((x[1:2] < 0) & (x[:1] > 0.5), 99.0, 0.0), lambda x: [x[2]]),
        (lambda x: 0 * x[:1], lambda x: [-1e6 * np.sin(x[1])]),
    ],
    ids=["gain", "threshold", "features"],
)
def test_an_integration_error_that_is_amplified_refutes_nothing(policy, of):
    f, start = wp.ode(bumped, 1, substeps=1), np.array([0, -5e-5, 0])
    lifted = np.array([1, 5e-5, 0])
    assert of(f(lifted, policy(lifted)))[0] < 1
    system = wp.System(f, ball([0, 0, 0], 1e-8, 1e-9), action_dim=1)
    spec = wp.ReachAvoid(stay_in=wp.During(below(1, of=of), 2))
    assert wp.certify(system, wp.Box(start, start), spec, 2, policy=policy).verdict == "unknown"


def test_a_chord_through_an_obstacle_on_features_refutes_nothing():
    """The helix turns 64 times in a step, so its waypoints lie on a line that it only touches."""
    turns, start = 128 * np.pi, wp.Box([0, 1, 0], [0, 1, 0])
    helix = wp.ode(lambda x: np.array([1, turns * x[2], -turns * x[1]]), 1, substeps=1)
    spot = wp.Circle([1e3 * 65 / 128, 1e3], 5, of=lambda x: [1e3 * x[0], 1e3 * x[1] ** 3])
    found = wp.certify(wp.System(helix, ball([0, 0, 0], 1e-8)), start, wp.ReachAvoid(spot), 1)
    assert found.verdict == "unknown"


def tied(x, u):
    """It is 5 at the action 0.27, where the trace, with `u / 3` as a product, is 0."""
    return np.where(u / 3 > 0.09, 5.0, 0.0) + 0 * x


@pytest.mark.parametrize(
    ("f", "end"),
    [
        (tied, 5),
        (wp.ode(tied, 10), 50),
        (wp.ode(lambda x, u: tied(x, u) + 1e-9 * np.sin(x), 10, substeps=1), 50),
    ],
    ids=["map", "linear", "curved"],
)
def test_an_action_on_a_threshold_gives_no_false_verdict(f, end):
    system = wp.System(f, ball([0], 1e-6, 1e-7), action_dim=1)
    assert f(np.zeros(1), np.array([0.27])) == pytest.approx(end)
    assert system.error_at([0], [0.27]) >= abs(end - system([0], [0.27]))
    assert system.error_at([0], [0.28]) < 0.1 * end
    for middle, wrong in ((end, "refuted"), (0, "proved")):
        spec = wp.ReachAvoid(reach=wp.During(wp.Box([middle - end / 2], [middle + end / 2]), 1))
        found = wp.certify(system, ball([0]), spec, 1, actions=[[0.27]], method="linearized")
        assert found.verdict != wrong


def test_methods_that_see_only_the_steps_are_refused():
    spec = wp.ReachAvoid(stay_in=below(0.4))
    for method in ("linearized", "quantized", "grid"):
        with pytest.raises(ValueError, match="between"):
            wp.certify(LINEAR, THROW, spec, 1, method=method)
    with pytest.raises(ValueError, match="order=2"):
        wp.certify(LINEAR, ball([0, 1], order=1), spec, 1)


@pytest.mark.parametrize(
    ("derivative", "start"), [(lambda x: x**2, 2.0), (lambda x: -x - np.maximum(x, 0) ** 9, 6.0)]
)
def test_a_blow_up_and_stiffness_are_unknown_with_their_cause(derivative, start):
    system = wp.System(wp.ode(derivative, 1.0), ball([0], 1e-3, 1e-4))
    found = wp.certify(system, wp.Box([start], [start + 1]), wp.ReachAvoid(wp.Box([-9], [-8])), 3)
    assert found.verdict == "unknown" and "integration error has no bound in step 1" in found.reason


@pytest.mark.parametrize("method", ["auto", "linearized", "path", "grid"])
def test_a_window_counts_from_its_first_step_to_its_last(method):
    def verdict(**regions):
        options = {"cells": 200} if method == "grid" else {}
        spec = wp.ReachAvoid(**regions)
        return wp.certify(WALK, ball([0]), spec, 6, method=method, **options).verdict

    three = wp.Box([2.5], [3.5])
    for window, meets in {(0, 2): False, (3, 3): True, (4, None): False, (2, None): True}.items():
        assert verdict(avoid=wp.During(three, *window)) == ("refuted" if meets else "proved")
        assert verdict(reach=wp.During(three, *window)) == ("proved" if meets else "refuted")
    assert verdict(stay_in=wp.During(below(3.5), 1, 3)) == "proved"
    assert verdict(stay_in=wp.During(below(3.5), 1, 4)) == "refuted"


def test_a_window_holds_the_flow_only_between_its_ends():
    system = wp.System(wp.ode(lambda x: np.ones(1), 1), ball([0], 1e-3, 1e-4))
    for window, verdict in {(0, 2): "proved", (2, 3): "refuted", (3, 9): "proved"}.items():
        spec = wp.ReachAvoid(wp.During(wp.Box([2.4], [2.6]), *window))
        assert wp.certify(system, ball([0]), spec, 5).verdict == verdict


def test_a_window_survives_motion_functions_and_angles():
    inner = wp.Moving(wp.Box([0], [1], of=lambda x: [x[1]]), [0.1])
    spec, state = wp.ReachAvoid(wp.During(inner, 2, 3)), [0, 0.7 + 2 * np.pi]
    assert [bool(spec.violated(state, k, [1])) for k in range(5)] == [0, 0, 1, 1, 0]
    assert [len(spec.at(k).avoid) for k in range(5)] == [0, 0, 1, 1, 0]
    for arguments in [(-1,), (1.5,), (3, 2)]:
        with pytest.raises(ValueError, match="the number of a step"):
            wp.During(inner, *arguments)
    with pytest.raises(TypeError, match="During outside Moving"):
        wp.Moving(spec.avoid[0], [1])


def one_step(noise, limit, max_risk=0.01):
    system, spec = wp.System(lambda x: x, noise), wp.ReachAvoid(stay_in=below(limit))
    return wp.certify(system, ball([0]), spec, 1, max_risk=max_risk, method="path")


def test_the_chance_of_a_counterexample_is_below_the_exact_one():
    found = one_step(ball([0], 1.0), stats.norm.isf(0.03))
    assert 0.01 < found.counterexample.chance <= 0.03
    assert one_step(ball([0], 1.0), stats.norm.isf(0.0099)).verdict != "refuted"


@pytest.mark.parametrize("max_risk", [0.01, 1e-8])
def test_rare_kicks_refute_within_the_budget(max_risk):
    """The worst chance of passing a limit `b` is `(radius / b)^2`."""
    found = one_step(ball([0], 0.0, 0.1), 0.1 / np.sqrt(2 * max_risk), max_risk)
    run, (law,) = found.counterexample, found.counterexample.noise_laws
    assert law.weights @ law.means[:, 0] ** 2 <= 0.1**2 and max_risk < run.chance <= 2 * max_risk
    assert np.array_equal(run.states[1], run.start + run.noise[0]) and found.spec.violated(
        run.state
    )


def test_unknown_says_which_part_is_widest():
    found = one_step(ball([0], 1e-3, 0.1), 0.95)
    assert found.verdict == "unknown" and "keeps a margin of 0.95" in found.reason
    assert "x[0] there (1.1 from rare kicks" in found.reason


def swirl(x):
    return np.array([x[1], -np.sin(x[0]) - 0.4 * x[1], -x[2]])


SWIRL = wp.System(wp.ode(swirl, 0.5), ball([0, 0, 0], 1e-5, 1e-6))
WIDE = wp.Box([0.5, -0.5, -1], [2.2, 0.5, 1])
SETTLES = wp.ReachAvoid(stay_in=wp.During(wp.Box([-0.6], [0.6], dims=[0]), 20))


@pytest.fixture(scope="module")
def refined():
    shares = []
    found = wp.certify(SWIRL, WIDE, SETTLES, 24, progress=lambda a, b: shares.append(a / b))
    assert shares[-1] == 1 and any(0 < share < 1 for share in shares)
    return found


def test_cuts_go_along_the_coordinates_that_matter(refined):
    assert wp.certify(SWIRL, WIDE, SETTLES, 24, time_limit=0).verdict == "unknown"
    assert refined.verdict == "proved" and set(refined.record.cuts) == {-1, 0, 1}
    states = np.random.default_rng(0).uniform(WIDE.low, WIDE.high, (300, 3))
    for low, high in zip(refined.path_low, refined.path_high, strict=True):
        assert ((low <= states) & (states <= high)).all() and (high - low).max() < 5
        states = refined.system(states)


def test_workers_and_a_cluster_make_the_same_cuts(refined):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        remote = wp.certify(SWIRL, WIDE, SETTLES, 24, scheduler=cluster.scheduler_address)
    for other in (remote, wp.certify(SWIRL, WIDE, SETTLES, 24, workers=1)):
        assert (other.record.cuts, other.risk) == (refined.record.cuts, refined.risk)


def test_the_time_limit_ends_the_cuts(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "monotonic", lambda: float(next(ticks)))
    found = wp.certify(SWIRL, WIDE, SETTLES, 24, time_limit=2, workers=1)
    assert found.verdict == "unknown" and "raise time_limit" in found.reason


def stored(certificate, path, change=lambda document: None):
    wp.save_certificate(certificate, path)
    document = json.loads(path.read_text())
    assert "noise_estimated" not in document
    change(document)
    path.write_text(json.dumps(document))
    return wp.verify_certificate(path)


def test_verify_repeats_the_cuts_and_trusts_none(refined, tmp_path):
    path = tmp_path / "proof.json"
    again = stored(refined, path)
    assert again.holds and again.found.risk == refined.risk and again.found.spec == SETTLES
    assert not stored(refined, path, lambda d: d["refinement"].update(cuts=[0, -1])).valid
    assert not stored(refined, path, lambda d: d["inputs"]["stay_in"].update(first=5)).valid
    with pytest.raises(ValueError, match="each of cuts"):
        stored(refined, path, lambda d: d["refinement"].update(cuts=[3]))


def test_verify_counts_a_refutation_again_and_the_plot_draws_it(tmp_path):
    path, found = tmp_path / "false.json", one_step(ball([0], 0.0, 0.1), 0.5)
    again = stored(found, path)
    assert again.valid and again.verdict == "refuted" and not again.holds
    assert np.array_equal(again.found.counterexample.states, found.counterexample.states)
    assert "refuted" in wassprop("verify", path).out
    beyond = stored(found, path, lambda d: d["refinement"]["attack"].update(chances=[1, 0.5]))
    assert beyond.unsupported == ("refuted is claimed, but does not follow",)
    lines = {line.get_label(): line for line in plot_certificate(found).axes[0].lines}
    assert np.array_equal(lines["counterexample"].get_ydata(), found.counterexample.states[:, 0])


def test_a_system_file_keeps_the_ode(tmp_path):
    system = wp.System(wp.ode(thrown, 2), QUIET, error=1e-4)
    wp.save_system(system, tmp_path / "plant.json")
    loaded = wp.load_system(tmp_path / "plant.json")
    assert np.array_equal(loaded.error_at([0, 1]), system.error_at([0, 1]))
    assert not wp.certify(loaded, THROW, wp.ReachAvoid(stay_in=below(0.49)), 1).holds


def test_a_plot_tells_when_a_region_counts():
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-6), 1e-4)
    late = [wp.During(wp.Box([0.5], [2], dims=[axis]), 3) for axis in (0, 1)]
    spec = wp.ReachAvoid([*late, wp.During(wp.Circle([0, 0], 0.1), 0, 1)])
    certificate = wp.certify(wp.System(lambda x: x / 2, noise), wp.Box([1, 1], [1.1, 1.1]), spec, 6)
    legend = [text.get_text() for text in plot_certificate(certificate).axes[0].get_legend().texts]
    assert [text for text in legend if "avoid" in text] == [
        "avoid, from step 3",
        "avoid, steps 0 to 1",
    ]
