"""`learn_system` on simulators that the package does not ship."""

import runpy
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import wassprop_gym as wp
from benchmarks import simulators
from wassprop_gym.learning import routes

SPEC = wp.ReachAvoid(stay_in=wp.Box([-0.5], [0.5], dims=[0]))


class Magnet(gym.Env):
    """An unstable ball under a magnet, with gusts. Its equilibrium needs a current."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, action_space=None, current=lambda action: action[0], gust=0.002):
        self.action_space = action_space or spaces.Box(-1, 3, (1,), np.float32)
        self.current, self.gust, self.options = current, gust, []
        self.x = np.zeros(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.options.append(options)
        self.x[:] = self.np_random.uniform(-0.03, 0.03, 2)
        return self.x, {}  # the same array every time

    def step(self, action):
        assert self.action_space.contains(action)
        self.x[:] = self.mean(self.x, self.current(action))
        self.x[1] += self.np_random.normal(0, self.gust)
        return self.x, 0.0, bool(abs(self.x[0]) > 0.5), False, {}

    @staticmethod
    def mean(x, current):
        speed = x[1] + 0.05 * (4 * np.tan(x[0]) + 3 * (current - 1) * (1 + 0.3 * x[0]))
        return np.array([x[0] + 0.05 * speed, speed])


def quickly(env, spec=SPEC, **options):
    return wp.learn_system(env, spec, **{"steps": 1500, "progress": False, **options})


def test_the_model_is_the_plant_and_the_seed_decides_it():
    env = Magnet()
    first, again, other = (quickly(env, seed=seed, options={"a": 1}) for seed in (0, 0, 1))
    assert str(first.report) == str(again.report) != str(other.report)
    assert all(options == {"a": 1} for options in env.options) and first.report.transitions == 1500
    np.testing.assert_allclose(first([0.2, -0.3], [0]), Magnet.mean([0.2, -0.3], 0), atol=1e-3)
    assert first.report.noise[1] == pytest.approx(0.002, rel=0.15)


def test_a_nested_discrete_action_a_policy_and_a_state_read_from_the_simulator():
    space = spaces.Dict(coil=spaces.Discrete(3, start=-1), boost=spaces.MultiBinary(1))
    env = Magnet(space, lambda action: action["coil"] + 2 * action["boost"][0], gust=0)
    seen = []
    system = quickly(
        env,
        state=wp.FromEnv(lambda env, obs, info: env.x),
        policy=lambda x: seen.append(x) or [0, 1],
    )
    u = [1 if key == "boost" else -1 for key in space]
    np.testing.assert_allclose(system([0.1, 0.1], u), Magnet.mean([0.1, 0.1], 1), atol=1e-4)
    assert len(seen) > 50


def test_a_wrapper_that_was_learned_through_needs_no_mention():
    env = gym.wrappers.RescaleAction(Magnet(), np.float32(-1), np.float32(1))
    shielded = wp.SafetyShield(env, quickly(env), SPEC, backup="auto", horizon=5)
    assert shielded.reset(seed=0)[1]["safety"]["certified"]


def test_a_hidden_velocity_is_named():
    assert quickly(Magnet(), state=lambda obs: obs[:1]).report.undetermined == (0,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 50}, "too few transitions: steps=50"),
        ({"state": lambda obs: obs * np.nan}, r"state\(obs\), after 0 steps, contains NaN"),
        ({"spec": wp.ReachAvoid(stay_in=wp.Box([1, 1], [2, 2]))}, "no state that satisfies spec"),
        ({"spec": wp.Box([0], [1])}, "spec must be a wassprop_gym.ReachAvoid"),
        ({"policy": lambda x: x}, r"policy\(state\) must have shape \(1,\)"),
        ({"angles": [2]}, "angles must list coordinates"),
        ({"env": Magnet(spaces.Discrete(1), float)}, r"action u\[0\] is constant"),
        ({"env": gym.make_vec("CartPole-v1", 2)}, "single gymnasium.Env"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quickly(**{"env": Magnet(), **options})


def under_the_shield(env, system, spec, steps, **options):
    env = wp.SafetyShield(env, system, spec, backup="auto", horizon="auto", **options)
    env.reset(seed=7)
    env.action_space.seed(7)
    reports = [env.step(env.action_space.sample())[4]["safety"] for _ in range(steps)]
    assert all(report["estimated"] and not report["violated"] for report in reports)
    keys = ("certified", "action_certified", "episode_certified", "intervened")
    return env, {key: np.mean([report[key] for report in reports]) for key in keys}


def test_a_noisy_plant_keeps_a_promise_and_is_explored_under_its_shield():
    system = quickly(Magnet(), steps=3000)
    assert "under the shield of a first fit" in system.report.conditions[0]
    _, shares = under_the_shield(Magnet(), system, SPEC, 300, episode_risk=0.01, episode_steps=300)
    assert shares["episode_certified"] == 1 and shares["certified"] > 0.95
    assert 0.05 < shares["intervened"] < 0.8


def test_an_angle_that_wraps_at_its_rest_has_an_arc_for_its_domain():
    env, spec, _ = simulators.wrapping_pole()
    system = quickly(env, spec, steps=3000)
    assert system.angles == (0,) and 0.5 < system.high[0] - system.low[0] < 2 * (np.pi - 2.8) + 1e-9
    assert under_the_shield(env, system, spec, 300)[1]["certified"] > 0.95


def test_mujoco_is_balanced_and_a_heavier_pole_raises_the_alarm():
    bare, spec, _ = simulators.inverted_pendulum()
    env, shares = under_the_shield(bare, quickly(bare, spec, steps=5000), spec, 400)
    assert (
        min(shares["certified"], shares["action_certified"]) > 0.95 and shares["intervened"] < 0.6
    )
    bare.unwrapped.model.body("pole").mass[:] *= 1.2
    with pytest.warns(UserWarning, match="contradict"):
        reports = [env.step(env.action_space.sample())[4]["safety"] for _ in range(10)]
    assert not reports[-1]["assumptions_hold"] and not reports[-1]["certified"]


def test_a_shield_certifies_no_state_outside_the_data():
    system = quickly(Magnet())
    wide = wp.ReachAvoid(stay_in=wp.Box([-5], [5], dims=[0]))
    shield = wp.Shield(system, wide, actions=wp.Box([-1], [3]), backup="auto", horizon="auto")
    assert shield.reset([0, 0])["certified"]
    with warnings.catch_warnings(action="ignore"):
        assert not shield.reset([system.high[0] + 0.01, -0.5])["certified"]


@pytest.mark.slow
def test_the_example(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "learned_model.py"))
    example["main"](steps=4000, episodes=1)
    bare, shielded, *_ = capsys.readouterr().out.splitlines()[-1].split()
    assert int(bare) < 50 and int(shielded) == 1000


def test_the_data_cover_the_whole_rail_of_a_cart():
    spec = wp.ReachAvoid(stay_in=wp.Box([-2.4, -0.2], [2.4, 0.2], dims=[0, 2]))
    report = wp.learn_system(gym.make("CartPole-v1"), spec, steps=20_000, progress=False).report
    assert report.low[0] < -2.2 and report.high[0] > 2.2


LOT = simulators.within([30, 18, 3], [0, 1, 3])


def car():
    """Starts at rest in the middle of a lot that is a hundred steps wide at full speed."""

    def f(x, u):
        rates = x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 0.3 * x[3] * u[1], 5 * u[0]
        x = x + 0.2 * np.array(rates)
        return np.array([x[0], x[1], (x[2] + np.pi) % (2 * np.pi) - np.pi, x[3]])

    starts = [0, 0, -np.pi, 0], [0, 0, np.pi, 0]
    plant = simulators.Plant(f, spaces.Box(-1, 1, (2,)), starts, [0] * 4)
    return gym.wrappers.TimeLimit(plant, 200)


def test_a_car_is_shielded_all_over_its_lot():
    system = quickly(car(), LOT, steps=15_000)
    assert not system.report.warnings and system.report.transitions == 15_000
    env = wp.SafetyShield(car(), system, LOT)
    for seed, goal in enumerate([(25, 14), (-25, 14), (25, -14), (-25, -14)]):
        x, info = env.reset(seed=seed)
        while np.hypot(*(way := goal - x[:2])) > 1:
            turn = np.angle(complex(*way) * np.exp(-1j * x[2]))
            x, _, _, late, info = env.step(np.float32([2.5 - x[3], 2 * turn]).clip(-1, 1))
            assert info["safety"]["episode_certified"] and not late


def test_a_shield_that_confines_the_plant_is_warned_of():
    with pytest.warns(UserWarning, match=r"x\[0\] from .* allows -30 to 30.*options=") as caught:
        report = quickly(car(), LOT).report
    assert report.warnings == (str(caught[0].message),) and caught[0].filename == __file__
    assert "x[3]" not in report.warnings[0]


def test_a_fit_from_tours_that_gives_no_promise_yields_to_one_without(monkeypatch):
    validated = routes._validated

    def near_home(learner, fit, *rest):
        return validated(learner, fit, *rest) if fit.system.high[0] < 15 else None

    monkeypatch.setattr(routes, "_validated", near_home)
    with pytest.warns(UserWarning, match="small part of stay_in"):
        system = quickly(car(), LOT, steps=4000)
    assert system.calibration is None and system.report.transitions == 4000
