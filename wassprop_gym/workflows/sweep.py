"""Certify a grid of initial states and radii."""

import contextlib
import csv
import functools
import hashlib
import itertools
import json
import math
import pickle
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array, as_count, as_number, as_vector
from wassprop_gym.certificates.problem import Problem, default_names
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.system import System
from wassprop_gym.files import limits
from wassprop_gym.files.atomic import StrPath, open_atomic, require_writable
from wassprop_gym.files.cells import cell
from wassprop_gym.files.journal import Journal, Outcome, Point, open_journal
from wassprop_gym.files.problem_table import describe_problem
from wassprop_gym.files.tables import located, spell, suggest
from wassprop_gym.methods.lifting import lift
from wassprop_gym.methods.task import Start
from wassprop_gym.regions import Box, ReachAvoid
from wassprop_gym.workflows.workers import run_locally, run_on_cluster

RADII = ("initial_radius", "noise_radius")
_RESULTS = tuple(key for key in Outcome.model_fields if key != "point")
_COLUMNS = (*(key for key in _RESULTS if key != "bound"), "noise_estimated", "bound", "estimated")
_CHECKED_POINTS = 32


@dataclass(frozen=True, eq=False)
class Sweep:
    """The result of `sweep`, which holds the outcome of `certify` at each point of a grid.

    Each array has one axis for each entry of `axes`, in that order. Nothing is claimed between the
    points. `sweep` has an example.

    Attributes:
        axes: The values along each axis, by the names in `vary`.
        holds: Whether the specification is proved at each point.
        risk: The upper bounds on the probability of a violation.
        reach_probability: The lower bounds on the probability of reaching a target safely.
        mean_safe: `Certificate.mean_safe` at each point.
        mean_reached: `Certificate.mean_reached` at each point.
        final_radius: The radius of the last ball of each tube.
        method (numpy.ndarray): `Certificate.method` at each point.
        bound (numpy.ndarray): `Certificate.bound` at each point.
        coordinates: The coordinate of the state that each axis moves, or None for a radius.
        resumed: The number of points that were taken from the journal.
        outdated: The number of points in the journal that were dropped, because another version of
            the library had computed them.
    """

    problem: Problem
    axes: Mapping[str, Array]
    coordinates: tuple[int | None, ...]
    noise_estimated: bool
    resumed: int
    outdated: int
    holds: NDArray[np.bool_]
    risk: Array
    reach_probability: Array
    mean_safe: NDArray[np.bool_]
    mean_reached: NDArray[np.bool_]
    final_radius: Array
    method: NDArray[np.str_]
    bound: NDArray[np.str_]

    @property
    def estimated(self) -> bool:
        """Whether the model or the noise ball was fitted, so that the bounds are estimates."""
        return self.noise_estimated


def _moved(problem: Problem, mean: Mapping[int, float]) -> Start:
    """Shift the start so that the centre's mean, or the box's middle, has these coordinates."""
    ball, chosen = problem.initial, list(mean)
    if isinstance(ball, Box):
        corners = np.array(ball.limits(problem.system.state_dim))
        corners[:, chosen] += list(mean.values()) - corners.mean(axis=0)[chosen]
        return Box(*corners)
    center = ball.center
    means = center.means.copy()
    means[:, chosen] = means[:, chosen] - center.mean[chosen] + list(mean.values())
    moved = GaussianMixture._computed(center.weights, means, center.covariances)
    return AmbiguityBall._computed(
        moved, ball.radius, ball.order, shape=ball.shape, escaped=ball.escaped, spread=ball.spread
    )


@functools.lru_cache(maxsize=32)
def _unpack(shared: bytes, thread: int) -> tuple[Problem, dict[str, int | None]]:
    """Give each thread of a worker its own system, whose analysis then serves all its points."""
    problem, varied = pickle.loads(shared)
    return problem, varied


def _problem_at(problem: Problem, varied: Mapping[str, int | None], point: Point) -> Problem:
    values = dict(zip(varied, point, strict=True))
    mean = {index: values[name] for name, index in varied.items() if index is not None}
    radii: dict[str, Any] = {name: values[name] for name in RADII if name in values}
    return replace(problem, initial=_moved(problem, mean)).changed(**radii)


def _certify_point(shared: bytes, point: Point) -> Outcome:
    problem, varied = _unpack(shared, threading.get_ident())
    if not (isinstance(problem.initial, Box) or problem.system.flow or problem.system.parameters):
        problem = problem.changed(time_limit=0)  # Nothing can be refined, and no run is reported.
    with located("at " + ", ".join(map("{}={:g}".format, varied, point))):
        found = _problem_at(problem, varied, point).certify(workers=1)
    results = {key: getattr(found, key) for key in _RESULTS if key != "final_radius"}
    return Outcome(point=list(point), final_radius=found.tube[-1].radius, **results)


def _check_points(problem: Problem, varied: Mapping[str, int | None], points: list[Point]) -> None:
    """Check the arguments and the trace at some points. A worker may not have the function."""
    for index in np.unique(np.linspace(0, len(points) - 1, _CHECKED_POINTS).astype(int)):
        at = _problem_at(problem, varied, points[index])
        lifted = lift(at.system, at.initial, at.steps, at.options["actions"], at.options["policy"])
        lifted.task(at.options["locations"], at.options["components"])


