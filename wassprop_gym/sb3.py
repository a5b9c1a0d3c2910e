"""Stable-Baselines3: log safety while training, and use a trained policy in a certificate."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._checks import Array, as_array

try:
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.policies import BasePolicy
    from torch import nn
except ImportError as error:
    raise ImportError(
        "wassprop_gym.sb3 needs Stable-Baselines3; run: pip install stable-baselines3 sb3-contrib"
    ) from error

__all__ = ["EpisodeSafety", "SafetyCallback", "deterministic_policy"]

Layer = Callable[[Any], Any]


class EpisodeSafety(NamedTuple):
    """The record of one finished episode."""

    risk_spent: float
    interventions: int
    violated: bool


class SafetyCallback(BaseCallback):
    """Log `info["safety"]` under `safety/`, for environments with a monitor or a shield.

    Means over the steps since the log was last written: `risk`, `certified`, `assumptions_hold`,
    and with a shield `intervened` and `action_certified`. Means over the episodes that ended since:
    `ep_risk_spent`, `ep_interventions` and `ep_violated`. The count so far: `violations`.

    `violations` counts the steps that ended in a violation, and `episodes` holds an
    `EpisodeSafety` for each of the last 100,000 episodes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.episodes: deque[EpisodeSafety] = deque(maxlen=100_000)
        self.violations = 0
        self._violating: set[int] = set()

    def _on_training_start(self) -> None:
        if self.locals.get("reset_num_timesteps", True):
            self._violating.clear()

    def _on_step(self) -> bool:
        for index, info in enumerate(self.locals["infos"]):
            if "safety" not in info:
                raise ValueError(
                    'SafetyCallback found no info["safety"]; wrap each training environment in '
                    "SafetyMonitor or SafetyShield"
                )
            self._log_step(index, info["safety"])
            if self.locals["dones"][index]:
                self._log_episode(index, info["safety"])
        self.logger.record("safety/violations", self.violations)
        return True

    def _log_step(self, index: int, safety: dict[str, Any]) -> None:
        for key in ("risk", "certified", "assumptions_hold", "intervened", "action_certified"):
            if key in safety:
                self.logger.record_mean(f"safety/{key}", float(safety[key]))
        if safety["violated"]:
            self.violations += 1
            self._violating.add(index)

    def _log_episode(self, index: int, safety: dict[str, Any]) -> None:
        interventions = int(safety.get("interventions", 0))
        episode = EpisodeSafety(
            float(safety["risk_spent"]), interventions, index in self._violating
        )
        self._violating.discard(index)
        self.episodes.append(episode)
        for key, value in episode._asdict().items():
            self.logger.record_mean(f"safety/ep_{key}", float(value))


def _affine(weights: Array, bias: Array, x: Any) -> Any:
    return weights @ x + bias


def _clip(low: Any, high: Any, x: Any) -> Any:
    return np.clip(x, low, high)


def _leaky_relu(slope: float, x: Any) -> Any:
    return slope * x + (1 - slope) * np.maximum(x, 0.0)


def _elu(depth: float, x: Any) -> Any:
    return np.maximum(x, 0.0) + depth * (np.exp(np.minimum(x, 0.0)) - 1)


def _sigmoid(x: Any) -> Any:
    return 0.5 + 0.5 * np.tanh(0.5 * x)


def _best_index(scores: Any) -> Any:
    """Return the first index of the largest score, by operations that can be traced."""
    choice: Any = 0
    best = scores[0]
    for index in range(1, len(scores)):
        choice = np.where(scores[index] > best, index, choice)
        best = np.maximum(best, scores[index])
    return choice


def _layer(module: nn.Module) -> Layer:
    match module:
        case nn.Linear():
            bias = np.zeros(1) if module.bias is None else as_array(module.bias, "a bias of model")
            return partial(_affine, as_array(module.weight, "a weight of model"), bias)
        case nn.Tanh():
            return np.tanh
        case nn.Sigmoid():
            return _sigmoid
        case nn.ReLU():
            return partial(np.maximum, 0.0)
        case nn.LeakyReLU():
            return partial(_leaky_relu, module.negative_slope)
        case nn.ELU():
            return partial(_elu, module.alpha)
        case nn.Hardtanh():
            return partial(_clip, module.min_val, module.max_val)
    raise ValueError(
        f"model has a {type(module).__name__} layer; train it with an activation_fn of Tanh, ReLU, "
        "LeakyReLU, ELU or Sigmoid"
    )


