"""Small systems and environments that the monitor's tests share."""

import gymnasium as gym
import numpy as np

import wassprop_gym as wp
from benchmarks.oracles.cart import CART, DEVIATIONS, TRACK, brake, cart, manual_cart

__all__ = ["CART", "DEVIATIONS", "STEPPED_CART", "TRACK", "CartEnv", "brake", "cart", "manual_cart"]

STEPPED_CART = wp.System(lambda x, u: cart(x, u - 1), CART.noise, action_dim=1)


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
