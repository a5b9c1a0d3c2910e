"""A trace is compared with its function beside its conditions, and wherever it is used."""

import pickle

import numpy as np
import pytest
import torch

import wassprop_gym as wp
from wassprop_gym.dynamics.tracing import TracingError, trace


def noise(deviation, dim=1):
    center = wp.GaussianMixture.normal(np.zeros(dim), deviation**2 * np.eye(dim))
    return wp.AmbiguityBall(center, deviation / 10)


def on_numbers(x):
    """1 in an ordinary call, and 0 while being traced."""
    return float(isinstance(x[0], float))


def drifts_from_twenty(x):
    return x + (0.05 if on_numbers(x) and x[0] > 20 else 0.0)


@pytest.mark.parametrize(
    "hidden",
    [
        lambda x: x[0] > 2e5,
        lambda x: (x[0] > 40) & (x[1] < -300),
        lambda x: abs(x[0] - 1e3) < 2,
        lambda x: (x[0] - 25) ** 2 + (x[1] - 25) ** 2 < 1,
        lambda x: (x[0] > 1e-6) & (x[0] < 2e-6),
    ],
)
def test_both_sides_of_each_condition_are_compared(hidden):
    with pytest.raises(TracingError, match="does not match"):
        trace(lambda x: np.where(hidden(x), 1 + on_numbers(x), 0.0), 2)


@pytest.mark.parametrize("read", [lambda c: c is np.True_, lambda c: "True" in str(c)])
def test_both_sides_of_a_condition_that_leaves_no_mark_on_the_trace_are_compared(read):
    with pytest.raises(TracingError, match="does not match"):
        trace(lambda x: x + read(x[0] > 2e3), 1)


def test_both_sides_of_a_far_kink_are_compared():
    with pytest.raises(TracingError, match="does not match"):
        trace(lambda x: np.maximum(x - 500, 0) * (1 + on_numbers(x)), 1)


def test_a_mismatch_names_the_state_and_both_values():
    system = wp.System(drifts_from_twenty, noise(0.01))
    system.check_trace([[0.0], [19.0]])
    with pytest.raises(TracingError, match=r"f .*\[24\.0\].*\[24\.05\].*\[24\.0\]"):
        system.check_trace([[0.0], [24.0]])


def test_the_noise_is_the_measure_and_not_the_size_of_the_output():
    with pytest.raises(TracingError, match="does not match"):
        wp.System(drifts_from_twenty, noise(0.01)).check_trace([1e7])
    wp.System(drifts_from_twenty, noise(1e3)).check_trace([24.0])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_policy_is_judged_alike_in_all_units(unit):
    plant = wp.System(lambda x, u: x + u / unit, noise(0.01), action_dim=1)
    loop = plant.close_loop(lambda x: -unit * drifts_from_twenty(x))
    loop.check_trace([3.0])
    with pytest.raises(TracingError, match="trace of policy"):
        loop.check_trace([24.0])


def test_a_closed_loop_checks_its_plant():
    plant = wp.System(lambda x, u: drifts_from_twenty(x) + u, noise(0.01), action_dim=1)
    with pytest.raises(TracingError, match=r"trace of f .* action \[-1\.0\]"):
        plant.close_loop(lambda x: -x, np.array([-1.0]), np.array([1.0])).check_trace([24.0])


def network():
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 64), torch.nn.ReLU(), torch.nn.Linear(64, 2)
    return torch.nn.Sequential(*layers)


@pytest.mark.parametrize("deviation", [0.0, 1e-9, 0.01])
def test_float32_rounding_is_no_mismatch(deviation):
    states = np.random.default_rng(0).normal(size=(200, 2)) * 30
    wp.System(network(), noise(deviation, 2)).check_trace(states)


def test_rounding_that_swallows_the_step_is_refused():
    system = wp.System(lambda x: x.astype(np.float32) + 0.01, noise(0.001))
    system.check_trace([5.0])
    with pytest.raises(TracingError, match="rounds by more than the noise"):
        system.check_trace([1e6])


def test_further_training_warns_once_and_keeps_the_copy():
    net = network()
    system = wp.System(net, noise(0.01, 2))
    before = system([1.0, 2.0])
    net[2].bias.data += 1
    with pytest.warns(UserWarning, match="changed since it was traced") as caught:
        for _ in range(3):
            system.check_trace([1.0, 2.0])
    assert len(caught) == 1
    assert system([1.0, 2.0]).tolist() == before.tolist()


def test_pickling_keeps_the_function_if_it_can():
    kept = pickle.loads(pickle.dumps(wp.System(drifts_from_twenty, noise(0.01))))
    with pytest.raises(TracingError, match="does not match"):
        kept.check_trace([24.0])
    dropped = pickle.loads(pickle.dumps(wp.System(lambda x: drifts_from_twenty(x), noise(0.01))))
    dropped.check_trace([24.0])
    assert dropped([24.0]).tolist() == [24.0]


def test_an_edge_at_zero_is_not_probed_within_rounding():
    trace(lambda x: np.where((x >= 0) & ~(0.3 - 0.5 * x > 1) | (2 * x - 1 < -1), x, 1.3 - x), 1)
