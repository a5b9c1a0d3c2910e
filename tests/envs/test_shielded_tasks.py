"""Small seeded versions of `benchmarks.shielding`, and the tightness that CartPole needs."""

import gymnasium as gym
import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks import shielding
from wassprop_gym import envs
from wassprop_gym.envs.episodes import noisy_pendulum, run_episode
from wassprop_gym.envs.feedback import SaturatedFeedback
from wassprop_gym.envs.navigation import TRUE_NOISES


@pytest.mark.parametrize("true_noise", TRUE_NOISES)
def test_a_reckless_driver_arrives_without_a_crash(true_noise):
    unshielded, shielded, _ = shielding.navigate(true_noise, 20)
    assert unshielded.violations >= 10
    assert shielding.plausibility(unshielded) >= shielding.SIGNIFICANCE
    assert shielded.violations == 0
    assert shielded.claimed_risk < 0.005
    assert shielded.arrivals >= 18


def test_only_the_shield_with_a_radius_keeps_its_claim_under_worse_noise():
    def drive(episodes, **options):
        env = gym.make("wassprop/Navigation-v0", 60, true_noise="leaning", noise_radius=0.004)
        return shielding.run(
            envs.shield(env, horizon=10, **options), episodes, envs.straight_to_goal
        )

    center = envs.NavigationEnv().process_noise.center
    assert shielding.plausibility(drive(100, noise=center, false_alarm=0)) < 1e-6
    assert drive(8).violations == 0


def test_a_random_policy_keeps_the_noisy_cart_pole_up():
    result = shielding.balance_cart_pole(6)
    assert result.terminations == 0
    assert (
        shielding.plausibility(result) > 0.01
    )  # max_risk lets a few episodes pass the speed limit
    assert 0 < result.replaced <= 0.3
    assert result.uncertified <= 0.05


@pytest.mark.parametrize("options", [{}, {"backup": SaturatedFeedback((20, 5), 2)}])
def test_a_random_policy_keeps_the_noisy_pendulum_up(options):
    assert shielding.run(envs.monitor(noisy_pendulum()), 3).violations == 3
    result = shielding.balance_pendulum(10, **options)
    assert result.violations == 0
    assert result.uncertified <= 0.05


def test_cart_poles_mean_angle_is_bounded_closely_and_soundly_20_steps_ahead():
    env = envs.ProcessNoise(gym.make("CartPole-v1"))
    system, actions = envs.model_of(env).system, [1, 0, 0, 1] * 5
    rest = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(4), 0), 0)
    low, high = wp.propagate(system, rest, 20, actions=np.c_[actions])[20].mean_bounds()
    assert (high[2] - low[2]) / 2 <= 0.006

    # The real step, with the whole radius spent on a shift of the angle. Half of the draws mirror
    # the others, which leaves almost no sampling error in the mean.
    draws = system.noise.center.sample(20 * 25, 0).reshape(25, 20, 4)
    real = gym.make("CartPole-v1").unwrapped
    for side, bound in [(-1, low[2]), (1, high[2])]:
        angles = []
        for noises in np.concatenate([draws, -draws]):
            real.reset(seed=0)
            real.state = np.zeros(4)
            for action, noise in zip(actions, noises, strict=True):
                real.step(action)
                real.state = real.state + noise + [0, 0, side * system.noise.radius, 0]
            angles.append(real.state[2])
        assert 0 < side * (bound - np.mean(angles)) < 0.003


def test_the_benchmark_prints_every_figure_and_the_table(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["shielding", "--scale", "0.001"])
    shielding.main()
    output = capsys.readouterr().out
    assert output.count(": met)") + output.count(": MISSED)") == 16
    assert output.count("  claim ") == 6


@pytest.mark.parametrize("name", ["MountainCar-v0", "MountainCarContinuous-v0"])
def test_a_mountain_car_arrives_under_a_promise(name):
    env = envs.shield(gym.make(name), episode_risk=0.01)

    def swing(observation):
        push = 1 if observation[1] > 0 else -1
        return np.float32([push]) if env.action_space.shape else 1 + push

    episode = run_episode(env, swing, seed=0)
    assert episode.promised and episode.terminated and not episode.violated.any()
