"""What a certificate from balls claims, what it explains, and what `certify` refuses."""

import numpy as np
import pytest

from benchmarks.oracles.random_maps import gaussian_ball
from wassprop_gym.certificates.certify import certify
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.grid.window import place_grid
from wassprop_gym.regions import Box, Circle, HalfSpace, ReachAvoid


def conveyor(radius=0.0, **keywords):
    return System(lambda x: x + 1, gaussian_ball([0], radius=radius), **keywords)


def from_balls(system, initial, spec, steps, **options):
    return certify(system, initial, spec, steps, method="linearized", **options)


def test_risk_includes_step_zero():
    spec = ReachAvoid(avoid=HalfSpace([1], 0))
    result = from_balls(conveyor(), gaussian_ball([0.3], 0.05**2, 0.01), spec, 0)
    assert result.risk == pytest.approx(0.00424347, rel=0.01)
    assert result.holds and result.reason is None and result.mean_low.shape == (1, 1)


def test_risk_adds_over_steps_and_counts_the_domain_once():
    result = from_balls(
        conveyor(domain=Box([-np.inf], [10])), gaussian_ball([0], 0, 0.1), ReachAvoid(), 3
    )
    exact = (0.1 / (10 - np.arange(4))) ** 2
    np.testing.assert_allclose(result.step_risks, exact, rtol=0.01)
    np.testing.assert_allclose(result.risks, exact.cumsum(), rtol=0.01)


@pytest.mark.parametrize("method", ["linearized", "grid"])
def test_mass_that_escaped_before_the_start_counts(method):
    start = AmbiguityBall._computed(GaussianMixture.normal([0], 0), 0.0, 2, escaped=0.25)
    spec = ReachAvoid(reach=Box([0.5], [1.5]))
    result = certify(conveyor(domain=Box([-9], [9])), start, spec, 2, method=method, cells=64)
    assert result.risk == pytest.approx(0.25, abs=1e-6)
    assert result.reach_probability == pytest.approx(0.75, abs=1e-6)


def test_a_violation_after_the_target_does_not_undo_the_arrival():
    spec = ReachAvoid(avoid=Box([3.5], [4.5]), reach=Box([1.5], [2.5]))
    result = from_balls(conveyor(), gaussian_ball([0], 1e-4, 0.001), spec, 5)
    assert result.holds and result.reach_certified and not result.certified
    assert result.mean_reached and not result.mean_safe
    assert result.reach_probabilities[1] < 0.01 < 0.99 < result.reach_probabilities[2]


@pytest.mark.parametrize("method", ["linearized", "auto"])
def test_an_obstacle_before_the_target_is_named(method):
    spec = ReachAvoid(avoid=[Box([-9], [-8]), Circle([2], 0.2)], reach=Box([3.5], [4.5]))
    result = certify(
        conveyor(0.002), gaussian_ball([0], 1e-4, 0.001), spec, 5, method=method, cells=200
    )
    assert not result.holds and not result.mean_reached and result.reach_probability == 0
    failure = result.failure
    assert (failure.step, failure.region) == (2, "avoid[1]")
    assert sum(failure.sources.values()) == pytest.approx(result.tube[2].radius)
    assert failure.sources["noise"] == pytest.approx(0.004, rel=0.01)
    assert all(word in result.reason for word in ("step 2", "avoid[1]", "noise 0.004"))
    assert result.verdict == "refuted" and result.counterexample.region == "avoid[1]"


@pytest.mark.parametrize(
    ("spec", "domain", "step", "region"),
    [
        (ReachAvoid(reach=[Box([-7], [-6]), Box([8], [9])]), None, 4, "reach[1]"),
        (ReachAvoid(stay_in=Box([-1], [2.5])), Box([-9], [9]), 3, "stay_in"),
        (ReachAvoid(stay_in=Box([-9], [9])), Box([-1], [1.5]), 2, "domain"),
    ],
)
def test_other_failures_are_named(spec, domain, step, region):
    result = from_balls(conveyor(domain=domain), gaussian_ball([0], 1e-4, 0.001), spec, 4)
    assert (result.failure.step, result.failure.region) == (step, region)


