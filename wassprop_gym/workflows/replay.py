"""Run a monitor over a log, a block of rows at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym.logs.log import Log, Rows
from wassprop_gym.runtime.monitor import Monitor

SCALARS = (
    "risk",
    "certified",
    "step_risk",
    "risk_spent",
    "violated",
    "assumptions_hold",
    "reach_probability",
    "reach_certified",
    "mean_safe",
    "mean_clearance",
    "mean_reached",
    "radius",
)
VECTORS = ("mean", "mean_low", "mean_high")


class Replayed(NamedTuple):
    """Rows of a log, their step within the episode, and the monitor's fields for each of them."""

    rows: Rows
    steps: list[int]
    missed: NDArray[np.bool_]
    bounds: dict[str, NDArray[Any]]


def replay_log(log: Log, monitor: Monitor) -> Iterator[Replayed]:
    """Feed `monitor` what it would have seen had it been there when the log was recorded."""
    step, action, float32 = 0, np.zeros(0), log.float32
    for rows in log:
        missed, steps = np.isnan(rows.states[:, 0]), []
        states = rows.states.astype(np.float32) if float32 else rows.states
        rounded = ~missed & rows.state_errors.any(axis=1) & (not float32)
        fields: dict[str, list[Any]] = {key: [] for key in SCALARS + VECTORS}
        for at, start in enumerate(rows.starts):
            state = None if missed[at] else states[at]
            error = rows.state_errors[at] if rounded[at] else None
            try:
                if start:
                    info = monitor.reset(state, error=error)
                else:
                    info = monitor.step(action, state, error=error)
            except ValueError as problem:
                place = f"row {rows.numbers[at]}" + ("" if start else " or the action before it")
                raise ValueError(f"{log.path}: {place}: {problem}") from None
            step, action = 0 if start else step + 1, rows.actions[at]
            steps.append(step)
            for key, values in fields.items():
                values.append(info[key])
        yield Replayed(rows, steps, missed, {key: np.array(fields[key]) for key in fields})
