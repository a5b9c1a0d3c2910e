"""Every input of `certify` as one value: what scenarios state and certificates store."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator

from wassprop_gym._checks import as_array, as_count, as_number, require_type
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.certificates.certify import certify
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.files import limits
from wassprop_gym.files.tables import Count, Table
from wassprop_gym.files.value_tables import MISPLACED
from wassprop_gym.learning.noise.fit import FittedBall
from wassprop_gym.methods.grid.cells import check_grid_size
from wassprop_gym.regions import ReachAvoid

DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(certify).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name != "progress"
}


def default_names(letter: str, count: int) -> tuple[str, ...]:
    """Return x0, x1, ... or u0, u1, ..."""
    return tuple(f"{letter}{index}" for index in range(count))


def is_estimated(ball: AmbiguityBall) -> bool:
    """Tell whether a ball was fitted to data with no guarantee for its radius."""
    return isinstance(ball, FittedBall) and not ball.guaranteed


def _resized(ball: AmbiguityBall, radius: float) -> AmbiguityBall:
    """Give a ball another radius. Its shape grows along, or it would cap the new radius."""
    scalable = ball.shape is not None and 0 < ball.radius < np.inf
    shape = np.square(radius / ball.radius) * np.asarray(ball.shape) if scalable else None
    return AmbiguityBall._computed(
        ball.center, radius, ball.order, shape=shape, escaped=ball.escaped
    )


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `certify`. `options` holds all its keywords, with the policy as a graph."""

    system: System
    initial: AmbiguityBall
    spec: ReachAvoid
    steps: int
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls, system: System, initial: AmbiguityBall, spec: ReachAvoid, steps: int, **options: Any
    ) -> Self:
        """Take the arguments of `certify`, fill in its defaults and trace the policy."""
        require_type(system, System, "system", "System(f, noise)")
        require_type(initial, AmbiguityBall, "initial", "AmbiguityBall(center, radius)")
        require_type(spec, ReachAvoid, "spec", "ReachAvoid(avoid=[...], reach=[...])")
        if unknown := options.keys() - DEFAULTS.keys():
            raise TypeError(f"unknown option {min(unknown)!r}; choose from {', '.join(DEFAULTS)}")
        options = DEFAULTS | options
        options["max_risk"] = as_number(options["max_risk"], "max_risk", high=1.0)
        if options["actions"] is not None:
            options["actions"] = as_array(options["actions"], "actions")
        if options["policy"] is not None:
            options["policy"] = system.trace_policy(options["policy"])
        return cls(system, initial, spec, as_count(steps, "steps", 0), options)

    def changed(
        self,
        *,
        steps: int | None = None,
        initial_radius: float | None = None,
        noise_radius: float | None = None,
        **options: Any,
    ) -> Self:
        """Return the problem with each value that is not None put in."""
        system, initial = self.system, self.initial
        if initial_radius is not None:
            initial = _resized(initial, as_number(initial_radius, "initial_radius"))
        if noise_radius is not None:
            noise = _resized(system.noise, as_number(noise_radius, "noise_radius"))
            system = system.with_noise(noise)
        given = {key: value for key, value in options.items() if value is not None}
        steps = self.steps if steps is None else steps
        return self.of(system, initial, self.spec, steps, **{**self.options, **given})

    def certify(self, progress: Callable[[int, int], None] | None = None) -> Certificate:
        """Run `certify`."""
        return certify(
            self.system, self.initial, self.spec, self.steps, progress=progress, **self.options
        )


def _most_components(problem: Problem) -> float:
    """Bound the number of components of any centre in the tube."""
    options, first = problem.options, len(problem.initial.center.weights)
    branches = len(problem.system.noise.center.weights)
    if options["components"] is not None:
        return float(max(first, options["components"]) * branches)
    if options["method"] == "linearized":
        return float(first * branches ** min(problem.steps, 20))
    return float(max(first, options["locations"]) * branches)


def check_size(problem: Problem) -> None:
    """Refuse a problem from a file or the command line that is beyond the stated limits."""
    options, dim = problem.options, problem.system.state_dim
    graphs = [graph for graph in (problem.system.graph, options["policy"]) if graph is not None]
    nodes = sum(len(graph.nodes) for graph in graphs)
    limits.check_graph_size(nodes, sum(len(graph.edges) for graph in graphs), dim)
    if options["cells"] is not None:
        check_grid_size(options["cells"], dim)
    limits.STEPS.check(problem.steps)
    limits.LOCATIONS.check(options["locations"])
    limits.COMPONENTS.check(options["components"] or 0)
    components = int(_most_components(problem))
    limits.STEP_COMPONENTS.check(components)
    limits.TUBE_SIZE.check(problem.steps * components * (dim + 1) ** 2)
    limits.QUANTIZER_SIZE.check(options["locations"] * components * dim)


def _read_none(value: Any) -> Any:
    return None if value == "none" else value


class MethodTable(Table):
    """How to certify. TOML has no null, so `components = "none"` turns compression off."""

    hints = MISPLACED | {"method": "the method's key is 'name'"}

    name: Literal["auto", "linearized", "quantized", "grid"] = DEFAULTS["method"]
    locations: Count = DEFAULTS["locations"]
    components: Annotated[Count | None, BeforeValidator(_read_none)] = DEFAULTS["components"]
    cells: Count | None = DEFAULTS["cells"]

    def options(self) -> dict[str, Any]:
        """Return keywords for `certify`."""
        return {"method": self.name, **self.model_dump(exclude={"name"})}
