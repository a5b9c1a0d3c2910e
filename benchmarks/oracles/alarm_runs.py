"""Runs of a two-dimensional system whose noise is at the edge of its ball, or far outside it."""

import warnings

import gymnasium as gym
import numpy as np
from scipy.special import ndtri

import wassprop_gym as wp

DEVIATION, RADIUS = 0.01, 0.1  # the radius is in deviations
NOISE = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], DEVIATION**2), RADIUS * DEVIATION)
SPEC = wp.ReachAvoid(stay_in=wp.Box([-5, -5], [5, 5]))
AXIS = np.array([1.0, 0.0])


def decay(x):
    return 0.5 * x


def _tail_thrown(mass):
    """Throw the draws that lie farthest along an axis further still."""
    return lambda z: z + AXIS * (z[..., :1] > -ndtri(mass)) * RADIUS / mass**0.5


# Each maps standard normal draws, one row for each step, and moves them by RADIUS in mean square.
AT_THE_EDGE = {
    "shifted": lambda z: z + RADIUS * AXIS,
    "stretched": lambda z: z * (1 + RADIUS / 2**0.5),
    "stretched along an axis": lambda z: z * (1 + RADIUS * AXIS),
    "shifted with the last draw": lambda z: z + RADIUS * AXIS * np.sign(np.roll(z, 1, axis=0)),
    "tail of 10% thrown": _tail_thrown(0.1),
    "tail of 0.1% thrown": _tail_thrown(0.001),
    "tail of 0.01% thrown": _tail_thrown(0.0001),
}
OUTSIDE = {"doubled": lambda z: 2 * z, "biased": lambda z: z + AXIS}


class Runs(gym.vector.VectorEnv):
    """Independent runs of `decay`, under `draws` of shape (steps, runs, 2), in deviations."""

    def __init__(self, draws):
        self.draws, self.num_envs = draws, draws.shape[1]
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.single_action_space = gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        self.states, self.noise = np.zeros((self.num_envs, 2)), iter(DEVIATION * self.draws)
        return self.states, {}

    def step(self, actions):
        self.states = decay(self.states) + next(self.noise)
        never = np.zeros(self.num_envs, dtype=bool)
        return self.states, np.zeros(self.num_envs), never, never, {}


def steps_to_alarm(draws, noise=NOISE, **options):
    """Return the step of each run's alarm, or infinity if there is none."""
    env = wp.vector.SafetyMonitor(Runs(draws), wp.System(decay, noise), SPEC, horizon=1, **options)
    alarms, actions = np.full(env.num_envs, np.inf), np.zeros(env.num_envs, dtype=int)
    env.reset()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for step in range(1, len(draws) + 1):
            hold = env.step(actions)[4]["safety"]["assumptions_hold"]
            alarms[~hold & np.isinf(alarms)] = step
            if not hold.any():
                break
    return alarms


def count_false_alarms(adversary, runs, steps, **options):
    draws = AT_THE_EDGE[adversary](np.random.default_rng(0).standard_normal((steps, runs, 2)))
    return int(np.isfinite(steps_to_alarm(draws, **options)).sum())


def median_delay(change, good_steps, runs):
    """Return the median number of steps from a change to the alarm; an earlier alarm is no find."""
    draws = np.random.default_rng(1).standard_normal((good_steps + 1000, runs, 2))
    draws[good_steps:] = OUTSIDE[change](draws[good_steps:])
    delays = steps_to_alarm(draws) - good_steps
    return float(np.median(np.where(delays > 0, delays, np.inf)))


def least_alarming_kick(step, noise=NOISE, axis=AXIS, **options):
    """Return the least kick, in deviations and within 2%, that raises the alarm at this step."""
    sizes = np.geomspace(1, 1e5, 600)
    draws = np.zeros((step, len(sizes), 2))
    draws[-1] = sizes[:, None] * axis
    return float(sizes[steps_to_alarm(draws, noise, **options) == step].min())
