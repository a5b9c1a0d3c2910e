"""Join a report to an environment's own `info`, in each of Gymnasium's layouts."""

import numbers
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Info = dict[str, Any]

_COSTS = (np.float64(0), np.float64(1))


def to_numpy(value: Any) -> NDArray[Any]:
    """Read an array of any framework, from any device."""
    return np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)


def like(model: Any, values: NDArray[Any]) -> Any:
    """Return values that can be combined with an array of any framework."""
    return model.new_tensor(values) if hasattr(model, "new_tensor") else values


def with_own_cost(result: tuple[Any, ...]) -> Info:
    """Return the `info` of a safe-RL step, with its third value as `cost`."""
    if len(result) != 6:
        raise ValueError(
            f"env.step must return five values, or six with the cost third, got {len(result)}; "
            "wrap an environment of the old Gym in shimmy.GymV21CompatibilityV0"
        )
    return {"cost": result[2], **result[5]}


def flat_keys(report: Any, prefix: str = "safety") -> Info:
    """Return `{"safety_risk": ...}` and so on, as arrays, with a key for each part of an action."""
    if not isinstance(report, dict | tuple):
        return {prefix: np.asarray(report)}
    flat: Info = {}
    for key, part in report.items() if isinstance(report, dict) else enumerate(report):
        flat |= flat_keys(part, f"{prefix}_{key}")
    return flat


def applied_action(info: Info, sent: Any) -> Any:
    """Return the action that a shield applied, in either layout of `info`, or else the one sent."""
    return info.get("safety", {}).get("action", info.get("safety_action", sent))


def uncertified(report: Info, lost: Any = True) -> Info:
    """Return a report that certifies nothing of the environments whose state is `lost`."""
    keys = report.keys() & {"certified", "episode_certified", "reach_certified"}
    return report | {key: False if lost is True else report[key] & ~lost for key in keys}


def inform(info: Info, report: Info, flat: bool) -> Info:
    """Add one environment's report. Its own cost is kept, in the one type that `cost` has."""
    joined = {"cost": _COSTS[report["violated"]], **info}
    if "cost" in info and isinstance(info["cost"], numbers.Real | np.bool_):
        joined["cost"] = np.float64(info["cost"])
    if flat:
        return joined | flat_keys(report)
    joined["safety"] = report
    return joined


def _marked(values: Info, present: Mask) -> Info:
    """Add Gymnasium's `_key`, which marks the environments that have `key`."""
    masks = np.tile(present, (len(values), 1))
    return values | {f"_{key}": mask for key, mask in zip(values, masks, strict=True)}


def _batched(action: Any, present: Mask) -> Any:
    """Lay out a batch of nested actions as Gymnasium does, where a tuple counts as one object."""
    if isinstance(action, dict):
        return _marked({key: _batched(part, present) for key, part in action.items()}, present)
    if isinstance(action, tuple):
        rows = (_take(action, index) for index in range(len(present)))
        return np.fromiter(rows, dtype=object, count=len(present))
    return action


def _take(batch: Any, index: int) -> Any:
    if isinstance(batch, dict):
        return {key: _take(part, index) for key, part in batch.items()}
    return tuple(_take(part, index) for part in batch) if isinstance(batch, tuple) else batch[index]


def inform_all(info: Info, report: Info, present: Mask, flat: bool) -> Info:
    """Add the reports of the environments that are `present` to a vector's `info`."""
    cost, given = report["violated"].astype(np.float64), present.copy()
    if "cost" in info:
        own = to_numpy(info["_cost"]) if "_cost" in info else np.ones_like(present)
        theirs = info["cost"]
        if np.ndim(theirs) == 1:
            cost = np.where(own, to_numpy(theirs), cost).astype(np.float64)
        else:
            cost, given = theirs, own
        given = given | own
    if flat:
        ours = flat_keys(report)
    else:
        nested = [key for key in ("proposed_action", "action") if key in report]
        actions = {key: _batched(report[key], present) for key in nested}
        ours = {"safety": _marked(report | actions, present)}
    return info | _marked(ours, present) | {"cost": cost, "_cost": given}


def row_of(info: Info, index: int) -> Info:
    """Return one environment's part of a vector's `info`."""
    row = {}
    for key, value in info.items():
        is_mask = isinstance(key, str) and key.startswith("_") and key[1:] in info
        if is_mask or (f"_{key}" in info and not info[f"_{key}"][index]):
            continue
        if isinstance(value, dict):
            row[key] = row_of(value, index)
        else:
            row[key] = value[index] if getattr(value, "ndim", 0) or type(value) is list else value
    return row


def from_rows(env: VectorEnv, rows: list[Info]) -> Info:
    """Undo `DictInfoToList`."""
    info: Info = {}
    for index, row in enumerate(rows):
        info = env._add_info(info, row, index)
    return info