def _layers(*modules: nn.Module) -> Iterator[Layer]:
    for module in modules:
        yield from _layers(*module) if isinstance(module, nn.Sequential) else [_layer(module)]


def _network(policy: Any) -> list[Layer]:
    """Return the layers from a flat observation to scores, or to an action before its scaling."""
    if hasattr(policy, "mlp_extractor"):  # PPO, A2C and their relatives
        squashing = [nn.Tanh()] if policy.squash_output else []
        return list(_layers(policy.mlp_extractor.policy_net, policy.action_net, *squashing))
    if hasattr(policy, "q_net"):  # DQN
        return list(_layers(policy.q_net.q_net))
    if hasattr(getattr(policy, "actor", None), "latent_pi"):  # SAC
        return list(_layers(policy.actor.latent_pi, policy.actor.mu, nn.Tanh()))
    if hasattr(getattr(policy, "actor", None), "mu"):  # TD3 and DDPG
        return list(_layers(policy.actor.mu))
    raise ValueError(f"model has a {type(policy).__name__}; use PPO, A2C, DQN, SAC, TD3 or DDPG")


def _to_action(policy: Any) -> list[Layer]:
    space = policy.action_space
    if hasattr(space, "n") and space.shape == ():
        return [_best_index]
    if not hasattr(space, "low"):
        raise ValueError(f"model must have Box or Discrete actions, got {space}")
    low, high = (np.ravel(limit).astype(np.float64) for limit in (space.low, space.high))
    if policy.squash_output:
        return [partial(_affine, np.diag(high - low) / 2, (high + low) / 2)]
    return [partial(_clip, low, high)]


def _normalizing(normalizer: Any) -> list[Layer]:
    if normalizer is None or not normalizer.norm_obs:
        return []
    scale = np.ravel(1 / np.sqrt(normalizer.obs_rms.var + normalizer.epsilon))
    shift = -scale * np.ravel(normalizer.obs_rms.mean)
    limit = normalizer.clip_obs
    return [partial(_affine, np.diag(scale), shift), partial(_clip, -limit, limit)]


@dataclass(frozen=True, eq=False)
class _Chain:
    """Functions that are applied in turn to one state."""

    layers: tuple[Layer, ...]

    def __call__(self, x: Any) -> Any:
        for layer in self.layers:
            x = layer(x)
        return x


def _require_agreement(policy: Any, copy: _Chain) -> None:
    """Refuse a policy that does more than its layers show, such as a recurrent one."""
    shape = policy.observation_space.shape
    for observation in np.random.default_rng(0).normal(size=(16, *shape)).astype(np.float32):
        action = np.ravel(policy.predict(observation, deterministic=True)[0])
        try:
            agrees = np.allclose(copy(observation.ravel()), action, rtol=1e-3, atol=1e-4)
        except ValueError:
            agrees = False
        if not agrees:
            raise ValueError(
                'model does not act as a plain MLP does; use "MlpPolicy" with its default '
                "features extractor, or write the policy as a function of the state"
            )


def deterministic_policy(
    model: Any, observation: Callable[[Any], Any] | None = None, *, normalizer: Any = None
) -> Callable[[Any], Any]:
    """Return a trained MLP's deterministic action as a function of the state.

    Pass the result as `policy` or `backup`. `model` is a PPO, A2C, DQN, SAC, TD3 or DDPG model, or
    its policy. `observation` maps a state to the flat observation, in NumPy operations that can be
    traced; by default they are the same. `normalizer` is the `VecNormalize` that the model was
    trained with, by default the one that it still has.

    The result is a float64 copy of the weights as they are now, and later training does not change
    it. Box actions are clipped or rescaled as in `model.predict`. Action masks are not applied.
    """
    policy = getattr(model, "policy", model)
    if not isinstance(policy, BasePolicy):
        raise TypeError(
            f"model must be a Stable-Baselines3 model or policy, got {type(model).__name__}; "
            "load a saved one with PPO.load(path)"
        )
    if not hasattr(policy.observation_space, "low"):
        raise ValueError(f"model must have Box observations, got {policy.observation_space}")
    if observation is not None and not callable(observation):
        raise TypeError(f"observation must be a function of the state, got {observation!r:.80}")
    if normalizer is None and policy is not model:
        normalizer = model.get_vec_normalize_env()
    acting = (*_network(policy), *_to_action(policy))
    _require_agreement(policy, _Chain(acting))
    return _Chain((*([observation] if observation else []), *_normalizing(normalizer), *acting))
