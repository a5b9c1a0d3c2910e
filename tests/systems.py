"""Small systems and environments that the monitor's tests share."""

import gymnasium as gym
import numpy as np

import wassprop_gym as wp
from tests.random_maps import gaussian_ball


def cart(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]])


def brake(x):
    return np.clip(-5 * x[1:], -1, 1)


DEVIATIONS = np.array([0.001, 0.01])
CART = wp.System(cart, gaussian_ball([0, 0], DEVIATIONS**2, 1e-4), action_dim=1)
STEPPED_CART = wp.System(lambda x, u: cart(x, u - 1), CART.noise, action_dim=1)
TRACK = wp.ReachAvoid(stay_in=wp.Box([-1, -0.8], [1, 0.8]), reach=wp.Box([0.4], [0.9], dims=[0]))


class CartEnv(gym.Env):
    """A noisy cart whose episodes have random lengths. It remembers the actions it received."""

    def __init__(self, discrete=False, dtype=np.float64, longest=10**9):
        self.observation_space = gym.spaces.Box(-9, 9, (2,), dtype)
        self.action_space = gym.spaces.Discrete(3) if discrete else gym.spaces.Box(-1, 1, (1,))
        self.discrete, self.longest, self.received = discrete, longest, []

    def observe(self):
        return self.state.astype(self.observation_space.dtype)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array((options or {}).get("start", self.np_random.uniform(-0.1, 0.1, 2)))
        self.left = self.np_random.integers(self.longest // 2, self.longest)
        return self.observe(), {}

    def step(self, action):
        self.received.append(action)
        push = [action - 1] if self.discrete else np.asarray(action, dtype=float)
        self.state = cart(self.state, push) + DEVIATIONS * self.np_random.standard_normal(2)
        self.left -= 1
        return self.observe(), 1.0, False, bool(self.left == 0), {}


gym.register("tests/Cart-v0", CartEnv)


def manual_cart():
    """Return the system and the specification of the manual's cart, with no speed limit."""
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 0.002**2), radius=2e-4)
    system = wp.System(lambda x, u: x + 0.1 * np.array([x[1], u[0]]), noise, action_dim=1)
    return system, wp.ReachAvoid(stay_in=wp.Box([-3], [3], dims=[0]))
