"""Shield an environment of your own: a heater whose room must stay between 18 and 24 degrees."""

import gymnasium as gym
import numpy as np

import wassprop_gym as wp


def f(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    room, radiator = x  # two temperatures; it is 10 degrees outside
    warming = 0.1 * (radiator - room) - 0.05 * (room - 10)
    return np.array([room + warming, 0.6 * radiator + 16 * u[0]])


class Heater(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(0.0, 1.0, (1,), np.float32)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        super().reset(seed=seed)
        self.state = np.array([21.0, 26.0])
        return self.state.copy(), {}

    def step(self, action: np.ndarray) -> tuple:
        self.state = f(self.state, action.astype(float)) + self.np_random.normal(0, 0.05, 2)
        return self.state.copy(), -float(action[0]), False, False, {}


noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 0.05**2), radius=0.005)
system = wp.System(f, noise, action_dim=1)
spec = wp.ReachAvoid(stay_in=wp.Box([18, 10], [24, 45]))  # and the radiator must not scald
env = wp.SafetyShield(Heater(), system, spec, episode_risk=0.01, episode_steps=100)

env.reset(seed=0)
for step in range(100):
    state, _, _, _, info = env.step(np.zeros(1, np.float32))  # A miser never heats.
    if step % 20 == 19:
        safety = info["safety"]
        promise = "holds" if safety["episode_certified"] else "has ended"
        print(f"room {state[0]:.1f}, heating {safety['action'][0]:.2f}, the promise {promise}")
