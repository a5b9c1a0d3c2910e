"""Prove a reach-avoid specification offline."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import as_number, frozen, require_type
from wassprop_gym._base.online import offline, refuse_auto
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.certificates.explanation import explain
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.findings import Findings
from wassprop_gym.methods.grid.cells import check_grid_size, classify
from wassprop_gym.methods.table import find_method
from wassprop_gym.methods.task import Policy, Progress, Start, read_task
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid, require_spec


def _results(found: Findings) -> dict[str, Any]:
    """Return the fields of a `Certificate` that a method has found."""
    means = found.means
    return {
        **{name: frozen(bounds) for name, bounds in found.chances._asdict().items()},
        "mean_low": frozen(means.low),
        "mean_high": frozen(means.high),
        "mean_safe": bool(means.safe.all()),
        "mean_reached": bool((means.arrived & (means.safe.cumprod() > 0)).any()),
        "path_low": frozen(found.path[0]),
        "path_high": frozen(found.path[1]),
        "bound": found.bound,
        "cells": found.cells,
    }


@offline
def certify(
    system: System,
    initial: Start,
    spec: ReachAvoid,
    steps: int,
    *,
    max_risk: float = 0.01,
    actions: ArrayLike | None = None,
    policy: Policy | None = None,
    method: str = "auto",
    locations: int = 100,
    components: int | None = 10,
    cells: int | None = None,
    progress: Progress | None = None,
) -> Certificate:
    """Bound the risk, the chance of reaching a target and the means over `steps` steps.

    `initial` is a ball of laws, or a `Box`, for which the bounds hold from every start in it.
    `actions`, `policy`, `locations` and `components` are those of `propagate`. The same arguments
    always give the same result.

    Args:
        max_risk: The largest risk, or chance of not reaching a target, with which it holds.
        method: "linearized" or "quantized" use that tube of balls alone, and "path" the bound on
            whole paths. "auto" takes the least of the balls' bound and the path's, and if those
            fall short in up to 3 dimensions, of robust dynamic programming, which "grid" forces.
        cells: The grid's cells along each axis: more are tighter and slower. By default up to 2048,
            400 or 80, in 1, 2 or 3 dimensions, and fewer over long horizons; the limits are 16384,
            2048 and 161.
        progress: Called as `progress(done, total)`. The total grows if "auto" turns to the grid.
    """
    refuse_auto(steps=steps, policy=policy)
    require_type(system, System, "system", "System(f, noise)")
    require_spec(spec)
    home, max_risk = find_method(method, "certify"), as_number(max_risk, "max_risk", high=1.0)
    cells = None if cells is None else check_grid_size(cells, system.state_dim)
    # A region of the wrong dimension is refused here, before the long work.
    classify(spec, None, *np.zeros((2, 1, system.state_dim)))
    if callable(policy):
        policy = system.read_policy(policy)
    goal: dict[str, Any] = {"spec": spec, "max_risk": max_risk, "cells": cells}
    task = read_task(
        system, initial, steps, actions, policy, locations, components, progress, **goal
    )
    options: dict[str, Any] = {
        "actions": None if actions is None else frozen(task.plan),
        "policy": None if policy is None else system.trace_policy(policy),
        "method": method,
        "locations": locations,
        "components": components,
        "cells": cells,
    }
    with np.errstate(all="ignore"):  # Overflow and NaN end as infinite bounds and the risk 1.
        found = home.prove(task)
        tube = Tube(*zip(*found.links, strict=True), estimated=system.estimated)
        used = method if found.cells is None else "grid"
        result = Certificate(
            system,
            initial,
            spec,
            max_risk,
            options,
            used,
            tube=tube,
            failure=None,
            **_results(found),
        )
        if result.holds:
            return result
        return replace(result, failure=explain(result, task, found.remarks))
