"""Refuse the wrappers that stand between a model and its states, and are not in its copy."""

import ast
import inspect
import itertools
import re
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
from stable_baselines3.common import vec_env

from wassprop_gym.wrappers.effects import Effect, effects_of
from wassprop_gym.wrappers.layers import layers
from wassprop_gym.wrappers.single import SafetyMonitor

Changes = list[tuple[str, Effect]]  # by the name of the wrapper

_HARMLESS = (
    vec_env.VecEnvWrapper,
    vec_env.VecCheckNan,
    vec_env.VecMonitor,
    vec_env.VecNormalize,
    vec_env.VecVideoRecorder,
)
_INNER_CALL = re.compile(r"(self\.venv|super\(.*\))\.(reset|step|step_wait|step_async)")
_ERRAND = "_wassprop_changes"


def _is_inner_call(node: ast.AST | None) -> bool:
    return isinstance(node, ast.Call) and bool(_INNER_CALL.fullmatch(ast.unparse(node.func)))


def _first(node: Any) -> Any:
    return node.elts[0] if isinstance(node, ast.Tuple) else node


def _passes_on(method: Callable[..., Any], effect: Effect) -> bool:
    """Tell whether a method's source shows that it hands on the observations, or the actions.

    They may be named, but any other use of that name could change them.
    """
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(method)))))
    except (OSError, TypeError, SyntaxError):
        return False
    sources: list[Any] = []
    if effect is Effect.ACTION:
        names = set(list(inspect.signature(method).parameters)[1:2])
        handed = [each for node in nodes if _is_inner_call(node) for each in vars(node)["args"]]
    else:
        assigned = [n for n in nodes if isinstance(n, ast.Assign) and _is_inner_call(n.value)]
        sources = [_first(node.targets[0]) for node in assigned]
        names = {source.id for source in sources if isinstance(source, ast.Name)}
        handed = [_first(node.value) for node in nodes if isinstance(node, ast.Return)]
    uses = [node for node in nodes if isinstance(node, ast.Name) and node.id in names]
    is_plain = all(each in uses or _is_inner_call(each) for each in handed)
    return bool(handed) and is_plain and all(use in handed or use in sources for use in uses)


def _vector_effects(layer: Any) -> Iterator[Effect]:
    for kind in itertools.takewhile(lambda kind: kind not in _HARMLESS, type(layer).__mro__):
        own = vars(kind)
        if own.keys() & {"normalize_obs", "_normalize_obs"}:
            yield Effect.OBSERVATION
        for effect, names in [
            (Effect.OBSERVATION, {"reset", "step", "step_wait"}),
            (Effect.ACTION, {"step", "step_async"}),
        ]:
            if not all(_passes_on(own[name], effect) for name in names & own.keys()):
                yield effect


def _single_changes(env: gym.Env[Any, Any]) -> Changes:
    """List those of the wrappers outside the monitor, or of all if there is none."""
    outer = itertools.takewhile(lambda each: not isinstance(each, SafetyMonitor), layers(env))
    wrappers = [layer for layer in outer if isinstance(layer, gym.Wrapper)]
    return [(type(layer).__name__, effect) for layer in wrappers for effect in effects_of(layer)]


def _workers_changes() -> Changes:
    """Run in a worker, whose loop has its environment under the name `env`."""
    return _single_changes(inspect.stack(0)[1].frame.f_locals["env"])


def _member_changes(base: Any) -> Changes:
    if isinstance(base, vec_env.SubprocVecEnv) and not base.closed:
        base.set_attr(_ERRAND, _workers_changes)
        return [change for changes in base.env_method(_ERRAND) for change in changes]
    return [change for env in getattr(base, "envs", []) for change in _single_changes(env)]


def _normalizes(vector: Any) -> bool:
    return bool(getattr(vec_env.unwrap_vec_normalize(vector), "norm_obs", False))


def refuse_wrappers(vector: Any, covers: list[str], observes: bool, normalizes: bool) -> None:
    """Look at a model's environment. The copy `observes` by a function, and then `normalizes`."""
    changes: Changes = []
    while isinstance(vector, vec_env.VecEnvWrapper):
        changes += [(type(vector).__name__, effect) for effect in _vector_effects(vector)]
        if normalizes and isinstance(vector, vec_env.VecNormalize) and vector.norm_obs:
            for name, effect in changes:
                if effect is Effect.OBSERVATION and name not in covers:
                    raise ValueError(
                        f"model's environment is wrapped in {name}, which may change observations "
                        "after they are normalised; pass normalizer=False, and an "
                        "observation=function that makes both changes"
                    )
            changes += [("VecNormalize", Effect.OBSERVATION)] * _normalizes(vector.venv)
        vector = vector.venv
    mends = {
        Effect.ACTION: "apply the same change to the copy's result, and name it in covers=[...]"
    }
    if not observes:
        mends[Effect.OBSERVATION] = (
            "pass observation=function, from the state to what the model sees; or name that "
            "wrapper in covers=[...], if the model sees the system's state"
        )
    for name, effect in changes + _member_changes(vector):
        if effect in mends and name not in covers:
            raise ValueError(
                f"model's environment is wrapped in {name}, which {effect.value} for all that we "
                f"can tell, and the copy leaves that out; {mends[effect]}"
            )
