"""The ready models and the noise wrapper agree with Gymnasium's own environments."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from wassprop_gym import envs
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture

PENDULUM, CART_POLE, MOUNTAIN_CAR = "Pendulum-v1", "CartPole-v1", "MountainCarContinuous-v0"
ACROBOT, STEPPED_CAR = "Acrobot-v1", "MountainCar-v0"
RANGES = {
    PENDULUM: ([-7, -9], [7, 9]),
    CART_POLE: ([-2.4, -3, -0.42, -4], [2.4, 3, 0.42, 4]),
    MOUNTAIN_CAR: ([-1.2, -0.08], [0.6, 0.08]),
    STEPPED_CAR: ([-1.2, -0.08], [0.6, 0.08]),
    ACROBOT: ([-4, -4, -13, -29], [4, 4, 13, 29]),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|symmetric|terminated = True|unwrapped)")


def shifted(name, shift, **options):
    env = envs.ProcessNoise(gym.make(name, **options), GaussianMixture.normal(shift, 0))
    env.reset(seed=0)
    return env


def step_from(env, state, action):
    env.unwrapped.state = np.array(state, dtype=np.float64)
    return env.step(action)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        (PENDULUM, {}),
        (PENDULUM, {"g": 3.7, "m": 0.7, "l": 1.3, "dt": 0.08, "max_torque": 1.1}),
        (CART_POLE, {}),
        (CART_POLE, {"kinematics_integrator": "semi-implicit", "length": 0.8, "force_mag": 7.0}),
        (MOUNTAIN_CAR, {}),
        (MOUNTAIN_CAR, {"power": 0.004}),
        (STEPPED_CAR, {}),
        (STEPPED_CAR, {"force": 0.003, "gravity": 0.001}),
        (ACROBOT, {}),
        (ACROBOT, {"book_or_nips": "nips", "AVAIL_TORQUE": [-2.0, 0.5, 1.0], "dt": 0.05}),
        (ACROBOT, {"LINK_LENGTH_1": 1.2, "LINK_MASS_2": 0.7, "LINK_COM_POS_2": 0.4, "dt": 0.1}),
    ],
)
def test_a_model_matches_the_real_step_within_its_noise_radius(name, changes):
    env, rng = gym.make(name).unwrapped, np.random.default_rng(0)
    vars(env).update(changes)
    system = envs.model_of(env).system
    assert system.noise.radius < 1e-6
    env.reset(seed=0)
    env.action_space.seed(0)
    for state in rng.uniform(*RANGES[name], (500, system.state_dim)):
        action = env.action_space.sample() * (2 if name in (PENDULUM, MOUNTAIN_CAR) else 1)
        env.state = state = state.astype(np.float32 if name == MOUNTAIN_CAR else np.float64)
        env.step(action)
        residual = system.residuals(state, action, env.state)
        assert np.linalg.norm(residual) <= system.noise.radius + (
            1e-9 if name == ACROBOT else 1e-14
        )


def test_mountain_cars_domain_stops_short_of_the_wall():
    system = envs.model_of(gym.make(MOUNTAIN_CAR)).system
    assert system([-1.19, -0.05], [0]).tolist() == [-1.2, 0]
    assert -1.2 < system([system.low[0], -1.0], [-1])[0] < -1.19


def test_the_pendulums_state_map_inverts_its_observation_and_pickles():
    env = gym.make(PENDULUM)
    model = pickle.loads(pickle.dumps(envs.model_of(env)))
    for seed in range(10):
        observation, _ = env.reset(seed=seed)
        np.testing.assert_allclose(model.state(observation), env.unwrapped.state, atol=2e-7)


@pytest.mark.parametrize("name", RANGES)
def test_the_wrapper_adds_the_declared_noise_and_shows_the_true_state(name):
    env, draws = envs.ProcessNoise(gym.make(name)), []
    model = envs.model_of(env)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(1000):
        state, action = env.unwrapped.state, env.action_space.sample()
        observation, _, terminated, truncated, _ = env.step(action)
        draws.append(model.system.residuals(state, action, env.unwrapped.state))
        assert observation in env.observation_space
        error = (model.state or np.array)(observation) - env.unwrapped.state
        assert np.abs(np.sin(error / 2)).max() < 1e-6
        if terminated or truncated:
            env.reset()
    deviations = np.sqrt(model.system.noise.center.covariance.diagonal())
    np.testing.assert_allclose(np.std(draws, axis=0), deviations, rtol=0.08, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"sutton_barto_reward": True}])
def test_cart_pole_ends_by_the_noisy_state(options):
    alive, fallen = (0, -1) if options else (1, 1)
    pushed = shifted(CART_POLE, [0, 0, 0.02, 0], **options)
    assert step_from(pushed, [0, 0, 0.2, 0], 1)[1:3] == (fallen, True)
    assert pushed.step(1)[1:3] == (fallen - alive, True)
    saved = shifted(CART_POLE, [0, 0, -0.02, 0], **options)
    assert step_from(saved, [0, 0, 0.2, 1], 1)[1:3] == (alive, False)
    assert saved.unwrapped.steps_beyond_terminated is None


def test_mountain_car_arrives_by_the_noisy_state():
    coast = np.zeros(1, np.float32)
    assert step_from(shifted(MOUNTAIN_CAR, [0.02, 0]), [0.43, 0.01], coast)[1:3] == (100, True)
    assert step_from(shifted(MOUNTAIN_CAR, [-0.02, 0]), [0.45, 0.01], coast)[1:3] == (0, False)


def test_the_other_goals_are_judged_by_the_noisy_state_too():
    assert step_from(shifted(STEPPED_CAR, [0.02, 0]), [0.48, 0.01], 1)[1:3] == (-1, True)
    assert step_from(shifted(ACROBOT, [3, 0, 0, 0]), [0, 0, 0, 0], 1)[1:3] == (0, True)
    assert step_from(shifted(ACROBOT, [3, 0, 0, 0]), [np.pi, 0, 0, 0], 1)[1:3] == (-1, False)


def test_noise_is_not_clipped_and_the_space_says_so():
    env = shifted(PENDULUM, [0, 0.5])
    observation = step_from(env, [1, 8], np.ones(1, np.float32))[0]
    assert observation[2] == 8.5
    assert observation in env.observation_space


@pytest.mark.parametrize("name", RANGES)
def test_noise_has_its_own_seeded_stream_and_survives_the_spec(name):
    dim = len(RANGES[name][0])
    noisy = envs.ProcessNoise(gym.make(name), GaussianMixture.normal(np.zeros(dim), 1e-5))
    action = noisy.action_space.sample()

    def run(env):
        return env.reset(seed=3)[0], env.step(action)[0], env.reset()[0]

    first, bare = run(noisy), run(gym.make(name))
    np.testing.assert_array_equal(run(noisy), first)
    np.testing.assert_array_equal(run(gym.make(noisy.spec)), first)
    assert [np.array_equal(a, b) for a, b in zip(first, bare, strict=True)] == [True, False, True]
    check_env(noisy, skip_render_check=True)


def test_the_pendulum_starts_upright_after_autoresets_too():
    wrappers = [envs.StartUpright, envs.ProcessNoise]
    many = gym.make_vec(PENDULUM, 8, "sync", wrappers=wrappers, max_episode_steps=1)
    many.reset(seed=0)
    many.step(many.action_space.sample())
    assert np.abs(many.step(many.action_space.sample())[0][:, 1:]).max() <= 0.1


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_a_vector_environment_gives_its_parameters_and_noise(mode):
    many = gym.make_vec(PENDULUM, 2, mode, wrappers=[envs.ProcessNoise], g=2.0)
    system = envs.model_of(many).system
    many.close()
    assert system([np.pi / 2, 0], [0])[1] == pytest.approx(1.5 * 2.0 * 0.05)
    assert 1e-4 < system.noise.radius < 1.01e-4


def test_rounding_widens_a_shaped_noise_ball_in_every_direction():
    flat = AmbiguityBall(GaussianMixture.normal([0, 0], 0), 1e-3, shape=[0, 1e-6])
    noise = envs.model_of(gym.make(MOUNTAIN_CAR), noise=flat).system.noise
    rounding = noise.radius - 1e-3
    assert rounding <= noise.spread[0] < 1e-4
    assert noise.spread[1] == pytest.approx(1e-3 + rounding)


def test_what_has_no_model_is_refused():
    class Windy(type(gym.make(PENDULUM).unwrapped)):
        def step(self, u):
            return super().step(u + 1)

    class Rusty(type(gym.make(ACROBOT).unwrapped)):
        def _dsdt(self, state):
            return 0.9 * np.array(super()._dsdt(state))

    shaky = gym.make(ACROBOT)
    shaky.unwrapped.torque_noise_max = 0.1
    with pytest.raises(ValueError, match="torque_noise_max"):
        envs.model_of(shaky)
    for env in (Windy(), Rusty(), gym.make("FrozenLake-v1")):
        with pytest.raises(ValueError, match="no ready model"):
            envs.model_of(env)
        with pytest.raises(TypeError, match="env must be a single Pendulum-v1"):
            envs.ProcessNoise(env)
    with pytest.raises(TypeError, match=r"gym\.make\(id\)"):
        envs.model_of(PENDULUM)
    mixed = gym.vector.SyncVectorEnv([lambda g=g: gym.make(PENDULUM, g=g) for g in (9.0, 10.0)])
    with pytest.raises(ValueError, match="differ in their parameters"):
        envs.model_of(mixed)


def test_misplaced_or_misshapen_noise_is_refused():
    with pytest.raises(ValueError, match="put ProcessNoise first"):
        envs.ProcessNoise(gym.wrappers.RecordEpisodeStatistics(gym.make(CART_POLE)))
    with pytest.raises(ValueError, match="noise has dimension 3 but the state has dimension 2"):
        envs.ProcessNoise(gym.make(PENDULUM), GaussianMixture.normal([0, 0, 0], 1))
    with pytest.raises(TypeError, match="noise must be a wassprop_gym"):
        envs.ProcessNoise(gym.make(PENDULUM), 0.01)
