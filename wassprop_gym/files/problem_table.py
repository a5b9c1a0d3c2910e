"""The inputs of `certify` as a certificate spells them."""

from typing import Annotated, Any

from wassprop_gym._base.checks import Array, as_number, as_vector
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.files import limits
from wassprop_gym.files.graph_table import GraphTable, describe_graph
from wassprop_gym.files.ode_table import OdeTable, as_dynamics, describe_dynamics
from wassprop_gym.files.problem import MethodTable, StartTable, build_start, check_size
from wassprop_gym.files.tables import (
    ExtendedNumbers,
    Items,
    Numbers,
    Probability,
    Whole,
    length_within,
    located,
    within,
)
from wassprop_gym.files.value_tables import BallTable, SpecTable, describe_ball, describe_spec
from wassprop_gym.methods.task import Start
from wassprop_gym.regions import Box


def _narrowed(ball: AmbiguityBall, spread: Array | None, escaped: float = 0.0) -> AmbiguityBall:
    if spread is not None:
        spread = as_vector(spread, "its spread", ball.center.dim, infinite=True)
        as_number(spread.min(), "its spread", infinite=True)
    parts = ball.center, ball.radius, ball.order
    return AmbiguityBall._computed(*parts, shape=ball.shape, escaped=escaped, spread=spread)


class ProblemTable(SpecTable):
    """The inputs that a certificate stores.

    A ball that was taken from a tube may have a spread, and the start may have `initial_escaped`.
    """

    steps: Annotated[Whole, within(limits.STEPS)]
    max_risk: Probability
    method: MethodTable
    initial: StartTable
    initial_escaped: Probability = 0.0
    initial_spread: ExtendedNumbers | None = None
    noise: BallTable
    noise_spread: ExtendedNumbers | None = None
    actions: Numbers | None
    policy: GraphTable | None
    dynamics: GraphTable
    ode: OdeTable | None = None
    error: GraphTable | None = None
    angles: Annotated[Items[Whole], length_within(limits.DIMENSION)] | None = None

    def _initial(self, dim: int) -> Start:
        start = build_start(self.initial, dim)
        if isinstance(start, AmbiguityBall):
            return _narrowed(start, self.initial_spread, self.initial_escaped)
        if self.initial_escaped or self.initial_spread is not None:
            raise ValueError("a box of starts has no initial_escaped and no initial_spread")
        return start

    def _system(self, dim: int) -> System:
        with located("noise"):
            noise = _narrowed(self.noise.build(dim), self.noise_spread)
        with located("error"):
            error = self.error.build() if self.error else None
        options: dict[str, Any] = {"domain": self.build_domain(dim), "angles": self.angles}
        with located("dynamics"):
            graph = self.dynamics.build()
            f = as_dynamics(self.ode, graph)
            return System(f, noise, action_dim=graph.action_dim, error=error, **options)

    def build(self, estimated: bool) -> Problem:
        """Return the problem, which is within the limits."""
        dim = self.dynamics.state_dim
        system = self._system(dim)
        with located("initial"):
            initial = self._initial(dim)
        with located("policy"):
            policy = self.policy.build() if self.policy else None
        options = {"max_risk": self.max_risk, "actions": self.actions, "policy": policy}
        problem = Problem(
            system.as_estimate() if estimated else system,
            initial,
            self.build_spec(dim),
            self.steps,
            options | self.method.options(),
        )
        check_size(problem)
        return problem


def _describe_ball(name: str, ball: AmbiguityBall) -> dict[str, Any]:
    keys: dict[str, Any] = {name: describe_ball(ball)}
    if ball.escaped:
        keys[f"{name}_escaped"] = ball.escaped
    if (ball.spread < _narrowed(ball, None).spread).any():
        keys[f"{name}_spread"] = ball.spread
    return keys


def _describe_start(start: Start, dim: int) -> dict[str, Any]:
    if isinstance(start, Box):
        return {"initial": dict(zip(("low", "high"), start.limits(dim), strict=True))}
    return _describe_ball("initial", start)


def describe_problem(problem: Problem) -> dict[str, Any]:
    """Return what a `ProblemTable` reads. An optional key is written only if it is used."""
    options, system = problem.options, problem.system
    method = {key: options[key] for key in ("locations", "components", "cells")}
    optional = describe_dynamics(system) | {"angles": system.angles}
    return {
        "steps": problem.steps,
        "max_risk": options["max_risk"],
        "method": {"name": options["method"], **method},
        **describe_spec(problem.spec, system.domain, system.state_dim),
        **_describe_start(problem.initial, system.state_dim),
        **_describe_ball("noise", system.noise),
        "actions": options["actions"],
        "policy": problem.policy and describe_graph(problem.policy),
        **{key: value for key, value in optional.items() if value},
    }
