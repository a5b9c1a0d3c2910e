"""Our wrappers work inside and outside Gymnasium's, and keep what an environment reports."""

import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball
from tests.systems import CART, TRACK, CartEnv, brake
from wassprop_gym import envs

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning:(wassprop_gym|tests|test_stacks)",
    "ignore:.*(infinity|symmetric|precision|overflow)",
    "ignore:no action is certified",
)


def pendulum(**options):
    return envs.StartUpright(gym.make("Pendulum-v1", max_episode_steps=8, **options))


HARMLESS = {
    "Autoreset": (),
    "ClipAction": (),
    "ClipReward": (-1, 0),
    "DtypeObservation": (np.float64,),
    "FlattenObservation": (),
    "NormalizeReward": (),
    "NumpyToTorch": (),
    "RecordEpisodeStatistics": (),
    "ReshapeObservation": ((3, 1),),
    "TransformReward": (np.negative,),
}


@pytest.mark.parametrize("is_inside", [True, False])
@pytest.mark.parametrize("name", HARMLESS)
def test_a_wrapper_that_leaves_the_model_true_changes_no_decision(name, is_inside):
    def wrap(env):
        return getattr(wrappers, name)(env, *HARMLESS[name])

    env = envs.shield(wrap(pendulum())) if is_inside else wrap(envs.shield(pendulum()))
    plain, done = envs.shield(pendulum()), False
    env.reset(seed=0), plain.reset(seed=0)
    for _ in range(20):
        action = np.float32([2])
        if done:
            found = env.step(action)[4] if name == "Autoreset" else env.reset()[1]
            expected, done = plain.reset()[1], False
        else:
            found, (*_, done, expected) = env.step(action)[4], plain.step(action)
        assert found["safety"]["assumptions_hold"] and found["safety"]["certified"]
        np.testing.assert_allclose(found["safety"]["mean"], expected["safety"]["mean"], atol=0.02)
        assert found["safety"]["interventions"] == expected["safety"]["interventions"]


@pytest.mark.parametrize("is_inside", [True, False])
@pytest.mark.parametrize("name", [*list(HARMLESS)[1:], "DictInfoToList"])
def test_so_does_a_vector_wrapper(name, is_inside):
    def wrap(env):
        return getattr(wrappers.vector, name)(env, *HARMLESS.get(name, ()))

    inner, plain = SyncVectorEnv([pendulum] * 2), envs.shield(SyncVectorEnv([pendulum] * 2))
    env = envs.shield(wrap(inner), penalty=1) if is_inside else wrap(envs.shield(inner))
    env.reset(seed=0), plain.reset(seed=0)
    for _ in range(20):
        found, expected = (each.step(np.full((2, 1), 5, np.float32))[4] for each in (env, plain))
        row = found[1]["safety"] if name == "DictInfoToList" else found["safety"]
        assert np.asarray(row["certified"]).all()
        mean = np.asarray(row["mean"]).reshape(-1, 2)[-1]
        np.testing.assert_allclose(mean, expected["safety"]["mean"][1], atol=0.02)


def test_a_system_of_ones_own_must_cover_a_wrapper_that_it_accounts_for():
    def make():
        return wrappers.RepeatAction(CartEnv(), 3)

    with pytest.raises(ValueError, match="RepeatAction, which takes several steps"):
        wp.SafetyShield(make(), CART, TRACK)
    with pytest.raises(ValueError, match="RepeatAction"):
        wp.vector.SafetyMonitor(SyncVectorEnv([CartEnv, make]), CART, TRACK)
    stacked = wrappers.FrameStackObservation(CartEnv(), 2)
    assert wp.SafetyMonitor(stacked, CART, TRACK, state=lambda obs: obs[-1]).reset(seed=0)


def test_a_monitor_follows_the_action_that_a_wrapper_has_clipped():
    env = wp.SafetyMonitor(wrappers.ClipAction(CartEnv()), CART, TRACK)
    env.reset(seed=0)
    assert all(env.step(np.float32([9]))[4]["safety"]["assumptions_hold"] for _ in range(9))


class Exact(CartEnv):
    def step(self, action):
        self.state = CART(self.state, action)
        return self.observe(), 0.0, False, False, {}


@pytest.mark.parametrize("state", [None, lambda obs: obs.astype(float)])
@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize(
    ("inner", "outer"), [(">f4", None), (">f2", None), ("f2", None), ("f4", "f8"), ("f4", "f2")]
)
def test_rounding_is_paid_for_in_every_type_and_beneath_a_cast(inner, outer, is_vector, state):
    base = Exact(dtype=np.dtype(inner))
    env = wrappers.DtypeObservation(base, np.dtype(outer)) if outer else base
    env = SyncVectorEnv([lambda env=env: env]) if is_vector else env
    system = CART.with_noise(gaussian_ball([0, 0], 0, 0))
    env = (wp.vector if is_vector else wp).SafetyMonitor(env, system, TRACK, state=state)
    env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (40, 1, 1)):
        report = env.step(action if is_vector else action[0])[4]["safety"]
        assert report["assumptions_hold"]
        assert np.linalg.norm(report["mean"] - base.state) <= report["radius"] < 0.01


