"""Prove a reach-avoid specification offline."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from wassprop_gym._checks import as_array, as_count, as_number, frozen, require_type
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.certificates.explanation import explain
from wassprop_gym.certificates.findings import Chances, Means, ball_chances, ball_means
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.propagation.tube import propagate
from wassprop_gym.regions import ReachAvoid


def _claims(chances: Chances, means: Means) -> dict[str, Any]:
    """Return the fields of a `Certificate` that are results."""
    return {
        **{name: frozen(bounds) for name, bounds in chances._asdict().items()},
        "mean_low": frozen(means.low),
        "mean_high": frozen(means.high),
        "mean_safe": bool(means.safe.all()),
        "mean_reached": bool((means.arrived & (means.safe.cumprod() > 0)).any()),
    }


def certify(
    system: System,
    initial: AmbiguityBall,
    spec: ReachAvoid,
    steps: int,
    *,
    max_risk: float = 0.01,
    actions: ArrayLike | None = None,
    policy: Callable[..., Any] | None = None,
    method: str = "auto",
    locations: int = 100,
    components: int | None = 10,
    cells: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Certificate:
    """Bound the risk, the chance of reaching a target and the means over `steps` steps."""
    require_type(system, System, "system", "System(f, noise)")
    require_type(spec, ReachAvoid, "spec", "ReachAvoid(avoid=[...], reach=[...])")
    steps, max_risk = as_count(steps, "steps", 0), as_number(max_risk, "max_risk", high=1.0)
    options: dict[str, Any] = {
        "actions": None if actions is None else frozen(as_array(actions, "actions")),
        "policy": policy,
        "method": method,
        "locations": locations,
        "components": components,
    }
    tube = propagate(system, initial, steps, **options)
    certificate = Certificate(
        system=system,
        initial=initial,
        spec=spec,
        max_risk=max_risk,
        options=options | {"cells": cells},
        method=method,
        cells=None,
        tube=tube,
        failure=None,
        **_claims(ball_chances(tube, spec, system.domain), ball_means(tube, spec, system.domain)),
    )
    return certificate if certificate.holds else replace(certificate, failure=explain(certificate))
