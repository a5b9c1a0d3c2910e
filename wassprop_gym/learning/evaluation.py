"""`evaluate`: run whole episodes, and count those with a violation."""

import contextlib
import math
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaincinv

from wassprop_gym._base.checks import as_count
from wassprop_gym._base.progress import progress_bar

CONFIDENCE = 0.95

Cost = Callable[[dict[str, Any]], float]


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What happened in some episodes, as `evaluate` returns it. It prints as a table.

    Attributes:
        episodes: The number of episodes.
        steps: The number of steps in all of them.
        violations: The number of episodes with a positive cost or a reported violation.
        cost: The mean of an episode's total cost.
        reward: The mean of an episode's total reward.
        certified: The share of the steps that were certified, or 0 with no monitor or shield.
        replaced: The share of the steps whose action a shield replaced, or 0 with no shield.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> env = wp.envs.monitor(gym.make("CartPole-v1"))
        >>> result = wp.evaluate(env, lambda obs: 0, episodes=3, seed=0, progress=False)
        >>> result.episodes, result.violations, result.risk_limit
        (3, 3, 1.0)
    """

    episodes: int
    steps: int
    violations: int
    cost: float
    reward: float
    certified: float
    replaced: float

    def __post_init__(self) -> None:
        if not 0 <= self.violations <= self.episodes:
            raise ValueError(
                f"{self.violations} of {self.episodes} episodes cannot have a violation"
            )

    @cached_property
    def risk_limit(self) -> float:
        """The upper 95% confidence limit (Clopper-Pearson) of an episode's chance of a violation.

        It is the chance at which so few violations would be seen only one time in twenty.
        """
        clean = self.episodes - self.violations
        return float(betaincinv(self.violations + 1, clean, CONFIDENCE)) if clean else 1.0

    def __str__(self) -> str:
        rows = {
            "episodes": f"{self.episodes:,}",
            "with a violation": f"{self.violations:,}",
            "risk, at most (95% confidence)": f"{self.risk_limit:.2%}",
            "cost of an episode": f"{self.cost:.4g}",
            "reward of an episode": f"{self.reward:.4g}",
            "steps certified": f"{self.certified:.1%}",
            "actions replaced": f"{self.replaced:.1%}",
        }
        return "\n".join(f"{name:<31}{value:>10}" for name, value in rows.items())

    __repr__ = __str__


def episodes_needed(risk: float) -> int:
    """Return how many episodes without a violation bring `risk_limit` down to `risk`."""
    return math.ceil(math.log(1 - CONFIDENCE) / math.log1p(-risk))


def _reported(info: dict[str, Any], key: str, default: Any = False) -> Any:
    """Read a key of the safety report, nested or flat."""
    return info.get("safety", {}).get(key, info.get(f"safety_{key}", default))


def _cost_of(info: dict[str, Any], cost: Cost) -> float:
    value = cost(info)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or np.isnan(value):
        raise ValueError(f"cost(info) must return a number or a bool, got {value!r:.80}")
    return float(value)


def _run_episode(
    env: Any, policy: Callable[[Any], Any], seed: int, cost: Cost | None
) -> Counter[str]:
    observation, info = env.reset(seed=seed)
    totals: Any = Counter()
    violated, done = bool(_reported(info, "violated")), False
    while not done:
        before = _reported(info, "certified")
        observation, reward, *own, terminated, truncated, info = env.step(policy(observation))
        own = own if cost is None else [_cost_of(info, cost)]
        charged = float(own[0] if own else info.get("cost", 0.0))
        violated |= charged > 0 or bool(_reported(info, "violated"))
        totals["steps"] += 1
        totals["watched"] += (
            bool(own) or "cost" in info or _reported(info, "violated", None) is not None
        )
        totals["cost"] += charged
        totals["reward"] += float(reward)
        totals["certified"] += bool(_reported(info, "action_certified", before))
        totals["replaced"] += bool(_reported(info, "intervened"))
        done = terminated or truncated
    totals["violations"] = int(violated)
    return totals


def run_episodes(
    env: Any,
    policy: Callable[[Any], Any],
    episodes: int,
    seed: int,
    report: Callable[[int, int], None],
    cost: Cost | None = None,
) -> Evaluation:
    """Do the work of `evaluate`, and tell `report` how many episodes are done."""
    totals: Counter[str] = Counter()
    for episode in range(episodes):
        totals.update(_run_episode(env, policy, seed + episode, cost))
        report(episode + 1, episodes)
    if not totals["watched"]:
        warnings.warn(
            "the environment reports neither a cost nor a violation, so none was counted and "
            "risk_limit says nothing; pass cost=, or wrap it in a SafetyMonitor",
            stacklevel=3,
        )
    means = (totals[key] / episodes for key in ("cost", "reward"))
    shares = (totals[key] / totals["steps"] for key in ("certified", "replaced"))
    return Evaluation(episodes, totals["steps"], totals["violations"], *means, *shares)


def evaluate(
    env: Any,
    policy: Callable[[Any], Any],
    episodes: int,
    *,
    cost: Callable[[dict[str, Any]], float] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Evaluation:
    """Run a policy for whole episodes, and count those with a violation.

    An episode has a violation if a step has a positive cost, or if a monitor or a shield reports
    one. If the environment reports neither a cost nor a violation, you get a warning. A step counts
    as certified if its action was certified or, under a monitor, the state before it.

    Args:
        env: Any single environment, shielded or not. Each episode runs until the environment ends
            it, so it needs a time limit if it may never terminate.
        policy: A function from an observation to an action.
        episodes: The number of episodes.
        cost: A function from a step's `info` to its cost, a number or a bool, such as
            `lambda info: info["crashed"]`. A shield's own violations still count. With None, the
            cost is the third of six values from `step`, or else `info["cost"]`.
        seed: Episode `k` is reset with `seed + k`. The action space is seeded with `seed` too.
        progress: Whether to show a progress bar.

    Returns:
        An `Evaluation`, with the counts and a confidence limit for the chance of a violation.

    Raises:
        TypeError: If `env` is a vector environment, or `policy` or `cost` is not a function.
        ValueError: If `cost` returns anything but a number or a bool.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> env = gym.make("wassprop/Navigation-v0", max_episode_steps=100)
        >>> reckless = wp.envs.straight_to_goal
        >>> wp.evaluate(wp.envs.monitor(env), reckless, 3, seed=0, progress=False).violations > 0
        True
        >>> wp.evaluate(wp.envs.shield(env), reckless, 3, seed=0, progress=False).violations
        0
    """
    if hasattr(env, "num_envs") or not hasattr(env, "step"):
        raise TypeError(f"env must be a single gymnasium.Env, got {type(env).__name__}")
    if not callable(policy):
        raise TypeError(
            f"policy must be a function from an observation to an action, got {policy!r:.80}; "
            "for Stable-Baselines3, pass lambda obs: model.predict(obs)[0]"
        )
    if not (cost is None or callable(cost)):
        raise TypeError(
            'cost must be a function of info, such as lambda info: info["crashed"], got '
            f"{cost!r:.80}"
        )
    episodes, seed = as_count(episodes, "episodes"), as_count(seed, "seed", 0)
    env.action_space.seed(seed)  # so that a policy which samples it repeats too
    quiet = contextlib.nullcontext(lambda done, total: None)
    with progress_bar("evaluating") if progress else quiet as report:
        return run_episodes(env, policy, episodes, seed, report, cost)
