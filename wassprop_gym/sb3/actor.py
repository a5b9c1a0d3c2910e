"""A policy's deterministic action for a flat observation: as it predicts, and as it is traced."""

import copy
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from torch import nn
from torch.overrides import TorchFunctionMode

from wassprop_gym._base.checks import Array

_NUMBERS = spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary


class Layout:
    """An observation as one vector: a `Dict`'s entries follow each other in the space's order.

    The key of an observation that is no `Dict` is None.
    """

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.is_dict = isinstance(space, spaces.Dict)
        self.spaces: dict[Any, Any] = dict(getattr(space, "spaces", ())) if self.is_dict else {}
        self.spaces = self.spaces or {None: space}
        for part in self.spaces.values():
            if not isinstance(part, _NUMBERS) or is_image_space(part):
                raise ValueError(
                    f"model must observe numbers, or a Dict of them, and no image, got {part}"
                )
        ends = [0, *itertools.accumulate(int(np.prod(s.shape)) for s in self.spaces.values())]
        self.places = dict(zip(self.spaces, map(slice, ends, ends[1:]), strict=True))
        self.size = ends[-1]

    def flatten(self, observation: Any) -> Any:
        """Join an observation of numbers or traced values. One that is flat already is kept."""
        if isinstance(observation, Mapping):
            if observation.keys() != self.spaces.keys():
                wanted = f"the keys {list(self.spaces)}" if self.is_dict else "no keys"
                raise ValueError(f"model's observations have {wanted}, got {list(observation)}")
            parts = [_entries(observation[key], at, key) for key, at in self.places.items()]
            return np.concatenate(parts)
        return _entries(observation, slice(0, self.size), None)

    def split(self, flat: Any, read: Callable[[Any, Any], Any]) -> Any:
        """Return the observation whose parts are `read(entries, space)`."""
        parts = {key: read(flat[at], self.spaces[key]) for key, at in self.places.items()}
        return parts if self.is_dict else parts[None]


def _entries(values: Any, place: slice, key: Any) -> Any:
    entries, size = np.ravel(values), place.stop - place.start
    if len(entries) != size:
        raise ValueError(
            f"model observes {size} numbers{f' under {key!r}' * (key is not None)}, got "
            f"{len(entries)}; pass observation=function, from a state to what model observes"
        )
    return entries


class _Detaching(TorchFunctionMode):
    """Let `deepcopy` pass the results of the last training step, which a policy keeps."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **kwargs or {})


def _snapshot(policy: Any) -> Any:
    """Copy a policy to the CPU, without what only training needs."""
    unused = [getattr(module, "optimizer", None) for module in policy.modules()]
    unused += [getattr(policy, name, None) for name in ("critic", "critic_target")]
    stand_in = nn.Module()
    stand_in.set_training_mode = stand_in.train  # type: ignore[assignment]
    memo = {id(each): stand_in if isinstance(each, nn.Module) else None for each in unused if each}
    with _Detaching():
        twin = copy.deepcopy(policy, memo)
    return twin.cpu().eval()


def _network(policy: Any) -> list[Callable[[Any], Any]]:
    """Return the stages from an observation to scores, or to an action before its scaling."""
    actor = getattr(policy, "actor", None)
    if hasattr(policy, "lstm_actor"):
        raise ValueError(
            "model is recurrent, so its action is no function of the state; train a plain MLP"
        )
    if hasattr(policy, "mlp_extractor"):  # PPO, A2C and their relatives
        latent, squashing = policy.mlp_extractor.forward_actor, [torch.tanh] * policy.squash_output
        return [policy.pi_features_extractor, latent, policy.action_net, *squashing]
    if hasattr(policy, "q_net"):  # DQN
        return [policy.q_net.features_extractor, policy.q_net.q_net]
    if hasattr(policy, "quantile_net"):  # QR-DQN
        net = policy.quantile_net
        by_quantile = nn.Unflatten(1, (net.n_quantiles, -1))
        return [net.features_extractor, net.quantile_net, by_quantile, _mean_of_quantiles]
    if actor is not None and hasattr(actor, "latent_pi"):  # SAC and its relatives
        return [actor.features_extractor, actor.latent_pi, actor.mu, torch.tanh]
    if actor is not None and hasattr(actor, "mu"):  # TD3 and DDPG
        return [actor.features_extractor, actor.mu]
    raise ValueError(f"model has a {type(policy).__name__}; use PPO, A2C, DQN, SAC, TD3 or DDPG")


def _mean_of_quantiles(quantiles: torch.Tensor) -> torch.Tensor:
    return quantiles.mean(dim=1)


def _one_hot(value: torch.Tensor, count: int) -> torch.Tensor:
    """Do what `one_hot(value.long())` does to a valid value."""
    reached = (value >= torch.arange(1, count)).float()
    return torch.cat([torch.ones(1), reached]) - torch.cat([reached, torch.zeros(1)])


def _preprocessed(entries: torch.Tensor, space: Any) -> torch.Tensor:
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return entries.reshape(1, *space.shape)
    counts = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec).tolist()
    return torch.cat(list(map(_one_hot, entries, counts)))[None]


def _as_observed(entries: Array, space: Any) -> Array:
    return entries.reshape(space.shape)


class Actor(nn.Module):
    """A policy as it is now. `forward` can be traced, and `predict` is the policy's own code."""

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self.layout, self.actions = Layout(policy.observation_space), policy.action_space
        if not isinstance(self.actions, _NUMBERS):
            raise ValueError(f"model must have Box or discrete actions, got {self.actions}")
        self.policy = _snapshot(policy)
        self._stages = _network(self.policy)

    def forward(self, flat: torch.Tensor) -> torch.Tensor:
        values = self.layout.split(flat.reshape(-1), _preprocessed)
        for stage in self._stages:
            values = stage(values)
        return self._to_action(values.reshape(-1))

    def _to_action(self, values: torch.Tensor) -> torch.Tensor:
        space = self.actions
        if isinstance(space, spaces.MultiBinary):
            return (values > 0).float()
        if not isinstance(space, spaces.Box):
            counts = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
            return torch.stack([scores.argmax() for scores in values.split(counts.tolist())])
        low, high = (torch.tensor(end.ravel().astype(float)) for end in (space.low, space.high))
        if self.policy.squash_output:
            return low + 0.5 * (values.double() + 1) * (high - low)
        return values.double().clamp(low, high)

    def predict(self, flat: Array, source: Any = None) -> Array:
        """Ask the policy, or another `source` with its interface."""
        observation = self.layout.split(flat, _as_observed)
        action = (source or self.policy).predict(observation, deterministic=True)[0]
        return np.asarray(action, dtype=np.float64).ravel()
