"""Every input of `certify` as one value: what scenarios state and certificates store."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wassprop_gym._base.checks import as_array, as_count, as_number, require_type
from wassprop_gym._base.online import refuse_auto, refuse_online
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.certificates.certify import Effort, certify, run_certify
from wassprop_gym.certificates.forms import EXACT, lifted_dim
from wassprop_gym.certificates.refinement import Record
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.hidden.lifting import read_feedback
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.table import require_method
from wassprop_gym.methods.task import Progress, Start, read_start
from wassprop_gym.regions import Box, ReachAvoid, require_spec

DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(certify).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in Effort._fields[1:]
}


def default_names(letter: str, count: int) -> tuple[str, ...]:
    """Return x0, x1, ... or u0, u1, ..."""
    return tuple(f"{letter}{index}" for index in range(count))


def _resized(ball: AmbiguityBall, radius: float) -> AmbiguityBall:
    """Give a ball another radius. Its shape grows along, or it would cap the new radius."""
    scalable = ball.shape is not None and 0 < ball.radius < np.inf
    shape = np.square(radius / ball.radius) * np.asarray(ball.shape) if scalable else None
    return AmbiguityBall._computed(
        ball.center, radius, ball.order, shape=shape, escaped=ball.escaped
    )


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `certify`. `options` holds all its keywords, with the policy traced.

    With a `record`, that refinement is repeated, and none is searched for.
    """

    system: System
    initial: Start
    spec: ReachAvoid
    steps: int
    options: Mapping[str, Any]
    record: Record | None = None

    @classmethod
    def of(
        cls, system: System, initial: Start, spec: ReachAvoid, steps: int, **options: Any
    ) -> Self:
        """Take the arguments of `certify`, fill in its defaults and trace the policy."""
        require_type(system, System, "system", "System(f, noise)")
        read_start(system, initial)
        require_spec(spec)
        refuse_online(options)
        refuse_auto(steps=steps, policy=options.get("policy"))
        if unknown := options.keys() - DEFAULTS.keys():
            raise TypeError(f"unknown option {min(unknown)!r}; choose from {', '.join(DEFAULTS)}")
        options = DEFAULTS | options
        require_method(options["method"], "certify")
        options["max_risk"] = as_number(options["max_risk"], "max_risk", high=1.0)
        options["time_limit"] = as_number(options["time_limit"], "time_limit", infinite=True)
        if options["actions"] is not None:
            options["actions"] = as_array(options["actions"], "actions")
        if options["policy"] is not None:
            options["policy"] = read_feedback(system, options["policy"])
        return cls(system, initial, spec, as_count(steps, "steps", 0), options)

    @property
    def policy(self) -> Graph | None:
        policy = self.options["policy"]
        return None if policy is None else read_feedback(self.system, policy).graph

    def lifted_dim(self, form: str = EXACT) -> int:
        """Return the size of the state that the methods see, in which a `record` is written."""
        return lifted_dim(form, self.system, self.initial, self.options)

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
            if isinstance(initial, Box):
                raise ValueError("a box of starts has no initial_radius; change its low and high")
            initial = _resized(initial, as_number(initial_radius, "initial_radius"))
        if noise_radius is not None:
            noise = _resized(system.noise, as_number(noise_radius, "noise_radius"))
            system = (system.as_estimate() if system.estimated else system).with_noise(noise)
        given = {key: value for key, value in options.items() if value is not None}
        steps = self.steps if steps is None else steps
        return self.of(system, initial, self.spec, steps, **{**self.options, **given})

    def certify(
        self,
        progress: Progress | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> Certificate:
        """Run `certify`."""
        effort = Effort(self.options["time_limit"], workers, scheduler, progress)
        inputs = self.system, self.initial, self.spec, self.steps
        return run_certify(*inputs, self.options, effort, self.record)
