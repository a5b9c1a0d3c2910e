"""What `auto` does, and leaves undone, in a monitor of a map that jumps."""

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles import adversaries
from wassprop_gym.methods.quantized.step import QuantizedStep

SPIRAL = wp.envs.double_spiral().system
START = np.array([0.1, -0.5])


@pytest.fixture
def quantized_steps(monkeypatch):
    calls, real = [], QuantizedStep.__call__
    monkeypatch.setattr(QuantizedStep, "__call__", lambda *given: calls.append(1) or real(*given))
    return calls


def within(limit):
    return wp.ReachAvoid(stay_in=wp.Box([-limit], [limit]))


@pytest.mark.parametrize("shift", [0.0, 0.3])
def test_a_certified_tube_is_capped_without_quantizing_and_is_not_beaten(shift, quantized_steps):
    system = wp.System(
        lambda x: (
            np.where(x[0] <= shift, 1, -1) * 0.3 * (x - shift)[::-1] * [1, -1]
            + 0.74 * (x - shift)
            + shift
        ),
        SPIRAL.noise,
    )
    radii = wp.Monitor(system, wp.ReachAvoid(), horizon=15).reset(START + shift)["tube_radius"]
    assert not quantized_steps
    start = wp.AmbiguityBall(wp.GaussianMixture.normal(START + shift, 0.0), 0.0)
    plain = wp.Monitor(system, wp.ReachAvoid(), horizon=15, method="linearized")
    assert radii[-1] < 0.2 * plain.reset(START + shift)["tube_radius"][-1]
    assert radii[-1] <= 1.05 * wp.propagate(system, start, 15)[15].radius
    means = plain.reset(START + shift)["tube_mean"]
    for rival in (
        adversaries.cross([1, 0], shift, 0.01),
        adversaries.shift([1, 0]),
        adversaries.shift([0, -1]),
    ):
        states, _ = adversaries.simulate(system, start, 15, rival, size=2000)
        gaps = np.linalg.norm(np.mean(states, axis=1)[-len(means) :] - means, axis=1)
        assert (gaps <= radii + 1e-3).all()


def test_quantization_stops_once_it_cannot_certify(quantized_steps):
    switched = wp.envs.switched()
    report = wp.Monitor(switched.system, switched.spec).reset([-1.8, 1.9])
    assert 0 < len(quantized_steps) <= 5
    assert not report["certified"]
    assert np.isfinite(report["tube_radius"]).all()


def outward(order):
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-2), 1e-4, order=order)
    return wp.System(lambda x: np.where(x > 0, x + 0.1, x - 0.1), noise)


def test_what_the_path_bound_certifies_is_not_quantized(quantized_steps):
    assert wp.Monitor(outward(2), within(1), horizon=3).reset([0.0])["certified"]
    assert not quantized_steps


def test_quantization_still_certifies_what_nothing_cheaper_does():
    def risk(**options):
        return wp.Monitor(outward(1), within(2.5), horizon=3, **options).reset([0.0])["risk"]

    allowed = 1.1 * risk(method="quantized")
    assert risk(max_risk=allowed) <= allowed < risk(method="linearized")
