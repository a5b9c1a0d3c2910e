"""An environment with any spaces, for tests in which its steps do not matter."""

import gymnasium as gym


class SpacesOnly(gym.Env):
    def __init__(self, observations, actions=None):
        self.observation_space = observations
        self.action_space = gym.spaces.Box(-1, 1, (1,)) if actions is None else actions
        self.observation_space.seed(0)

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 0.0, False, False, {}
