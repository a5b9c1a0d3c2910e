"""The table `ode`, which says that a file's dynamics are a derivative."""

from typing import Any

from wassprop_gym.dynamics.flows.ode import Ode, ode
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import Traced
from wassprop_gym.files import limits
from wassprop_gym.files.graph_table import describe_graph
from wassprop_gym.files.tables import Count, Table, located

_COPIES = 12  # Roughly, of the derivative in the graphs of one substep.


class OdeTable(Table):
    """The arguments of `ode`."""

    dt: float
    substeps: Count | None = None


def as_dynamics(table: OdeTable | None, f: Graph | Traced) -> Graph | Traced | Ode:
    """Return the first argument of `System`."""
    if table is None:
        return f
    graph = f.graph if isinstance(f, Traced) else f
    with located("ode"):
        limits.FLOW_SIZE.check(_COPIES * (table.substeps or 1) * len(graph.edges))
        return ode(f, table.dt, substeps=table.substeps)


def describe_dynamics(system: System) -> dict[str, Any]:
    """Return the keys `dynamics`, `error` and `ode`. An ODE is kept as its derivative."""
    f, error, table = system.whole, system.stated_error, None
    if flow := system.flow:
        f, error = flow.derivative, flow.stated
        table = {"dt": flow.dt, "substeps": flow.substeps if flow.fixed else None}
    elif system.waypoints:
        raise ValueError("an ODE in closed loop cannot be stored; store the plant and its policy")
    return {"dynamics": describe_graph(f), "error": error and describe_graph(error), "ode": table}
