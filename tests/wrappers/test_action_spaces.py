"""Every kind of action space, and the masks that an environment has by itself."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

import wassprop_gym as wp
from tests.systems import CART, STEPPED_CART, TRACK, CartEnv, cart
from wassprop_gym.wrappers.action_layout import ActionLayout

HALF = spaces.Box(-0.5, 0.5, (1,))
SWITCH = spaces.Discrete(3, start=-1)
# Each space has a push that its values add up to, written without the layout.
PUSHES = {
    "multi-discrete": (spaces.MultiDiscrete([3, 3], start=[-1, -1]), lambda a: a[0] - a[1] / 2),
    "multi-binary": (spaces.MultiBinary(2), lambda a: a[0] - a[1] / 2),
    "integer box": (spaces.Box(-1, 1, (1, 2), np.int16), lambda a: a[0, 0] - a[0, 1] / 2),
    "half floats": (spaces.Box(-1, 1, (2,), np.float16), lambda a: float(a[0]) - float(a[1]) / 2),
    "tuple": (spaces.Tuple([SWITCH, HALF]), lambda a: a[0] - float(a[1][0]) / 2),
    "dict": (
        spaces.Dict([("z", HALF), ("a", spaces.Dict(gear=SWITCH))]),
        lambda a: float(a["z"][0]) - a["a"]["gear"] / 2,
    ),
}
TWO_PUSHES = wp.System(lambda x, u: cart(x, u[:1] - u[1:] / 2), CART.noise, action_dim=2)
SLOW = wp.ReachAvoid(stay_in=wp.Box([-0.5, -0.3], [0.5, 0.3]))


class Pushed(CartEnv):
    def __init__(self, name):
        super().__init__()
        self.action_space, self.push = PUSHES[name]

    def step(self, action):
        assert action in self.action_space
        self.last = action
        return super().step([self.push(action)])


@pytest.mark.parametrize("name", PUSHES)
def test_a_shield_applies_and_reports_actions_of_the_space(name):
    env, interventions = wp.SafetyShield(Pushed(name), TWO_PUSHES, SLOW, horizon=7), 0
    vector = SyncVectorEnv([lambda: Pushed(name)])
    many = wp.vector.SafetyShield(vector, TWO_PUSHES, SLOW, horizon=7)
    many = gym.wrappers.vector.DictInfoToList(many)
    env.reset(seed=0), many.reset(seed=0), many.action_space.seed(0)
    for _ in range(80):
        actions = many.action_space.sample()
        (action,) = gym.vector.utils.iterate(many.action_space, actions)
        certified = env.assess(action).certified
        assert env.assess_many([action, action]).certified.tolist() == [certified] * 2
        report, row = env.step(action)[4]["safety"], many.step(actions)[4][0]["safety"]
        assert report["assumptions_hold"] and not report["violated"]
        assert not (certified and report["intervened"])
        np.testing.assert_equal(report["proposed_action"], action)
        np.testing.assert_equal(report["action"], env.unwrapped.last)
        np.testing.assert_equal(row["action"], report["action"])
        interventions += report["intervened"]
    assert interventions


def test_actions_that_do_not_fit_are_named():
    layout = ActionLayout(PUSHES["dict"][0])
    with pytest.raises(ValueError, match=r"action\['a'\] must be a dict with keys \['gear'\]"):
        layout.flatten({"z": [0.0], "a": 1})
    with pytest.raises(ValueError, match=r"action\['z'\] must have shape \(1,\)"):
        layout.flatten({"z": [0.0, 0.0], "a": {"gear": 1}})
    with pytest.raises(TypeError, match="got Text"):
        ActionLayout(spaces.Tuple([HALF, spaces.Text(3)]))


class NoCoasting(CartEnv):
    def __init__(self):
        super().__init__(discrete=True)

    def action_masks(self):
        return [True, False, True]

    def step(self, action):
        assert action != 1
        return super().step(action)


class NoCoastingByInfo(CartEnv):
    def __init__(self):
        super().__init__(discrete=True)

    def reset(self, **options):
        return super().reset(**options)[0], {"action_mask": np.int8([1, 0, 1])}

    def step(self, action):
        assert action != 1
        return *super().step(action)[:4], {"action_mask": np.int8([1, 0, 1])}


@pytest.mark.parametrize("kind", [NoCoasting, NoCoastingByInfo])
@pytest.mark.parametrize("vector", [None, SyncVectorEnv, AsyncVectorEnv])
def test_the_environments_own_mask_holds_at_a_wall(kind, vector):
    def make():
        return gym.wrappers.TimeLimit(kind(), 100)

    env = (wp.vector if vector else wp).SafetyShield(
        vector([make]) if vector else make(), STEPPED_CART, TRACK
    )
    env.reset(seed=0)
    masks = set()
    for step in range(60):
        masks.add(tuple(np.ravel(env.action_masks()).tolist()))
        action = 2 if step % 9 else 1
        report = env.step(np.array([action]) if vector else action)[4]["safety"]
        assert not report["violated"]
    env.close()
    assert masks == {(True, False, True), (True, False, False)}
