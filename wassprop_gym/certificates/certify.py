"""Prove or refute a reach-avoid specification offline."""

import contextlib
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import as_count, as_number, frozen, require_type
from wassprop_gym._base.online import offline, refuse_auto
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.certificates.explanation import explain
from wassprop_gym.certificates.forms import BY_PATHS, EXACT, PARAMETER_ERROR, forms_of, in_form
from wassprop_gym.certificates.projection import project_plant, project_run
from wassprop_gym.certificates.refinement import Outcome, Record, Refiner
from wassprop_gym.certificates.substeps import settled, with_fitted_substeps
from wassprop_gym.dynamics.hidden.lifting import lay_out, read_feedback, rounds_a_switch
from wassprop_gym.dynamics.hidden.scaled_noise import UnboundedNoiseError
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.findings import Findings
from wassprop_gym.methods.grid.cells import MAX_DIM, check_grid_size, classify
from wassprop_gym.methods.lifting import Lifted
from wassprop_gym.methods.table import require_method
from wassprop_gym.methods.task import Policy, Progress, Start, Task
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid, require_spec


class Effort(NamedTuple):
    """The keywords of `certify` that say how long and where to work."""

    time_limit: float = 0.0
    workers: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None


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
    time_limit: float = 60.0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Certificate:
    """Prove or refute that a system meets a specification for a number of steps.

    With no targets, a trajectory *fails* if it violates the specification. With targets, it fails
    unless it reaches one before any violation: what follows its arrival counts in `risk`, but not
    in the verdict. The specification is proved if the probability of failing is at most
    `max_risk`, from every start and under every noise distribution in the system's ball.

    A system with actions needs either `actions` or `policy`. The keywords `horizon`, `backup` and
    `episode_risk` belong to monitors and shields; here give `steps`, `policy` and `max_risk`.

    Args:
        system: The dynamics and their noise.
        initial: A ball that holds the distribution of the start, or a `Box`, for which the bounds
            hold from every start in it.
        spec: The regions to avoid, to stay in and to reach.
        steps: The number of steps. The start, step 0, is checked too.
        max_risk: The largest acceptable probability of failing.
        actions: A fixed action for each step, of shape `(steps, action_dim)`. By default none.
        policy: A function from a state to an action, written as `f` is. By default there is none.
        method: "linearized" and "quantized" bound each step from the balls of `propagate`. "path"
            bounds whole paths. "grid" is robust dynamic programming, in up to 3 dimensions. The
            default, "auto", takes the least of the bounds from balls and from paths, and adds the
            grid if those fall short.
        locations: The most points that the quantized method uses, as in `propagate`.
        components: The number of Gaussians to which each centre is merged, as in `propagate`.
        cells: The grid's cells along each axis; more are tighter and slower. By default there are
            up to 2048, 400 or 80, in 1, 2 or 3 dimensions, and fewer over long horizons. The limits
            are 16384, 2048 and 161.
        time_limit: About how many seconds to work. The first bound is always finished, and with 0
            no refinement follows it. The work ends early if more of it would not help.
        workers: The number of threads that bound the pieces of a box; by default one for each core.
        scheduler: The address of a Dask scheduler, such as "tcp://host:8786", whose workers have
            this package and bound the pieces instead. By default the work is local.
        progress: A function that is called as `progress(done, total)`. The total changes with each
            stage; while a box is cut, the ratio is the share that is proved. By default nothing is
            reported.

    Returns:
        A `Certificate`, whose `verdict` is "proved", "refuted" or "unknown".

    Raises:
        TracingError: If the policy cannot be traced, or a trace does not match its function.
        ValueError: If the sizes do not agree, actions are missing, or the method cannot bound this
            system. A specification that is not proved raises nothing.

    Example:
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> system = wp.System(lambda x, u: x + u, noise, action_dim=1)
        >>> spec = wp.ReachAvoid(avoid=wp.Box([2], [3]), reach=wp.Box([-0.2], [0.2]))
        >>> starts = wp.Box([0.9], [1.1])
        >>> wp.certify(system, starts, spec, 8, policy=lambda x: -0.5 * x).verdict
        'proved'

    Notes:
        **Refinement.** If the first bound does not prove the specification, `certify` goes on until
        it has a verdict or the time is up.

        1. It searches for the worst start, and tries to refute the specification from there.
        2. It halves a box of starts, along the coordinate that causes most of the looseness, until
           every piece is proved.
        3. If even a single start is not proved, it doubles the substeps of an `ode` while that may
           help. Otherwise it stops at once.

        Refinement stops at the verdict, so `risk` is then often just below `max_risk`. To prove a
        smaller risk, ask for it. A stored certificate holds the cuts, the substeps and the
        distributions of a counterexample, so `verify_certificate` needs no search.

        **Hidden parts.** The system may have any mix of these four parts. The regions, the tube and
        all other results describe the true state alone.

        - With a `sensor`, `policy` takes the reading `h(x) + v`, from the first step on. Every
          reading arrives, since `Sensor.missed` is for shields. Fixed `actions` read no sensor.
        - With `parameters`, the bounds hold for every value in their box, which is cut like a box
          of starts. `propagate`, and the methods other than "auto" and "path", let the value change
          at each step, which is looser.
        - With `additive=False`, `f` gets a fresh `w` at each step.
        - With a `delay`, the first `delay` actions that arrive are zero. An `ode` that switches on
          a delayed action can be proved, but is never refuted.

        The radii and the mean bounds of such a system may omit a small share of the trajectories,
        those that stray far. `AmbiguityBall.escaped` bounds that share, and `risk` omits none.
        The grid's limit of 3 dimensions counts the noise inside `f`, the
        sensor's noise and the delayed actions too.

        **Controllers with memory.** A policy has no memory. To certify an observer or a filter,
        make its estimate part of the state. Let `h` pass the estimate on, and let the policy return
        its next value as further actions, which `f` stores. Give both noise balls no variance in
        those coordinates, and a `shape` that is 0 there.
    """
    options = {"max_risk": max_risk, "actions": actions, "policy": policy, "method": method}
    options |= {"locations": locations, "components": components, "cells": cells}
    effort = Effort(time_limit, workers, scheduler, progress)
    return run_certify(system, initial, spec, steps, options, effort)


