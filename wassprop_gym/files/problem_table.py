"""The inputs of `certify` as a certificate spells them."""

from typing import Annotated, Any

from wassprop_gym._checks import as_number, as_vector
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.files import limits
from wassprop_gym.files.graph_table import GraphTable, describe_graph
from wassprop_gym.files.problem import MethodTable, check_size
from wassprop_gym.files.tables import ExtendedNumbers, Numbers, Probability, Whole, located, within
from wassprop_gym.files.value_tables import BallTable, SpecTable, describe_ball, describe_spec


class ProblemTable(SpecTable):
    """The inputs that a certificate stores.

    An initial ball that was taken from a tube also has `initial_escaped` and `initial_spread`.
    """

    steps: Annotated[Whole, within(limits.STEPS)]
    max_risk: Probability
    method: MethodTable
    initial: BallTable
    initial_escaped: Probability = 0.0
    initial_spread: ExtendedNumbers | None = None
    noise: BallTable
    actions: Numbers | None
    policy: GraphTable | None
    dynamics: GraphTable

    def _initial(self, dim: int) -> AmbiguityBall:
        ball, spread = self.initial.build(dim), self.initial_spread
        if spread is not None:
            spread = as_vector(spread, "initial_spread", dim, infinite=True)
            as_number(spread.min(), "initial_spread", infinite=True)
        parts, escaped = (ball.center, ball.radius, ball.order), self.initial_escaped
        return AmbiguityBall._computed(*parts, shape=ball.shape, escaped=escaped, spread=spread)

    def build(self) -> Problem:
        """Return the problem, which is within the limits."""
        dim = self.dynamics.state_dim
        with located("noise"):
            noise = self.noise.build(dim)
        with located("initial"):
            initial = self._initial(dim)
        with located("policy"):
            policy = self.policy.build() if self.policy else None
        spec, domain = self.build_spec(dim), self.build_domain(dim)
        with located("dynamics"):
            graph = self.dynamics.build()
            system = System(graph, noise, action_dim=graph.action_dim, domain=domain)
        options = {"max_risk": self.max_risk, "actions": self.actions, "policy": policy}
        problem = Problem(system, initial, spec, self.steps, options | self.method.options())
        check_size(problem)
        return problem


def _describe_initial(ball: AmbiguityBall) -> dict[str, Any]:
    keys: dict[str, Any] = {"initial": describe_ball(ball)}
    if ball.escaped:
        keys["initial_escaped"] = ball.escaped
    implied = AmbiguityBall._computed(ball.center, ball.radius, ball.order, shape=ball.shape).spread
    if (ball.spread < implied).any():
        keys["initial_spread"] = ball.spread
    return keys


def describe_problem(problem: Problem) -> dict[str, Any]:
    """Return what a `ProblemTable` reads."""
    options, system = problem.options, problem.system
    method = {key: options[key] for key in ("locations", "components", "cells")}
    return {
        "steps": problem.steps,
        "max_risk": options["max_risk"],
        "method": {"name": options["method"], **method},
        **describe_spec(problem.spec, system.domain),
        **_describe_initial(problem.initial),
        "noise": describe_ball(system.noise),
        "actions": options["actions"],
        "policy": problem.policy and describe_graph(problem.policy),
        "dynamics": describe_graph(system.graph),
    }
