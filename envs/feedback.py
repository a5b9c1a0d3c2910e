"""Linear feedback laws that serve as backups. They can be traced and pickled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array


@dataclass(frozen=True)
class SaturatedFeedback:
    """The action `-gains . x`, clipped to `[-limit, limit]`, and added to `idle`."""

    gains: tuple[float, ...]
    limit: float
    idle: float = 0.0

    def __call__(self, x: Array) -> Array:
        push = np.clip(-np.array([self.gains]) @ x, -self.limit, self.limit)
        return push + self.idle if self.idle else push


@dataclass(frozen=True)
class SignFeedback:
    """The action 1 where `-gains . x` is positive, and else 0."""

    gains: tuple[float, ...]

    def __call__(self, x: Array) -> Any:
        return np.where(np.array(self.gains) @ x < 0, 1, 0)


def lqr_gains(
    f: Callable[[Array, Array], Array], costs: Sequence[float], resting_action: float
) -> tuple[float, ...]:
    """Return the LQR gains of a one-action map at the origin, where an action costs its square."""
    from scipy.linalg import solve_discrete_are

    dim, nudge = len(costs), 1e-6
    columns = [f(row[:dim], resting_action + row[dim:]) for row in nudge * np.eye(dim + 1)]
    drift, push = np.hsplit(np.transpose(columns) / nudge, [dim])
    value = solve_discrete_are(drift, push, np.diag(costs), 1.0)
    return tuple((push.T @ value @ drift / (1 + push.T @ value @ push))[0].tolist())