def test_auto_turns_to_the_grid_only_if_the_balls_fall_short():
    start, spec = gaussian_ball([0.3], 0.05**2, 0.01), ReachAvoid(avoid=HalfSpace([1], 0))
    system = System(lambda x: x, gaussian_ball([0]))
    assert certify(system, start, spec, 1).cells is None
    balls, both = from_balls(system, start, spec, 4), certify(system, start, spec, 4)
    assert not balls.holds and both.holds and both.method == "grid"
    assert "simulated" not in balls.reason
    assert (both.risks <= balls.risks).all()
    coarse = certify(system, start, spec, 4, cells=2)
    assert coarse.cells == 2 and coarse.risk <= balls.risk


def test_the_default_grid_is_coarser_over_a_long_horizon():
    system, start = (
        System(lambda x: x / 2, gaussian_ball([0, 0], 1e-4, 0.01)),
        gaussian_ball([1, 1]),
    )
    short, long = (place_grid(system, start, None, np.zeros((k, 0)), None)[0] for k in (10, 1000))
    assert short.count == 400 and 90 <= long.count <= 100


def test_auto_keeps_to_balls_where_no_grid_fits():
    system = System(lambda x: 0.5 * x, gaussian_ball([0] * 4))
    result = certify(system, gaussian_ball([1] * 4), ReachAvoid(avoid=Circle([0] * 4, 1)), 2)
    assert not result.holds and result.method == "auto"
    lost = certify(conveyor(), gaussian_ball([0], 0, np.inf), ReachAvoid(avoid=Box([5], [6])), 2)
    assert lost.risk == 1 and not lost.mean_safe and lost.cells is None


def test_options_repeat_the_result_and_progress_completes():
    system = System(lambda x, u: x + u, gaussian_ball([0], 1e-4, 0.001), action_dim=1)
    problem = (system, gaussian_ball([1], 1e-3, 0.01), ReachAvoid(reach=Box([-0.2], [0.2])), 4)
    calls = []
    options = {"policy": lambda x: -0.5 * x, "method": "grid", "cells": 300}
    first = certify(*problem, **options, progress=lambda *call: calls.append(call))
    again = certify(*problem, max_risk=first.max_risk, **first.options)
    assert first.holds and first.reach_probability == again.reach_probability
    np.testing.assert_array_equal(first.mean_high, again.mean_high)
    assert calls == [(done, 9) for done in range(1, 10)]


@pytest.mark.parametrize(
    ("dim", "options", "message"),
    [
        (1, {"method": "grids"}, "method must be one of .*'grid'"),
        (1, {"max_risk": 2}, "max_risk must be between 0 and 1"),
        (1, {"cells": 0}, "cells must be an integer"),
        (1, {"cells": 10**12}, "limit .* is 16384"),
        (2, {"cells": 2049, "method": "grid"}, "limit .* is 2048"),
        (3, {"cells": 162}, "limit .* is 161"),
        (4, {"method": "grid"}, "up to 3 dimensions"),
        (2, {"spec": ReachAvoid(avoid=Circle([0], 1))}, "has dimension 2"),
        (1, {"spec": Circle([0], 1)}, "spec must be a wassprop_gym.ReachAvoid"),
        (1, {"initial": gaussian_ball([0], 0, np.inf), "method": "grid"}, "no finite window"),
    ],
)
def test_bad_input_is_refused(dim, options, message):
    system = System(lambda x: 0.5 * x, gaussian_ball([0] * dim))
    with pytest.raises((ValueError, TypeError), match=message):
        certify(
            system,
            **{"initial": gaussian_ball([0] * dim), "spec": ReachAvoid(), "steps": 2} | options,
        )


def test_a_chance_below_rounding_is_not_read_as_zero():
    noise = gaussian_ball([0], 1)
    spec = ReachAvoid(reach=Box([-8.6], [8.6]))
    system = System(lambda x: 0 * x, noise)
    assert not certify(system, noise, spec, 1, max_risk=1e-30, method="linearized").holds
