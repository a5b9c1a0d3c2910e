"""Prove a reach-avoid specification offline."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._checks import Array, as_count, as_number, frozen, require_type
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.certificates.explanation import explain
from wassprop_gym.certificates.findings import Chances, Means, ball_chances, ball_means
from wassprop_gym.certificates.grid import grid_findings
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.grid.cells import MAX_DIM, check_grid_size, classify
from wassprop_gym.methods.grid.window import place_grid
from wassprop_gym.methods.tube import METHODS, propagate, read_control
from wassprop_gym.regions import ReachAvoid

_METHODS = (*METHODS, "grid")


def _claims(chances: Chances, means: Means) -> dict[str, Any]:
    """Return the fields of a `Certificate` that are results."""
    return {
        **{name: frozen(bounds) for name, bounds in chances._asdict().items()},
        "mean_low": frozen(means.low),
        "mean_high": frozen(means.high),
        "mean_safe": bool(means.safe.all()),
        "mean_reached": bool((means.arrived & (means.safe.cumprod() > 0)).any()),
    }


def _with_grid(
    balls: Certificate, loop: System, plan: Array, advance: Callable[[int], None]
) -> Certificate:
    """Add the grid's findings. If no window fits, only `method="grid"` is an error."""
    if len(plan):
        loop = loop.widened(plan.min(axis=0), plan.max(axis=0))
    placed = place_grid(loop, balls.initial, balls.spec.stay_in, plan, balls.options["cells"])
    if placed is None:
        if balls.method != "grid":
            return balls
        raise ValueError(
            'method="grid" found no finite window for the states: a radius is infinite, the states '
            "overflow, or the domain is flat; give the system a bounded domain=Box(low, high) with "
            'low < high, or use method="auto"'
        )
    grid, path = placed
    claims = _claims(*grid_findings(balls, loop, plan, grid, path, advance))
    return replace(balls, method="grid", cells=grid.count, **claims)


def certify(
    system: System,
    initial: AmbiguityBall,
    spec: ReachAvoid,
    steps: int,
    *,
    max_risk: float = 0.01,
    actions: ArrayLike | None = None,
    policy: Callable[..., Any] | Graph | None = None,
    method: str = "auto",
    locations: int = 100,
    components: int | None = 10,
    cells: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Certificate:
    """Bound the risk, the chance of reaching a target and the means over `steps` steps.

    `actions`, `policy`, `locations` and `components` are those of `propagate`. The same arguments
    always give the same result.

    Args:
        max_risk: The largest risk, or chance of not reaching a target, with which it holds.
        method: "linearized" or "quantized" use that tube of balls alone. "grid" adds robust dynamic
            programming, in up to 3 dimensions, to the tube of "auto", and keeps the better bounds.
            "auto" does that only if the balls do not prove the specification.
        cells: The grid's cells along each axis: more are tighter and slower. By default up to 2048,
            400 or 80, in 1, 2 or 3 dimensions, and fewer over long horizons; the limits are 16384,
            2048 and 161.
        progress: Called as `progress(done, total)`. The total grows if "auto" turns to the grid.
    """
    require_type(system, System, "system", "System(f, noise)")
    require_type(spec, ReachAvoid, "spec", "ReachAvoid(avoid=[...], reach=[...])")
    steps, max_risk = as_count(steps, "steps", 0), as_number(max_risk, "max_risk", high=1.0)
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, got {method!r}")
    if method == "grid" or cells is not None:
        cells = check_grid_size(cells, system.state_dim)
    # A region of the wrong dimension is refused here, before the long work.
    classify(spec, None, *np.zeros((2, 1, system.state_dim)))
    if callable(policy):
        policy = system.trace_policy(policy)
    loop, plan = read_control(system, steps, actions, policy)
    options: dict[str, Any] = {
        "actions": None if actions is None else frozen(plan),
        "policy": policy,
        "method": method,
        "locations": locations,
        "components": components,
        "cells": cells,
    }
    report, with_grid = progress or (lambda done, total: None), 2 * steps + 1
    tube = propagate(
        loop,
        initial,
        steps,
        actions=options["actions"],
        method="auto" if method == "grid" else method,
        locations=locations,
        components=components,
        progress=lambda done, total: report(done, with_grid if method == "grid" else total),
    )
    # Overflow and NaN end as infinite bounds and the risk 1.
    with np.errstate(all="ignore"):
        domain = system.domain
        claims = _claims(ball_chances(tube, spec, domain), ball_means(tube, spec, domain))
        result = Certificate(
            system, initial, spec, max_risk, options, method, None, tube, failure=None, **claims
        )
        if method == "grid" or (
            method == "auto" and not result.holds and loop.state_dim <= MAX_DIM
        ):
            result = _with_grid(result, loop, plan, lambda k: report(steps + k + 1, with_grid))
        return result if result.holds else replace(result, failure=explain(result, loop, plan))
