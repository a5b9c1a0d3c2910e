"""A trained policy as a function of the state, which can be traced."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy

from wassprop_gym._base.checks import Array, as_array
from wassprop_gym._base.threads import fork_safe_torch
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.tracing import Original, TracingError, trace
from wassprop_gym.dynamics.tracing.arrays import as_traced, is_traced, lift, lower
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.sb3.actor import Actor, Layout
from wassprop_gym.sb3.layers import refuse_wrappers
from wassprop_gym.sb3.statistics import Statistics, read_statistics
from wassprop_gym.sb3.training import refuse_blank_statistics, refuse_lost_statistics
from wassprop_gym.wrappers.layers import Covers, read_covers

_SINGLE = float(np.finfo(np.float32).eps)
_SIZES = (0.1, 1.0, 1.0, 3.0, 10.0, 100.0, 1e4)  # of the observations that a new copy is tried on


@dataclass(frozen=True, eq=False)
class PolicyCopy:
    """The graph of a network, behind its inputs. Each call on numbers also asks the network."""

    observation: Callable[[Any], Any] | None
    layout: Layout
    statistics: Statistics | None
    network: Original
    is_scalar: bool

    def __call__(self, x: Any) -> Any:
        flat = self.layout.flatten(x if self.observation is None else self.observation(x))
        flat = as_traced(flat).astype(float) if is_traced(flat) else as_array(flat, "x", nan=True)
        if self.statistics is not None:
            flat = self.statistics.normalize(flat)
        if is_traced(flat):
            action = lift(np.array(replay(self.network.graph, list(lower(flat))), dtype=object))
        else:
            flat = np.asarray(flat, dtype=np.float64)
            self.network.check(flat)
            action = evaluate(self.network.graph, flat[None])[0]
            if self.is_scalar:
                return action.astype(np.int64)[0]
        return action[0] if self.is_scalar else action


def _trial_observations(layout: Layout) -> Array:
    rng, sizes = np.random.default_rng(0), np.repeat(_SIZES, 6)[:, None]
    rows = sizes * rng.normal(size=(len(sizes), layout.size))
    for key, space in layout.spaces.items():
        if not isinstance(space, spaces.Box):
            part, counts = rows[:, layout.places[key]], getattr(space, "nvec", 2)
            counts = space.n if isinstance(space, spaces.Discrete) else np.ravel(counts)
            part[:] = rng.integers(counts, size=part.shape)
    return rows


def _checked_network(model: Any, actor: Actor) -> Original:
    """Trace the network, and refuse a model that does more than its layers show."""
    graph = trace(actor, actor.layout.size, name="model")
    rows = _trial_observations(actor.layout)
    try:
        for predict in (partial(actor.predict, source=model), actor.predict):
            predict(rows[0])
            network = Original("model", predict, graph, _SINGLE)
            network.accept(rows[:18], rows[18:], None)
    except TracingError as error:
        raise TracingError(
            "model.predict does more than a plain MLP behind its features extractor; move the "
            f"rest into that extractor, or write the policy as a function of the state: {error}"
        ) from None
    return network


def deterministic_policy(
    model: Any,
    observation: Callable[[Any], Any] | None = None,
    *,
    normalizer: Any = None,
    covers: Covers = (),
) -> Callable[[Any], Any]:
    """Copy a trained model's deterministic action into a traceable function of the state.

    Pass the result as `policy` or `backup` to a monitor or a shield, or as `policy` to `certify`.
    It is a float64 copy of the network and its features extractor as they are now, so later
    training does not change it. It is compared with `model.predict` at first, and again in use.

    Args:
        model: A PPO, A2C, DQN, SAC, TD3 or DDPG model, a relative from sb3-contrib, or the `policy`
            of one.
        observation: A traceable function from the state to the observation. For a
            `MultiInputPolicy` it returns a dict, such as
            `{"observation": x, "achieved_goal": x[:2], "desired_goal": goal}`, or the entries
            joined in the space's order. With None, the observation is the state.
        normalizer: The `VecNormalize` that the model was trained with, or the file that its `save`
            wrote. Only numbers are read from that file, and nothing in it is imported or run. False
            says that the model saw raw observations. With None, it is the `VecNormalize` that the
            model still has, which a loaded model lacks.
        covers: The classes or names of wrappers of the model's environment that you have accounted
            for. For a wrapper that changes actions, apply the same change to the copy's result, and
            name the wrapper here.

    Returns:
        A function from a state to an action. `Box` actions are clipped or rescaled as in
        `model.predict`. Action masks are not applied.

    Raises:
        ValueError: If the policy is recurrent or reads images. If a wrapper of the model's
            environment changes actions and is not in `covers`, or may change observations and there
            is no `observation`. If a loaded model shows signs of normalised training and there is
            no `normalizer`. An off-policy model may show those signs wrongly, and then needs
            `normalizer=False`.
        TracingError: If the features extractor cannot be traced, or `model.predict` does more than
            its layers show.

    Notes:
        A bare `model.policy`, and a model that was loaded without its environment, do not show
        their wrappers. Nothing can be refused then, so pass `observation` yourself if one is
        needed.

    Example:
        >>> import gymnasium as gym, numpy as np, wassprop_gym as wp
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", gym.make("wassprop/Navigation-v0"), seed=0, device="cpu")
        >>> policy = wp.sb3.deterministic_policy(model)
        >>> state = np.array([1.0, 1.0, 0.0, 0.0])
        >>> np.allclose(policy(state), model.predict(state, deterministic=True)[0], atol=1e-6)
        True
    """
    policy = getattr(model, "policy", model)
    if not isinstance(policy, BasePolicy):
        raise TypeError(
            f"model must be a Stable-Baselines3 model or policy, got {type(model).__name__}; "
            "load a saved one with PPO.load(path)"
        )
    if observation is not None and not callable(observation):
        raise TypeError(f"observation must be a function of the state, got {observation!r:.80}")
    with fork_safe_torch():
        actor = Actor(policy)
        network = _checked_network(model, actor)
    if policy is not model:
        normalizes = normalizer is not False
        refuse_wrappers(model.get_env(), read_covers(covers), observation is not None, normalizes)
        if normalizer is None:
            normalizer = model.get_vec_normalize_env()
            if normalizer is None:
                refuse_lost_statistics(model, actor.layout)
            else:
                refuse_blank_statistics(model, normalizer)
    statistics = read_statistics(normalizer, actor.layout)
    is_scalar = isinstance(actor.actions, spaces.Discrete)
    return PolicyCopy(observation, actor.layout, statistics, network, is_scalar)
