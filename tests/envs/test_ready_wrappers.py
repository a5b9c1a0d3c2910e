"""`envs.monitor` and `envs.shield` wrap every known environment in one line."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from wassprop_gym import envs
from wassprop_gym.distributions import GaussianMixture
from wassprop_gym.envs.episodes import noisy_pendulum
from wassprop_gym.regions import Box, ReachAvoid

CLASSIC = ["Pendulum-v1", "CartPole-v1", "MountainCarContinuous-v0"]
NAVIGATION = "wassprop/Navigation-v0"
pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|symmetric|unwrapped)")


def random_reports(env, steps):
    env.action_space.seed(0)
    yield env.reset(seed=0)[1]["safety"]
    for _ in range(steps):
        _, _, terminated, truncated, info = env.step(env.action_space.sample())
        yield info["safety"]
        if isinstance(env, gym.Env) and (terminated or truncated):
            env.reset()


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("name", CLASSIC)
def test_the_real_environment_raises_no_alarm(name, noisy):
    env = envs.ProcessNoise(gym.make(name)) if noisy else gym.make(name)
    assert all(report["assumptions_hold"] for report in random_reports(envs.monitor(env), 600))


@pytest.mark.parametrize("name", ["QuadrupleTank", "DoubleSpiral", "NNPendulum", "Switched"])
def test_the_papers_environments_are_monitored(name):
    reports = list(random_reports(envs.monitor(gym.make(f"wassprop/{name}-v0"), horizon=2), 3))
    assert all(report["assumptions_hold"] for report in reports)
    assert all(np.isfinite(report["tube_radius"]).all() for report in reports)


@pytest.mark.filterwarnings("ignore:.*(contradict|assumption)")
def test_a_wrong_noise_ball_is_noticed():
    env = envs.monitor(noisy_pendulum(), noise=GaussianMixture.normal([0, 0], [0, 1e-6]))
    assert not list(random_reports(env, 100))[-1]["assumptions_hold"]


@pytest.mark.parametrize("wrap", [envs.monitor, envs.shield])
@pytest.mark.parametrize("name", CLASSIC)
def test_wrapped_environments_pass_check_env_and_survive_the_spec(name, wrap):
    env = wrap(envs.ProcessNoise(gym.make(name)), horizon=4)
    check_env(env, skip_render_check=True)
    np.testing.assert_equal(
        list(random_reports(gym.make(env.spec), 5)), list(random_reports(env, 5))
    )


@pytest.mark.parametrize("wrap", [envs.monitor, envs.shield])
def test_a_vector_environment_reports_what_a_single_one_does(wrap):
    many = wrap(gym.vector.SyncVectorEnv([noisy_pendulum] * 2))
    single = wrap(noisy_pendulum())
    many.reset(seed=0)
    single.reset(seed=1)
    for _ in range(20):
        batch = many.step(np.ones((2, 1), np.float32))[4]["safety"]
        report = single.step(np.ones(1, np.float32))[4]["safety"]
        np.testing.assert_allclose(batch["tube_mean_high"][1], report["tube_mean_high"])


def test_gymnasiums_own_vector_cart_pole_is_shielded():
    many = envs.shield(gym.make_vec("CartPole-v1", 3))
    reports = list(random_reports(many, 60))
    assert not any(report["violated"].any() for report in reports)
    assert reports[-1]["interventions"].all()


def test_keywords_replace_the_defaults():
    spec = ReachAvoid(stay_in=Box([-9], [9], dims=[1]))
    env = envs.monitor(gym.make("Pendulum-v1"), spec=spec, horizon=2, policy=lambda x: np.ones(1))
    report = env.reset(seed=0)[1]["safety"]
    system = envs.model_of(env).system
    assert report["certified"]
    np.testing.assert_allclose(report["tube_mean"][0], system(report["mean"], [1]))
    assert len(report["tube_mean"]) == 2


def test_wrappers_that_would_falsify_the_model_are_refused():
    halved = gym.wrappers.TransformObservation(gym.make(NAVIGATION), lambda x: x / 2, None)
    with pytest.raises(ValueError, match=r"changes each observation.*state="):
        envs.shield(halved)
    report = envs.shield(halved, state=lambda x: 2 * x).reset(seed=0)[1]["safety"]
    np.testing.assert_allclose(report["mean"], halved.unwrapped.state)
    with pytest.raises(ValueError, match="changes each action"):
        envs.shield(gym.wrappers.TransformAction(gym.make(NAVIGATION), np.negative, None))
    with pytest.raises(ValueError, match="changes each observation"):
        envs.monitor(gym.wrappers.vector.NormalizeObservation(gym.make_vec("CartPole-v1", 2)))
    with pytest.raises(ValueError, match="pass only one"):
        system = envs.model_of(halved).system
        envs.monitor(halved.env, system=system, noise=system.noise)