def test_a_pendulum_without_gravity_wraps_without_an_alarm():
    env = envs.monitor(gym.make("Pendulum-v1", g=0))
    env.reset(seed=0)
    assert all(env.step(np.float32([2]))[4]["safety"]["assumptions_hold"] for _ in range(60))


def test_every_ball_follows_a_class_that_ignores_the_reset_mask():
    env = envs.monitor(gym.make_vec("CartPole-v1", 2))
    env.reset(seed=0)
    options = {"reset_mask": np.array([True, False]), "low": 0.2, "high": 0.2}
    observations, info = env.reset(options=options)
    np.testing.assert_array_equal(info["safety"]["mean"], observations)
    assert info["_safety"].all() and not info["safety"]["certified"].any()


@pytest.mark.parametrize("shared_memory", [False, True])
def test_a_reset_with_an_autoreset_pending_raises_no_alarm(shared_memory):
    env = envs.shield(AsyncVectorEnv([pendulum] * 2, shared_memory=shared_memory))
    for _ in range(3):
        env.reset()
        while not (result := env.step(np.ones((2, 1), np.float32)))[3].any():
            assert result[4]["safety"]["assumptions_hold"].all()
    env.close()


def test_a_step_with_six_values_keeps_its_cost():
    class Costly(CartEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward, 0.25, *rest

    env = wp.SafetyShield(Costly(), CART, TRACK, penalty=0.5)
    env.reset(seed=0, options={"start": [0.0, 0.78]})
    _, reward, cost, terminated, _, info = env.step(np.float32([1]))
    assert (reward, cost, terminated, info["cost"]) == (0.5, 0.25, False, 0.25)


@pytest.mark.parametrize("is_vector", [False, True])
def test_flat_info_is_numpy_of_fixed_types_and_shapes(is_vector):
    class Costly(CartEnv):
        def step(self, action):
            return *super().step(action)[:4], {"cost": len(self.received) % 2}

    inner = SyncVectorEnv([Costly] * 2) if is_vector else Costly()
    env = (wp.vector if is_vector else wp).SafetyShield(inner, CART, TRACK, flat_info=True)
    infos = [env.reset(seed=0)[1], *(env.step(env.action_space.sample())[4] for _ in range(4))]
    layouts = [{key: (value.dtype, value.shape) for key, value in info.items()} for info in infos]
    assert all(layout == layouts[0] for layout in layouts)
    assert {"cost", "safety_risk", "safety_action"} <= layouts[0].keys()
    assert [np.max(info["cost"]) for info in infos] == [0, 1, 0, 1, 0]


REGISTERED = EnvSpec("Cart-v0", "tests.systems:CartEnv")


def own_cart():
    spec = wp.ReachAvoid(avoid=wp.Moving(wp.Circle([1, 0], 0.3), [-0.01, 0]), stay_in=TRACK.stay_in)
    env = wp.SafetyShield(gym.make(REGISTERED), CART, spec, horizon=np.int64(4), penalty=1.0)
    return wrappers.RescaleAction(env, np.float32([0]), np.float32([1]))


def ready_pendulum():
    return envs.shield(envs.ProcessNoise(pendulum(), gaussian_ball([0, 0], 1e-6, 1e-5)), horizon=4)


@pytest.mark.parametrize("make", [own_cart, ready_pendulum])
def test_the_spec_survives_json(make):
    def run(env):
        return [env.reset(seed=0), *(env.step(np.float32([1])) for _ in range(7))]

    text = make().spec.to_json()
    again = gym.make(EnvSpec.from_json(text))
    np.testing.assert_equal(run(again), run(make()))
    assert json.loads(again.spec.to_json())["id"] == make().spec.id


def test_an_argument_that_is_code_is_named():
    with pytest.raises(TypeError, match="argument backup of SafetyShield"):
        wp.SafetyShield(gym.make(REGISTERED), CART, TRACK, backup=brake).spec.to_json()


FIT_THEN_FORK = """
import os, signal, gymnasium as gym, numpy as np, sklearn.cluster, torch, wassprop_gym as wp
from wassprop_gym.methods.quantized.compression import compress

os.register_at_fork(after_in_child=lambda: signal.alarm(200))  # a worker that hangs ends itself

points = np.random.default_rng(0).normal(size=(2000, 2))
wp.fit_noise(points[:600], components=2)
sklearn.cluster.KMeans(4, n_init=1).fit(points)  # the user's own team of threads
net = torch.nn.Sequential(torch.nn.Linear(2, 200), torch.nn.Linear(200, 200))
net(torch.ones(999, 2))
def make():
    compress(np.full(2000, 1 / 2000), points, 4, 2)  # enough points for several threads
    env = wp.envs.ProcessNoise(gym.make("MountainCarContinuous-v0"))
    return wp.envs.monitor(env, method="quantized", horizon=3, policy=lambda x: net(x)[:1])
make().reset(seed=0)
env = gym.vector.AsyncVectorEnv([make] * 2, context="fork")
print(env.reset(seed=0)[1]["safety"]["assumptions_hold"].all())
env.close()
"""


@pytest.mark.slow
def test_forked_monitors_run_whatever_the_parent_has_fitted(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setenv("MKL_NUM_THREADS", "2")
    run = subprocess.run([sys.executable, "-c", FIT_THEN_FORK], capture_output=True, text=True)
    assert run.stdout == "True\n", run.stderr
