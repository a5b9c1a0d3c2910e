"""A wrapper's arguments as JSON values, for Gymnasium's `EnvSpec.to_json`."""

import json
import os
from typing import Any

import numpy as np

from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.system import System
from wassprop_gym.files.system import read_system, system_text
from wassprop_gym.files.tables import spell, validate
from wassprop_gym.files.value_tables import BallTable, SpecTable, describe_ball, describe_spec
from wassprop_gym.regions import ReachAvoid

_KIND = "wassprop_kind"


def describe_argument(value: Any, dim: int | None) -> Any:
    """Return JSON's values as they are, and our own with their kind. `dim` is the state's."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [describe_argument(item, dim) for item in value]
    if isinstance(value, dict):
        return {key: describe_argument(item, dim) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biuf":
        return {_KIND: "array", "value": value.tolist(), "type": value.dtype.name}
    if isinstance(value, System):
        return {_KIND: "system", "value": json.loads(system_text(value))}
    if isinstance(value, ReachAvoid) and dim is not None:
        return {_KIND: "spec", "value": spell(describe_spec(value, None, dim)), "dim": dim}
    if isinstance(value, AmbiguityBall):
        return {_KIND: "ball", "value": spell(describe_ball(value))}
    if isinstance(value, GaussianMixture):
        return {_KIND: "mixture", "value": spell(describe_ball(AmbiguityBall(value, 0)))}
    raise TypeError(f"{value!r:.80} is code, not data")


def build_argument(data: Any) -> Any:
    """Undo `describe_argument`."""
    if isinstance(data, list):
        return [build_argument(item) for item in data]
    if not isinstance(data, dict):
        return data
    match data.get(_KIND):
        case None:
            return {key: build_argument(item) for key, item in data.items()}
        case "array":
            return np.array(data["value"], dtype=data["type"])[()]
        case "system":
            return read_system(json.dumps(data["value"]))
        case "spec":
            return validate(SpecTable, data["value"]).build_spec(data["dim"])
        case "ball":
            return validate(BallTable, data["value"]).build()
        case "mixture":
            return validate(BallTable, data["value"]).build().center
    raise ValueError(f"an argument has the unknown kind {data[_KIND]!r:.40}; upgrade wassprop-gym")
