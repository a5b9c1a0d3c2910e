"""The table `[method]`, and the limits on a problem that comes from a file."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from wassprop_gym.certificates.problem import DEFAULTS, Problem
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.files import limits
from wassprop_gym.files.tables import Count, ExtendedNumber, Table, one_of
from wassprop_gym.files.value_tables import MISPLACED
from wassprop_gym.methods.grid.cells import check_grid_size
from wassprop_gym.methods.table import METHODS

__all__ = ["DEFAULTS", "MethodTable", "Problem", "check_size"]


def _most_components(problem: Problem) -> float:
    """Bound the number of components of any centre in the tube."""
    options, start = problem.options, problem.initial
    first = len(start.center.weights) if isinstance(start, AmbiguityBall) else 1
    branches, sensor = len(problem.system.noise.center.weights), problem.system.sensor
    readings = len(sensor.noise.center.weights) if sensor and options["policy"] else 1
    first *= readings * (1 if problem.system.additive else branches)
    branches *= readings
    if options["components"] is not None:
        return float(max(first, options["components"]) * branches)
    if options["method"] == "linearized":
        return float(first * branches ** min(problem.steps, 20))
    return float(max(first, options["locations"]) * branches)


def check_size(problem: Problem) -> None:
    """Refuse a problem from a file or the command line that is beyond the stated limits."""
    options, dim = problem.options, problem.lifted_dim()
    system, flow = problem.system, problem.system.flow
    parts = (flow.derivative, flow.stated) if flow else (system.whole, system.stated_error)
    graphs = [
        graph
        for graph in (*parts, problem.policy, system.sensor.graph if system.sensor else None)
        if graph is not None
    ]
    limits.DIMENSION.check(dim)
    nodes = sum(len(graph.nodes) for graph in graphs)
    limits.check_graph_size(nodes, sum(len(graph.edges) for graph in graphs), dim)
    if options["cells"] is not None:
        check_grid_size(options["cells"], system.state_dim)
    limits.STEPS.check(problem.steps)
    limits.LOCATIONS.check(options["locations"])
    limits.COMPONENTS.check(options["components"] or 0)
    components = int(_most_components(problem))
    limits.STEP_COMPONENTS.check(components)
    limits.TUBE_SIZE.check(problem.steps * components * (dim + 1) ** 2)
    limits.QUANTIZER_SIZE.check(options["locations"] * components * dim)


def _read_none(value: Any) -> Any:
    return None if isinstance(value, str) and value.strip().lower() == "none" else value


class MethodTable(Table):
    """How to certify. TOML has no null, so `components = "none"` turns compression off."""

    hints = MISPLACED | {"method": "the method's key is 'name'"}

    name: Annotated[str, one_of(METHODS)] = DEFAULTS["method"]
    locations: Count = DEFAULTS["locations"]
    components: Annotated[Count | None, BeforeValidator(_read_none)] = DEFAULTS["components"]
    cells: Count | None = DEFAULTS["cells"]
    time_limit: Annotated[ExtendedNumber, Field(ge=0)] = DEFAULTS["time_limit"]

    def options(self) -> dict[str, Any]:
        """Return keywords for `certify`."""
        return {"method": self.name, **self.model_dump(exclude={"name"})}
