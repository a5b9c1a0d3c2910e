"""The inputs of `certify` as a certificate spells them."""

from typing import Annotated, Any

from wassprop_gym.certificates.problem import Problem
from wassprop_gym.dynamics.system import System
from wassprop_gym.files import limits
from wassprop_gym.files.graph_table import GraphTable, describe_graph
from wassprop_gym.files.hidden_table import HiddenTable, describe_hidden
from wassprop_gym.files.ode_table import OdeTable, as_dynamics, describe_dynamics
from wassprop_gym.files.problem import MethodTable, check_size
from wassprop_gym.files.start_table import (
    StartTable,
    build_narrowed_start,
    describe_narrowed,
    describe_start,
    narrowed,
)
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
from wassprop_gym.files.value_tables import BallTable, SpecTable, describe_spec


class ProblemTable(SpecTable, HiddenTable):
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
    ode: OdeTable | None = None
    error: GraphTable | None = None
    angles: Annotated[Items[Whole], length_within(limits.DIMENSION)] | None = None

    def _system(self, dim: int) -> System:
        with located("noise"):
            noise = narrowed(self.noise.build(dim if self.additive else None), self.noise_spread)
        with located("error"):
            error = self.error.build() if self.error else None
        options: dict[str, Any] = {"domain": self.build_domain(dim), "angles": self.angles}
        options |= self.hidden_options()
        with located("dynamics"):
            graph = self.dynamics.build()
            f = as_dynamics(self.ode, graph)
            return System(f, noise, action_dim=graph.action_dim, error=error, **options)

    def build(self, estimated: bool) -> Problem:
        """Return the problem, which is within the limits."""
        dim = self.state_dim
        system = self._system(dim)
        with located("initial"):
            initial = build_narrowed_start(
                self.initial, dim, self.initial_spread, self.initial_escaped
            )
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
        **describe_start(problem.initial, system.state_dim),
        **describe_narrowed("noise", system.noise),
        "actions": options["actions"],
        "policy": problem.policy and describe_graph(problem.policy),
        **{key: value for key, value in optional.items() if value},
        **describe_hidden(system),
    }