def _require_between_steps(task: Task, method: str) -> None:
    """Refuse what could only check an ODE at its steps."""
    if task.checks_between and method not in BY_PATHS:
        raise ValueError(
            f'method="{method}" checks hazards at the steps only, and those of an ODE hold between '
            'them too; use method="auto"'
        )
    if task.checks_between and task.order < 2:
        raise ValueError(
            "only the path bound checks an ODE between its steps, and it needs balls of order 2 or "
            "more, got order=1; give the noise and the start order=2"
        )


class _Attempt(NamedTuple):
    """The work on one form of the system."""

    form: str
    lifted: Lifted
    refiner: Refiner
    outcome: Outcome

    @property
    def is_decided(self) -> bool:
        return bool(self.outcome.counterexample) or self.outcome.found.proves(self.outcome.task)

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.is_decided, self.outcome.found.chances.failure(self.outcome.task.spec)


def _read_cells(system: System, options: Mapping[str, Any]) -> int | None:
    method, cells = options["method"], options["cells"]
    dim, size = system.state_dim, lay_out(system, options["policy"] is not None, False).size
    if (cells is not None or method == "grid") and dim < size > MAX_DIM:
        raise ValueError(
            f"a grid has at most {MAX_DIM} dimensions, and the state has {size} with the noise "
            "inside f, the sensor's noise and the delayed actions; leave out cells, and use "
            'method="auto"'
        )
    return None if cells is None else check_grid_size(cells, size)


