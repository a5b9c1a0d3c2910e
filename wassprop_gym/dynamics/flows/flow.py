"""The step of a traced ODE, as the graphs that a `System` holds."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.flows.linear import integrate_exactly
from wassprop_gym.dynamics.flows.runge_kutta import Integral, integrate
from wassprop_gym.dynamics.graph.evaluation import evaluate, linearize
from wassprop_gym.dynamics.graph.nodes import Graph, is_affine
from wassprop_gym.dynamics.ties import with_ties
from wassprop_gym.dynamics.tracing.algebra import add, hinge
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape

MOST_SUBSTEPS = 256
_MOST_NODES = 8000  # of the derivative, times the substeps
_STRIDE = 0.25  # the longest substep, as a share of the fastest time constant
_TRIES = 4


@dataclass(frozen=True, eq=False)
class Flow:
    """`x' = derivative(x, u)` over the time `dt`, in so many `substeps`.

    `stated` is the user's own bound on the model's error, which every bound here includes. Unless
    the substeps are `fixed`, `certify` chooses them anew for the states that it meets.
    """

    derivative: Graph
    dt: float
    substeps: int
    stated: Graph | None = None
    fixed: bool = True

    @property
    def is_exact(self) -> bool:
        return is_affine(self.derivative)

    @property
    def most_substeps(self) -> int:
        return int(np.clip(_MOST_NODES // len(self.derivative.nodes), 4, MOST_SUBSTEPS))

    @functools.cached_property
    def _ties(self) -> Graph | None:
        """How far the derivative may be off, where an action lies on one of its thresholds."""
        return with_ties(self.derivative, None)

    @functools.cached_property
    def _record(self) -> tuple[Tape, Integral, list[Number]]:
        tape = Tape(self.derivative.state_dim, self.derivative.action_dim)
        method = integrate_exactly if self.is_exact else integrate
        with np.errstate(all="ignore"):
            integral = method(self.derivative, self._ties, [*tape.inputs], self.dt, self.substeps)
        exact: list[Number] = [0.0] * tape.state_dim
        return tape, integral, replay(self.stated, tape.inputs) if self.stated else exact

    def _with_stated(self, bounds: list[Number]) -> list[Number]:
        return [hinge(each, -1.0) for each in map(add, bounds, self._record[2])]

    @functools.cached_property
    def step(self) -> Graph:
        tape, integral, _ = self._record
        return tape.finish(integral.states[-1])

    @functools.cached_property
    def error(self) -> Graph | None:
        tape, integral, _ = self._record
        if self.is_exact and self._ties is None:
            return self.stated
        return tape.finish(self._with_stated(integral.error))

    @functools.cached_property
    def stray(self) -> Graph:
        tape, integral, _ = self._record
        return tape.finish(self._with_stated(integral.stray))

    @functools.cached_property
    def waypoints(self) -> Graph:
        tape, integral, _ = self._record
        states = [value for state in integral.states for value in state]
        return tape.finish([*states, *self._with_stated(integral.margin)])

    @functools.cached_property
    def states(self) -> Graph:
        """The waypoints without their margin, which is most of the work."""
        tape, integral, _ = self._record
        return tape.finish([value for state in integral.states for value in state])

    @functools.cached_property
    def own_bounds(self) -> Graph:
        """The error and the margin of the integration alone."""
        tape, integral, _ = self._record
        return tape.finish([*integral.error, *integral.margin])

    def fix(self) -> "Flow":
        """Return the flow with its substeps fixed, and the graphs that it has built."""
        other = replace(self, fixed=True)
        vars(other).update(vars(self), fixed=True)
        return other

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_record"}

    def with_substeps(self, substeps: float) -> "Flow":
        """Return the flow with at least so many substeps, as far as its size allows."""
        count = math.ceil(np.clip(substeps, 1, self.most_substeps))
        return self if count == self.substeps else replace(self, substeps=count)

    def stable_substeps(self, rows: Array) -> Array:
        """Return the fewest substeps that the time constants allow, at each row `[x, u]`."""
        slopes = np.abs(linearize(self.derivative, rows)[1])
        slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
        if self.is_exact or not len(slopes):
            return np.ones(1)
        return np.asarray(np.abs(np.linalg.eigvals(slopes)).max(axis=1) * self.dt / _STRIDE)

    def _shortfalls(self, rows: Array, errors: Array, margins: Array) -> Array:
        """Return the factor by which each row lacks substeps. An unbounded error asks for 2."""
        error, margin = np.split(np.abs(evaluate(self.own_bounds, rows)), 2, axis=1)
        factors = np.maximum((error / errors) ** (1 / 4), (margin / margins) ** (1 / 2)).max(axis=1)
        return np.where(np.isfinite(factors), factors, 2.0)

    def fitted(
        self, rows: Array, errors: Array, margins: Array, share: float, most: float = math.inf
    ) -> "Flow":
        """Add substeps, up to the `most`, until a `share` of the rows keep to these tolerances.

        The count only decides how tight the bounds are.
        """
        flow = self
        with np.errstate(all="ignore"):
            for _ in range(_TRIES):
                factor = np.quantile(
                    flow._shortfalls(rows, errors + 1e-100, margins + 1e-100), share
                )
                finer = flow.with_substeps(min(flow.substeps * min(factor, 4), most))
                if finer.substeps <= flow.substeps or factor < 1.05:
                    break
                flow = finer
        return flow