def _read_axes(vary: Mapping[str, ArrayLike], names: Sequence[str]) -> dict[str, Array]:
    if not isinstance(vary, Mapping) or not vary:
        raise ValueError('vary must map names to values, such as {"x0": [-1, 0, 1]}')
    axes = {}
    for name, listed in vary.items():
        if name not in (*names, *RADII):
            raise ValueError(f"cannot vary {name!r}; {suggest(str(name), [*RADII, *names])}")
        axes[name] = values = as_vector(listed, name)
        if len(np.unique(values)) < len(values):
            raise ValueError(f"a value of {name} appears twice; list each one once")
        if name in RADII:
            as_number(values.min(), name)
    limits.SWEEP_POINTS.check(math.prod(map(len, axes.values())))
    return axes


def _fingerprint(problem: Problem, varied: Mapping[str, int | None]) -> str:
    """Hash the inputs of a point's result. The grid is left out, so it can be refined."""
    meaning = [name if index is None else index for name, index in varied.items()]
    content = [meaning, describe_problem(problem)]
    return hashlib.sha256(json.dumps(spell(content)).encode()).hexdigest()


def _write_table(result: Sweep, path: Path) -> None:
    columns = [grid.ravel() for grid in np.meshgrid(*result.axes.values(), indexing="ij")]
    columns += [
        np.broadcast_to(getattr(result, key), result.risk.shape).ravel() for key in _COLUMNS
    ]
    # The mark tells spreadsheets that names are UTF-8.
    mark = "" if "".join(result.axes).isascii() else "\ufeff"
    with open_atomic(path) as stream:
        stream.write(mark)
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(cell, [*result.axes, *_COLUMNS]))
        for row in zip(*columns, strict=True):
            writer.writerow(map(cell, row))


def sweep(
    system: System,
    initial: Start,
    spec: ReachAvoid,
    steps: int,
    vary: Mapping[str, ArrayLike],
    *,
    table: StrPath | None = None,
    restart: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    state_names: Sequence[str] | None = None,
    noise_estimated: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Sweep:
    """Run `certify` on a grid of starts or radii, to map where a specification holds.

    Args:
        system: The dynamics and their noise.
        initial: The ball or `Box` of starts, which each point moves or resizes.
        spec: The regions to avoid, to stay in and to reach.
        steps: The number of steps.
        vary: The values of each axis, by name. Every combination is a point. "initial_radius" and
            "noise_radius" set the radius of a ball, and scale its shape along; a box has none. The
            name of a coordinate sets that coordinate of the initial mean, or of a box's middle.
        table: A CSV file to write; by default nothing is written. Finished points are kept in a
            journal beside it, so that the same call resumes after an interruption, and a finer
            grid computes only its new points.
        restart: Whether to discard that journal. By default it is used.
        workers: The number of local processes; by default one for each core.
        scheduler: The address of a Dask scheduler, whose workers have this package and compute the
            points instead. By default the work is local.
        state_names: The names of the coordinates; by default "x0", "x1" and so on.
        noise_estimated: Whether to label the results as estimates, because the noise radius is
            one. By default only those of a fitted system are labelled.
        progress: A function that is called as `progress(done, total)` after each point. By default
            nothing is reported.
        **options: Keywords of `certify`, such as `policy` and `max_risk`. `time_limit` applies to
            each point.

    Returns:
        A `Sweep`, whose arrays have one axis for each entry of `vary`.

    Raises:
        ValueError: If `vary` has an unknown name or a repeated value, or the journal is that of an
            unfinished sweep of another problem.

    Example:
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> start = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> system, spec = wp.System(lambda x: 0.5 * x, noise), wp.ReachAvoid(wp.Box([2], [3]))
        >>> vary = {"x0": [1, 2.5, 3.5, 5]}
        >>> wp.sweep(system, start, spec, 4, vary, method="linearized", workers=1).holds
        array([ True, False,  True, False])
    """
    problem = Problem.of(system, initial, spec, steps, **options)
    names = default_names("x", system.state_dim) if state_names is None else tuple(state_names)
    if not len(names) == len(set(names) - set(RADII)) == system.state_dim:
        raise ValueError(
            f"state_names must match the state's dimension, {system.state_dim}, and "
            f"names must differ from each other and from {' and '.join(RADII)}"
        )
    if workers is not None and as_count(workers, "workers") and scheduler is not None:
        raise ValueError("workers counts local processes; leave it out with a scheduler")
    noise_estimated = noise_estimated or system.estimated
    axes = _read_axes(vary, names)
    varied = {name: None if name in RADII else names.index(name) for name in axes}
    points = list(itertools.product(*(values.tolist() for values in axes.values())))
    _check_points(problem, varied, points)
    with contextlib.ExitStack() as stack:
        journal = Journal()
        if table is not None:
            require_writable(table)
            record = open_journal(Path(f"{table}.journal"), _fingerprint(problem, varied), restart)
            journal = stack.enter_context(record)
        missing = [point for point in points if point not in journal.outcomes]
        resumed, job = len(points) - len(missing), (_certify_point, pickle.dumps((problem, varied)))
        if missing:
            outcomes = (
                run_locally(*job, missing, workers)
                if scheduler is None
                else run_on_cluster(*job, missing, scheduler)
            )
            stack.callback(outcomes.close)
            for done, outcome in enumerate(outcomes, resumed + 1):
                journal.add(outcome)
                if progress is not None:
                    progress(done, len(points))
        shape = tuple(map(len, axes.values()))
        results: dict[str, Any] = {
            key: np.reshape([getattr(journal.outcomes[point], key) for point in points], shape)
            for key in _RESULTS
        }
        result = Sweep(
            problem,
            axes,
            tuple(varied.values()),
            noise_estimated,
            resumed,
            len(journal.outdated),
            **results,
        )
        if table is not None:
            _write_table(result, Path(table))
    return result
