"""Log the reports of monitors and shields during training, and hand a learner what was applied."""

import math
from collections import defaultdict, deque
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

_AVERAGED = (
    *("risk", "certified", "assumptions_hold", "estimated", "lookahead"),
    *("intervened", "action_certified", "episode_certified", "risk_left"),
)


class EpisodeSafety(NamedTuple):
    """The record of one finished episode, as `SafetyCallback.episodes` keeps it.

    Example:
        >>> import wassprop_gym as wp
        >>> episode = wp.sb3.EpisodeSafety(0.004, interventions=12, violated=False, cost=0.0)
        >>> episode.interventions
        12
    """

    risk_spent: float
    """The sum of the bounds on the risk of each step."""
    interventions: int
    """The number of actions that the shield replaced."""
    violated: bool
    """Whether some step ended in a violation."""
    cost: float
    """The sum of the steps' costs."""


def _report_in(info: dict[str, Any]) -> dict[str, Any]:
    if "safety" in info:
        return info["safety"]
    if "safety_risk" not in info:
        raise ValueError(
            'SafetyCallback found no info["safety"]; wrap each training environment in '
            "SafetyMonitor or SafetyShield"
        )
    return {key[len("safety_") :]: info[key] for key in info if str(key).startswith("safety_")}


class SafetyCallback(BaseCallback):
    """Log how safe training is, in Stable-Baselines3's logger under `safety/`.

    Each training environment must be wrapped in a `SafetyMonitor` or a `SafetyShield`, with or
    without `flat_info`. The callback logs:

    - Means over the steps since the log was last written: `risk`, `certified`, `assumptions_hold`,
      `estimated` and `lookahead`. A shield adds `intervened`, `action_certified`,
      `episode_certified` and `risk_left`.
    - Means over the episodes that ended since then: `ep_risk_spent`, `ep_interventions`,
      `ep_violated` and `ep_cost`.
    - Over all of training so far: `violations` and `cost_rate`.

    Args:
        store_applied: Whether an off-policy learner's replay buffer gets the action that the shield
            applied, in the scale that the buffer uses. By default it gets the proposed action, so
            the learner learns the task "environment plus shield".

    Attributes:
        episodes: An `EpisodeSafety` for each of the last 100,000 episodes.
        violations: The number of steps that ended in a violation.
        cost: The sum of `info["cost"]` over all steps.

    Raises:
        ValueError: During training, if an environment gives no report. With `store_applied`, also
            if the learner is on-policy, or if a wrapper changes actions before they reach the
            shield.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> from stable_baselines3 import PPO
        >>> env = wp.envs.shield(gym.make("wassprop/Navigation-v0"))
        >>> callback = wp.sb3.SafetyCallback()
        >>> model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0, device="cpu")
        >>> _ = model.learn(64, callback=callback)
        >>> callback.violations, callback.cost_rate
        (0, 0.0)
    """

    def __init__(self, *, store_applied: bool = False) -> None:
        super().__init__()
        self.episodes: deque[EpisodeSafety] = deque(maxlen=100_000)
        self.violations, self.cost, self._steps = 0, 0.0, 0
        self._store_applied = store_applied
        self._violating: set[int] = set()
        self._costs = defaultdict[int, float](float)

    @property
    def cost_rate(self) -> float:
        """The mean cost of a step, over all of training so far."""
        return self.cost / max(self._steps, 1)

    def _on_training_start(self) -> None:
        if self._store_applied and not isinstance(self.model, OffPolicyAlgorithm):
            raise ValueError(
                f"store_applied needs an off-policy learner, got {type(self.model).__name__}, "
                "whose stored log-probabilities belong to the proposed actions; leave it out"
            )
        if self.locals.get("reset_num_timesteps", True):
            self._violating.clear()
            self._costs.clear()

    def _on_step(self) -> bool:
        for index, info in enumerate(self.locals["infos"]):
            safety = _report_in(info)
            self._log_step(index, safety, float(info.get("cost", safety["violated"])))
            if self.locals["dones"][index]:
                self._log_episode(index, safety)
            if self._store_applied and safety.get("intervened"):
                self._replace_stored(index, safety)
        self.logger.record("safety/violations", self.violations)
        self.logger.record("safety/cost_rate", self.cost_rate)
        return True

    def _log_step(self, index: int, safety: dict[str, Any], cost: float) -> None:
        self.cost, self._steps = self.cost + cost, self._steps + 1
        self._costs[index] += cost
        for key in _AVERAGED:
            if key in safety and math.isfinite(value := float(safety[key])):
                self.logger.record_mean(f"safety/{key}", value)
        if safety["violated"]:
            self.violations += 1
            self._violating.add(index)

    def _log_episode(self, index: int, safety: dict[str, Any]) -> None:
        interventions, cost = int(safety.get("interventions", 0)), self._costs.pop(index)
        episode = EpisodeSafety(
            float(safety["risk_spent"]), interventions, index in self._violating, cost
        )
        self._violating.discard(index)
        self.episodes.append(episode)
        for key, value in episode._asdict().items():
            self.logger.record_mean(f"safety/ep_{key}", float(value))

    def _replace_stored(self, index: int, safety: dict[str, Any]) -> None:
        """The learner stores `buffer_actions` after this call, with a `Box` scaled to [-1, 1]."""
        sent, stored = self.locals["actions"][index], self.locals["buffer_actions"]
        proposed = np.ravel(safety["proposed_action"])
        if proposed.size != np.size(sent) or not np.allclose(proposed, np.ravel(sent), 1e-5, 0):
            raise ValueError(
                f"store_applied needs the shield to get the learner's action, but {sent} reached "
                f"it as {proposed}; remove the wrapper between them that changes actions"
            )
        applied = np.reshape(safety["action"], np.shape(sent))
        is_scaled = isinstance(self.model.action_space, spaces.Box)
        stored[index] = self.model.policy.scale_action(applied) if is_scaled else applied
