"""What each wrapper does to the steps that pass through it."""

import ast
import enum
import functools
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np


class Effect(enum.Enum):
    """A way in which a step of the wrapped environment may differ from a step of its model."""

    OBSERVATION = "changes each observation"
    DELAY = "delays each observation"
    ACTION = "changes each action"
    REPEAT = "takes several steps for each action"
    UNREAD = "may change or repeat actions, for all that the source of its step shows"


def _named(names: str, *effects: Effect) -> dict[str, tuple[Effect, ...]]:
    return dict.fromkeys(names.split(), effects)


# Classes go by name, as some exist only in later versions or need packages that may be missing.
# Clipping, autoresets, number types and lists of infos are followed, and so have no effect here.
GYMNASIUM = (
    _named("Wrapper TimeLimit Autoreset PassiveEnvChecker OrderEnforcing RecordEpisodeStatistics")
    | _named("RewardWrapper TransformReward ClipReward NormalizeReward")
    | _named("RenderCollection RecordVideo HumanRendering AddWhiteNoise ObstructView")
    | _named("ArrayConversion JaxToNumpy JaxToTorch NumpyToTorch")
    | _named("ClipAction FlattenObservation ReshapeObservation")
    | _named("VectorEnv SyncVectorEnv AsyncVectorEnv VectorWrapper DictInfoToList")
    | _named("VectorRewardWrapper VectorizeTransformReward")
    | _named(
        "ObservationWrapper TransformObservation FilterObservation GrayscaleObservation "
        "ResizeObservation RescaleObservation DtypeObservation AddRenderObservation "
        "DiscretizeObservation TimeAwareObservation FrameStackObservation NormalizeObservation "
        "VectorObservationWrapper VectorizeTransformObservation",
        Effect.OBSERVATION,
    )
    | _named("DelayObservation", Effect.DELAY)
    | _named(
        "ActionWrapper TransformAction RescaleAction DiscretizeAction StickyAction "
        "VectorActionWrapper VectorizeTransformAction",
        Effect.ACTION,
    )
    | _named("RepeatAction", Effect.REPEAT)
    | _named("MaxAndSkipObservation AtariPreprocessing", Effect.REPEAT, Effect.OBSERVATION)
)
_OURS = _named("SafetyMonitor TubeOverlay ProcessNoise") | _named("SafetyShield", Effect.ACTION)
_KNOWN = {"gymnasium": GYMNASIUM, "wassprop_gym": _OURS}

# The settings under which a wrapper has no effect after all.
_IS_IDLE: dict[str, Callable[[Any], bool]] = {
    "RepeatAction": lambda layer: layer.num_repeats == 1,
    "StickyAction": lambda layer: layer.repeat_action_probability == 0,
    "DelayObservation": lambda layer: layer.delay == 0,
    "DtypeObservation": lambda layer: np.issubdtype(layer.observation_space.dtype, np.floating),
}
_HOOKS = _named("observation observations", Effect.OBSERVATION) | _named(
    "action actions", Effect.ACTION
)
_INNER_STEP = re.compile(r"(.*env|.*unwrapped|.*Wrapper|super\(.*\))\.step")
_LOOPS = (ast.For, ast.While, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def is_gymnasiums(layer: Any, name: str) -> bool:
    """Tell whether a wrapper, single or vector, is of the class that Gymnasium calls so."""
    return any(_home(kind) == ("gymnasium", name) for kind in type(layer).__mro__)


def _home(kind: type) -> tuple[str, str]:
    return kind.__module__.partition(".")[0], kind.__name__


def effects_of(layer: Any) -> set[Effect]:
    """Return the effects of a wrapper: those of its known base class, and of what it overrides."""
    found: set[Effect] = set()
    for kind in type(layer).__mro__:
        package, name = _home(kind)
        if name in _KNOWN.get(package, ()):
            idle = name in _IS_IDLE and _IS_IDLE[name](layer)
            return found if idle else found.union(_KNOWN[package][name])
        found.update(*(effects for hook, effects in _HOOKS.items() if hook in vars(kind)))
        if "step" in vars(kind):
            found |= _read_step(vars(kind)["step"])
    return found


def _inner_steps(tree: ast.AST) -> list[ast.Call]:
    """Find the calls `self.env.step(...)`, `super().step(...)` and `Base.step(self, ...)`."""
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [call for call in calls if _INNER_STEP.fullmatch(ast.unparse(call.func))]


def _writes(tree: ast.AST, name: str) -> int:
    """Count the assignments to a variable, or to a part of it."""
    targets = [node for node in ast.walk(tree) if isinstance(getattr(node, "ctx", 0), ast.Store)]
    return sum(ast.unparse(target).partition("[")[0] == name for target in targets)


@functools.cache
def _read_step(step: Callable[..., Any]) -> frozenset[Effect]:
    """Read from the source of an unknown wrapper's `step` what it visibly does.

    Running it could move a machine. Reading catches the usual frame skips and rescalings, and lets
    loggers and reward shapers pass. It proves nothing: the assumption test watches for the rest.
    """
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(step)))
        _, action, *_ = inspect.signature(step).parameters
    except (OSError, TypeError, SyntaxError, ValueError):
        return frozenset([Effect.UNREAD])
    calls, nodes = _inner_steps(tree), list(ast.walk(tree))
    given = [[*call.args, *(word.value for word in call.keywords)] for call in calls]
    returned = [
        node.value.elts[0]
        for node in nodes
        if isinstance(node, ast.Return) and isinstance(node.value, ast.Tuple)
    ]
    branches = any(isinstance(node, ast.If | ast.IfExp | ast.Try) for node in nodes)
    loops = any(_inner_steps(node) for node in nodes if isinstance(node, _LOOPS))
    repeats = loops or (len(calls) > 1 and not branches)
    seen = {
        Effect.UNREAD: len(calls) != 1 and not repeats,
        Effect.REPEAT: repeats,
        Effect.ACTION: _writes(tree, action) > 0
        or any(action not in map(ast.unparse, arguments) for arguments in given),
        Effect.OBSERVATION: not repeats
        and any(
            _writes(tree, first.id) > 1
            if isinstance(first, ast.Name)
            else isinstance(first, ast.BinOp | ast.Call | ast.UnaryOp)
            for first in returned
        ),
    }
    return frozenset(effect for effect, holds in seen.items() if holds)