def _certificate(attempt: _Attempt, spec: ReachAvoid, options: Mapping[str, Any]) -> Certificate:
    lifted, outcome = attempt.lifted, attempt.outcome
    found, run = lifted.project(outcome.found), outcome.counterexample
    used = {key: value for key, value in options.items() if key != "max_risk"}
    used["actions"] = None if options["actions"] is None else frozen(lifted.plan)
    used["policy"] = lifted.feedback and lifted.feedback.graph
    result = Certificate(
        settled(project_plant(lifted, outcome.plant)),
        lifted.initial,
        spec,
        outcome.task.max_risk,
        used,
        options["method"] if found.cells is None else "grid",
        tube=Tube(*zip(*found.links, strict=True), estimated=lifted.system.estimated),
        failure=None,
        counterexample=run and project_run(lifted, run),
        record=replace(outcome.record, form=attempt.form),
        **_results(found),
    )
    return result if result.holds else replace(result, failure=explain(result, found.remarks))


def _search(forms: list[str], begin: Callable[[str], _Attempt], refines: bool) -> _Attempt:
    """Take the first bound of each form, and then refine, until there is a verdict.

    The exact form is refined last. Another gives up at once if its worst start is not proved.
    """
    attempts: list[_Attempt] = []
    for form in forms:
        with contextlib.suppress(UnboundedNoiseError):
            if (attempt := begin(form)).is_decided:
                return attempt
            attempts.append(attempt)
    open_ones = [
        each for each in enumerate(attempts) if refines and each[1].form != PARAMETER_ERROR
    ]
    for place, attempt in reversed(open_ones):
        attempts[place] = attempt._replace(outcome=attempt.refiner.refine(attempt.outcome))
        if attempts[place].is_decided:
            break
    return min(attempts, key=lambda each: each.rank)


def run_certify(
    system: System,
    initial: Start,
    spec: ReachAvoid,
    steps: int,
    options: Mapping[str, Any],
    effort: Effort,
    record: Record | None = None,
) -> Certificate:
    """Do `certify`. Given the `record` of a refinement, repeat that in place of a new one."""
    time_limit = as_number(effort.time_limit, "time_limit", infinite=True)
    deadline, policy, method = time.monotonic() + time_limit, options["policy"], options["method"]
    if effort.workers is not None and as_count(effort.workers, "workers") and effort.scheduler:
        raise ValueError("workers counts local threads; leave it out with a scheduler")
    refuse_auto(steps=steps, policy=policy)
    require_type(system, System, "system", "System(f, noise)")
    require_spec(spec)
    require_method(method, "certify")
    max_risk = as_number(options["max_risk"], "max_risk", high=1.0)
    cells = _read_cells(system, options)
    # A region of the wrong dimension is refused here, before the long work.
    classify(spec, None, *np.zeros((2, 1, system.state_dim)))
    policy = read_feedback(system, policy) if callable(policy) else policy
    options = {**options, "policy": policy, "cells": cells, "time_limit": time_limit}
    sizes = options["locations"], options["components"], effort.progress
    goal: dict[str, Any] = {"method": method, "spec": spec, "max_risk": max_risk, "cells": cells}

    def begin(form: str) -> _Attempt:
        lifted, prove = in_form(form, system, initial, steps, options)
        task = lifted.task(*sizes, **goal)
        _require_between_steps(task, method)

        def first(plant: System) -> Outcome:
            own = task if plant is lifted.plant else lifted.task(*sizes, plant=plant, **goal)
            return Outcome(plant, own, prove(own))

        splits = method in (*BY_PATHS, "grid") and task.order >= 2
        where = effort.workers, effort.scheduler, deadline
        refutes = form == EXACT and not rounds_a_switch(system, lifted.layout)
        refiner = Refiner(first, lifted.start, lifted.law, splits, *where, refutes)
        outcome = first(with_fitted_substeps(task, lifted.plant, lifted.law))
        return _Attempt(form, lifted, refiner, outcome)

    with np.errstate(all="ignore"):  # Overflow and NaN end as infinite bounds and the risk 1.
        if record is None:
            best = _search(forms_of(system, initial, method), begin, bool(time_limit))
        else:
            best = begin(record.form)
            best = best._replace(outcome=best.refiner.repeat(best.outcome, record))
        return _certificate(best, spec, options)
