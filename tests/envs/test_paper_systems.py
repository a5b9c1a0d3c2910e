"""The paper's four systems are the ones that it defines, as systems and as environments."""

import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from benchmarks.oracles.adversaries import nominal, simulate
from wassprop_gym import envs

IDS = [
    f"wassprop/{name}-v0"
    for name in ("QuadrupleTank", "DoubleSpiral", "AuthorsSpiral", "NNPendulum", "Switched")
]


def test_the_tank_maps_its_initial_mean_as_by_hand():
    tank = envs.quadruple_tank()
    expected = [1.102, 1.828, 0.362, 0.737]
    np.testing.assert_allclose(tank.system(tank.initial.center.mean), expected)
    assert tank.system.noise.center.covariance[0, 1] == pytest.approx(1e-4)


@pytest.mark.parametrize(("point", "turn"), [(-1 + 0.3j, 1), (-0.5j, 1), (1e-9 - 0.5j, -1)])
def test_the_spiral_turns_left_up_to_the_switching_line_and_right_beyond(point, turn):
    image = 0.8 * np.exp(turn * 1j * np.pi / 8) * point
    found = envs.double_spiral().system([point.real, point.imag])
    np.testing.assert_allclose(found, [image.real, image.imag])


@pytest.mark.parametrize(("start", "mean"), [("upper", [0.40, 0.98]), ("lower", [-0.62, -1.07])])
def test_the_switched_system_has_the_reference_means_at_step_8(start, mean):
    switched = envs.switched(start)
    states, _ = simulate(switched.system, switched.initial, 8, nominal)
    np.testing.assert_allclose(states[-1].mean(axis=0), mean, atol=0.015)


def test_the_switched_system_clips_and_takes_the_first_box():
    system = envs.switched().system
    np.testing.assert_allclose(system([2.4, 2.3]), [2, 2])
    np.testing.assert_allclose(system([0.9, 0.9]), [0.9 * (0.79 + 0.175), 0.9 * 0.825])


def test_the_shipped_weights_are_the_system_and_fit_the_pendulum():
    import torch
    from safetensors.torch import load_file

    from wassprop_gym.envs import paper, train_nn_pendulum

    network = train_nn_pendulum.new_network()
    network.load_state_dict(load_file(paper.NETWORK_WEIGHTS))
    assert train_nn_pendulum.rms_error(network) < 0.005
    states = np.random.default_rng(0).uniform(-4, 4, (100, 2))
    expected = network(torch.from_numpy(states)).detach().numpy()
    np.testing.assert_allclose(envs.nn_pendulum().system(states), expected, atol=1e-12)


def test_the_network_follows_the_differential_equation():
    from scipy.integrate import solve_ivp

    path = solve_ivp(lambda _, x: [x[1], -np.sin(x[0]) - x[1] / 2], (0, 0.25), [-2, 0.8], rtol=1e-9)
    np.testing.assert_allclose(envs.nn_pendulum().system([-2, 0.8]), path.y[:, -1], atol=0.005)


def test_training_is_seeded_and_lowers_the_error():
    from wassprop_gym.envs.train_nn_pendulum import rms_error, train

    untrained, first, second = (rms_error(train(1, steps, steps + 1)) for steps in (0, 20, 20))
    assert first == second < untrained / 2


def test_the_network_runs_without_torch_or_pygame():
    program = (
        "import sys, gymnasium as gym, wassprop_gym.envs\n"
        "env = gym.make('wassprop/NNPendulum-v0', render_mode='rgb_array')\n"
        "env.reset(seed=0); env.step(0); env.render()\n"
        "assert not {'torch', 'pygame'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", ["quadruple_tank", "double_spiral", "nn_pendulum", "switched"])
def test_radii_are_arguments_and_benchmarks_pickle(name):
    benchmark = getattr(envs, name)(initial_radius=0.2, noise_radius=0.3)
    copy = pickle.loads(pickle.dumps(benchmark))
    assert (copy.initial.radius, copy.system.noise.radius) == (0.2, 0.3)
    with pytest.raises(ValueError, match="noise_radius must be non-negative"):
        getattr(envs, name)(noise_radius=-1)


@pytest.mark.filterwarnings("ignore:.*infinity")
@pytest.mark.parametrize("name", IDS)
def test_environments_pass_check_env(name):
    check_env(gym.make(name, render_mode="rgb_array").unwrapped)


@pytest.mark.parametrize("start", ["upper", "lower"])
def test_a_switched_episode_ends_in_a_target(start):
    env = gym.make("wassprop/Switched-v0", start=start)
    env.reset(seed=0)
    while not (result := env.step(0))[2]:
        assert not result[3]
    assert result[1] == 1


def test_an_unknown_start_is_refused():
    with pytest.raises(ValueError, match='start must be "upper" or "lower"'):
        envs.switched("middle")
