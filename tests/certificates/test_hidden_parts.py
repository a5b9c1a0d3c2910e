"""`certify` with a sensor, parameters, noise inside `f` and a delay, against a plain simulation."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import wassprop_gym as wp
from benchmarks.campaign.confidence import least_chance
from benchmarks.oracles.hidden_loops import Loop, attacks, replay
from wassprop_gym.certificates.attack import Attack
from wassprop_gym.certificates.forms import in_form
from wassprop_gym.dynamics.hidden.lifting import with_bounded_noise
from wassprop_gym.methods.lifting import lift
from wassprop_gym.methods.path.findings import path_findings
from wassprop_gym.plots.certificate import plot_certificate


def ball(dim, deviation, radius, **options):
    center = wp.GaussianMixture.normal(np.zeros(dim), deviation**2)
    return wp.AmbiguityBall(center, radius, **options)


def wall(place):
    return wp.ReachAvoid(wp.Box([place], [np.inf], dims=[0]))


def cart(x, u, w, p):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0] * (1 + w[0]) / (1 + p[0])])


def steer(y):
    return np.array([0.9 * (1 - y[0]) - 1.6 * y[1]])


PARKED, ORIGIN = wp.Box([-0.05, -0.02], [0.05, 0.02]), wp.Box([0], [0])
PLAIN = Loop(cart, 2, 50, PARKED, ball(2, 0.002, 2e-4), steer)
PARTS = {
    "sensor": {"sensor": wp.Sensor(None, ball(2, 0.01, 1e-3))},
    "mass": {"parameters": wp.Box([-0.2], [0.2])},
    "thrust": {"additive": False, "noise": ball(1, 0.03, 3e-3)},
    "delay": {"delay": 2},
}
PARTS["all"] = {key: value for part in PARTS.values() for key, value in part.items()}
PARTS["all from a ball"] = PARTS["all"] | {"initial": ball(2, 0.01, 1e-3)}
PARTS["all with a plan"] = PARTS["all"] | {"policy": None, "plan": np.full((50, 1), 0.07)}
REAL = replace(PLAIN, **PARTS["all"])
ECHO = Loop(  # The state is the last reading's noise.
    lambda x, u, w, p: u - x,
    1,
    1,
    ORIGIN,
    ball(1, 0, 0),
    lambda y: y,
    sensor=wp.Sensor(None, ball(1, 1, 0)),
)


@pytest.mark.parametrize("name", PARTS)
def test_the_cart_is_proved_near_what_adversaries_reach_and_refuted_inside_it(name, tmp_path):
    loop, rng = replace(PLAIN, **PARTS[name]), np.random.default_rng(0)
    runs = [states for _, states in attacks(loop, np.array([1.0, 0.0]), 1500, rng)]
    farthest = [states[:, 0].max(axis=0) for states in runs]
    found = loop.certify(wall(max(np.quantile(each, 0.99) for each in farthest) + 0.25))
    assert found.verdict == "proved" and found.path_high.shape == found.mean_low.shape == (51, 2)
    assert found.tube[-1].center.dim == 2 and found.system.delay == loop.delay
    for states in runs:
        away = (states < found.path_low[..., None]) | (states > found.path_high[..., None])
        assert least_chance(int(away.any(axis=(0, 1)).sum()), 1500) <= 0.01
    refuted = loop.certify(wall(edge := np.median(farthest[0]) - 0.005))
    run = refuted.counterexample
    assert np.allclose(replay(loop, run)[..., 0], run.states, rtol=0, atol=1e-12)
    assert (replay(loop, run, 2000, rng)[:, 0].max(axis=0) >= edge).mean() >= run.chance > 0.01
    assert (
        run.parameters is None
        if loop.parameters is None
        else loop.parameters.contains(run.parameters)
    )
    if loop.sensor and loop.policy:
        assert np.array_equal(run.readings, run.states[:-1] + run.sensor_noise)
        assert np.allclose(run.actions, steer(run.readings.T).T)
    for certificate in (found, refuted) if name.startswith("all") else ():
        wp.save_certificate(certificate, tmp_path / "c.json")
        assert wp.verify_certificate(tmp_path / "c.json", workers=1).verdict == certificate.verdict


@pytest.mark.parametrize("method", ["auto", "path", "linearized", "quantized", "grid"])
@pytest.mark.parametrize("inside", [False, True])
def test_the_first_draw_counts_from_a_box(method, inside):
    def risk(noise):
        loop = replace(ECHO, sensor=wp.Sensor(None, noise))
        if inside:
            loop = replace(
                loop, f=lambda x, u, w, p: w + 0 * x, noise=noise, additive=False, sensor=None
            )
        cells = 60 if method == "grid" else None
        return loop.certify(wall(3), method=method, cells=cells, max_risk=0.2, time_limit=0).risk

    assert stats.norm.sf(3) <= risk(ball(1, 1, 0)) < 0.2
    assert 0.3**2 / 3**2 <= risk(ball(1, 0, 0.3)) < 0.2  # one rare kick


def test_a_parameter_that_stays_is_not_refuted_by_one_that_changes():
    """`p` is added and then taken away. If it could change, the state would reach 2."""
    f = lambda x, u, w, p: x + u * p  # noqa: E731
    loop = Loop(f, 1, 2, ORIGIN, ball(1, 0.01, 0), plan=np.array([[1.0], [-1.0]]))
    loop, late = replace(loop, parameters=wp.Box([-1], [1])), wp.During(wall(0.2).avoid[0], 2)
    assert loop.certify(wp.ReachAvoid(late)).verdict == "proved"
    assert loop.certify(wp.ReachAvoid(late), method="linearized").verdict == "unknown"
    narrow = wp.ReachAvoid(wp.During(wp.Box([0.5], [0.6]), 1, 1))
    refuted = loop.certify(narrow)
    assert 0.5 < refuted.counterexample.parameters[0] < 0.6 and "parameters [0.5" in refuted.reason


def test_a_wide_box_of_parameters_is_cut_and_the_cuts_are_verified(tmp_path):
    def f(x, u, w, p):
        return x + 0.1 * (p[0] * np.sin(3 * x) + p[1] * u)

    sensor, values = wp.Sensor(lambda x: 2 * x, ball(1, 1e-3, 1e-4)), wp.Box([-2, 0.7], [0.8, 1.5])
    loop = Loop(f, 1, 40, wp.Box([-2], [2]), ball(1, 1e-4, 1e-5), lambda y: -2 * y)
    loop = replace(loop, sensor=sensor, parameters=values, delay=1)
    spec = wp.ReachAvoid(wp.During(wall(0.2).avoid[0], 40))
    found = loop.certify(spec, method="path")
    assert found.holds and {1, 2} & set(found.record.cuts)
    wp.save_certificate(found, tmp_path / "c.json")
    assert wp.verify_certificate(tmp_path / "c.json", workers=1)


def test_an_attack_must_keep_to_each_noise_s_own_ball():
    loop = replace(ECHO, noise=ball(1, 0, 1), sensor=wp.Sensor(None, ball(1, 0, 1)))
    lifted = lift(loop.system(), ORIGIN, 1, None, loop.policy)

    def admits(start, later, chance):
        attack = Attack(np.array([start, later], dtype=float), np.array([1, chance]), 100)
        return attack.is_admissible(lifted.start, lifted.plant)

    assert admits([0, 1], [1, 1], 1) and admits([0, 0], [0, 2], 0.25)
    assert not admits([0, 1.1], [0, 0], 1) and not admits([0.1, 0], [0, 0], 1)
    assert not admits([0, 0], [1.1, 0], 1)
    assert not admits([0, 0], [2, 2], 0.25)  # The first kick would give the second away.


def test_guessed_limits_of_the_actions_are_not_trusted():
    def risk(limit):
        plant = with_bounded_noise(REAL.system(), np.array([[-limit], [limit]]), guessed=True)
        return path_findings(
            lift(plant, PARKED, 50, None, steer, True).task(1, 1, spec=wall(9))
        ).chances.risks[-1]

    assert risk(2.0) < 0.01 and risk(0.5) == 1


def test_a_form_that_only_holds_the_runs_refutes_nothing(tmp_path):
    wp.save_certificate(REAL.certify(wall(0.9)), path := tmp_path / "c.json")
    content = json.loads(path.read_text())
    attack = content["refinement"]["attack"]
    attack["shifts"] = np.delete(attack["shifts"], 2, axis=1).tolist()
    content["refinement"]["form"] = "bounded_noise"
    path.write_text(json.dumps(content))
    assert "refuted is claimed, but does not follow" in wp.verify_certificate(path).unsupported
    with pytest.raises(ValueError, match="is for additive=False"):
        in_form(
            "bounded_noise",
            PLAIN.system(),
            PARKED,
            1,
            {"method": "auto", "actions": 0, "policy": 0},
        )


def test_an_ode_is_delayed_and_misread_between_its_steps_too(tmp_path):
    flow = wp.ode(lambda x, u: np.array([x[1], u[0]]), 0.1)
    system = wp.System(flow, PLAIN.noise, action_dim=1, **PARTS["sensor"], delay=2)
    found = wp.certify(system, PARKED, wall(1.2), 50, policy=steer, workers=1)
    assert found.holds and found.system.sensor and found.system.flow.fixed
    wp.save_certificate(found, tmp_path / "c.json")
    assert wp.verify_certificate(tmp_path / "c.json")
    run = wp.certify(system, PARKED, wall(0.9), 50, policy=steer, workers=1).counterexample
    arriving = np.vstack([np.zeros((2, 1)), run.actions])
    for k in range(8):
        assert np.allclose(flow(run.states[k], arriving[k]) + run.noise[k], run.states[k + 1])
    assert run.path.shape[1] == 2 and len(run.path) == len(run.path_steps)


@pytest.mark.parametrize("dt", [0.1, 0.3, 0.7, 1.9])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_queue_of_an_ode_does_not_round_an_action_across_a_switch(dt, sign):
    """The policy sends `sign * 0.3` once and then 0, at which the second coordinate rests."""
    flow = wp.ode(lambda x, u: np.array([1 / dt, np.where(u[0] == 0, 0.0, 1 / dt)]), dt, substeps=3)
    system = wp.System(flow, ball(2, 0, 0), action_dim=1, delay=1)

    def verdict(low, high):
        spec = wp.ReachAvoid(wp.During(wp.Box([low], [high], dims=[1]), 3))
        once = lambda x: [np.where(x[0] < 0.5, sign * 0.3, 0.0)]  # noqa: E731
        return wp.certify(system, wp.Box([0, 0], [0, 0]), spec, 3, policy=once, workers=1).verdict

    assert verdict(0.9, 1.1) != "proved" and verdict(1.5, 9) != "refuted"


def test_propagate_sweep_and_the_plot_speak_of_the_true_state(tmp_path):
    loop = replace(ECHO, sensor=wp.Sensor(None, ball(1, 1, 0.1)), steps=3, delay=1)
    tube = wp.propagate(loop.system(), ORIGIN, 3, policy=loop.policy, method="linearized")
    assert [each.center.covariance.item() for each in tube] == pytest.approx([0, 0, 1, 2])
    assert tube[2].radius >= 0.1 and sum(tube.sources[2].values()) == pytest.approx(tube[2].radius)
    real = replace(REAL, sensor=wp.Sensor(lambda x: x * 1, REAL.sensor.noise))  # not picklable
    swept = wp.sweep(
        real.system(), PARKED, wall(1.3), 20, {"x0": [0, 1.4]}, policy=steer, workers=1
    )
    assert swept.holds.tolist() == [True, False]
    figure = plot_certificate(replace(REAL, steps=10).certify(wall(0.2)))
    assert "Refuted" in figure.get_suptitle()


def test_what_cannot_be_done_is_named():
    sonar = replace(PLAIN, sensor=wp.Sensor(lambda x: x[:1], ball(1, 0.01, 1e-3)))
    with pytest.raises(ValueError, match=r"takes the reading h\(x\) \+ v, of shape \(1,\)"):
        sonar.certify(wall(2))
    with pytest.raises(ValueError, match=r"takes the reading .* but maps 1 numbers to 2"):
        sonar.certify(wall(2), policy=lambda y: [y[0], y[0]])
    with pytest.raises(ValueError, match="at most 3 dimensions, and the state has 7"):
        REAL.certify(wall(2), method="grid")
    with pytest.raises(ValueError, match="needs a finite gain"):
        REAL.certify(wall(2), method="linearized")
    with pytest.raises(ValueError, match="use propagate"):
        wp.invariant_ball(sonar.system(), policy=lambda y: -y)


def test_an_invariant_ball_holds_every_parameter():
    system = wp.System(
        lambda x, p: x / 2 + p, ball(1, 0, 0), parameters=wp.Box([-1], [1]), sensor=ECHO.sensor
    )
    assert 2 <= wp.invariant_ball(system).radius < 2.01
