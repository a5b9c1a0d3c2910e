"""Work on a specification that the first bound has left open, until it is proved or refuted."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.attack import Attack
from wassprop_gym.certificates.counterexample import Counterexample, confirm
from wassprop_gym.certificates.falsification import Lead, follow_lead, refute, worst_start
from wassprop_gym.certificates.forms import EXACT
from wassprop_gym.certificates.looseness import out_of_time, why_loose
from wassprop_gym.certificates.pool import open_pool, piece_bound
from wassprop_gym.certificates.runs import Simulator
from wassprop_gym.certificates.splitting import Split, cover_pieces, split_box
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.findings import Findings
from wassprop_gym.methods.path.covers import cover, with_cover
from wassprop_gym.methods.task import Start, Task

_TICKS = 1000  # of the progress through a box's volume


@dataclass(frozen=True, eq=False)
class Record:
    """What a refinement found, so that it is repeated without a search.

    `cuts` are those of `pieces_of`. An `attack` is one that refutes. Neither is taken on trust.
    Both are for that one of the `FORMS` of the system.
    """

    cuts: tuple[int, ...] = ()
    attack: Attack | None = None
    form: str = EXACT


class Outcome(NamedTuple):
    """The `plant` has the substeps that `task` and `found` are for."""

    plant: System
    task: Task
    found: Findings
    record: Record = Record()
    counterexample: Counterexample | None = None


@dataclass(frozen=True, eq=False)
class Refiner:
    """`first` gives the first bound for a plant. Only the path bound `splits` a box."""

    first: Callable[[System], Outcome]
    initial: Start
    policy: Graph | None
    splits: bool
    workers: int | None
    scheduler: str | None
    deadline: float  # by `time.monotonic`
    refutes: bool = True  # if the task's runs are the user's

    def _refute(self, simulator: Simulator, lead: Lead) -> tuple[Attack, Counterexample] | None:
        return refute(simulator, self.initial, lead, self._time_left) if self.refutes else None

    def _time_left(self) -> float:
        return self.deadline - time.monotonic()

    def _pool(self, task: Task) -> Any:
        return open_pool(task, self.workers, self.scheduler)

    def repeat(self, outcome: Outcome, record: Record) -> Outcome:
        """Bound the recorded pieces, and count the runs of the recorded attack."""
        plant, task, found = outcome[:3]
        if record.cuts and task.starts is not None and task.order >= 2:
            with self._pool(task) as pool:
                joined = cover_pieces(task.starts, record.cuts, pool, task.progress)
            found = with_cover(task, found, joined)
        simulator = Simulator(task, plant, self.policy)
        attack = record.attack if self.refutes else None
        shown = confirm(simulator, self.initial, attack) if attack else None
        return Outcome(plant, task, found, record, shown)

    def _split(self, task: Task, box: Array) -> Split:
        def go_on(proved: float) -> bool:
            task.progress(int(proved * _TICKS), _TICKS)
            return self._time_left() > 0

        with self._pool(task) as pool:
            split = split_box(task, box, pool, go_on)
        go_on(split.proved)
        return split

    def _alone(self, task: Task, lead: Lead) -> Any:
        """Return the least start that holds a lead: its own point, or else the whole ball."""
        return task.initial if task.starts is None else lead.states[[0, 0]]

    def _finer(self, outcome: Outcome, lead: Lead) -> Outcome | None:
        """Double an ODE's substeps, unless their errors are slight beside the lead's margin."""
        flow, task = outcome.plant.flow, outcome.task
        if (
            flow is None
            or flow.fixed
            or flow.substeps >= flow.most_substeps
            or self._time_left() <= 0
        ):
            return None
        rows = np.hstack([lead.states[:-1], task.plan])[: lead.step + 1]
        assert task.system.waypoints is not None
        margins = evaluate(task.system.waypoints, rows)[:, -task.system.state_dim :]
        if len(task.hazards.mapped.heads):
            margins += np.abs(np.diff(lead.states, axis=0))[: len(rows)] / flow.substeps
        if (margins @ np.abs(lead.gradient)).sum() < 0.02 * lead.margin < math.inf:
            return None
        return self.first(outcome.plant.with_flow(flow.with_substeps(2 * flow.substeps)))

    def _work_on(self, outcome: Outcome, start: Array | None) -> tuple[Outcome, Lead | None]:
        """Return what is reached with these substeps, and the lead at which that got stuck."""
        plant, task, found = outcome[:3]
        simulator, box = Simulator(task, plant, self.policy), task.starts
        if start is None:
            start = (
                task.initial.center.mean
                if box is None
                else worst_start(simulator, box, self._time_left)
            )
        lead = follow_lead(simulator, start)
        if refuted := self._refute(simulator, lead):
            return Outcome(plant, task, found, Record(attack=refuted[0]), refuted[1]), None
        splits = self.splits and box is not None and (box[0] < box[1]).any()
        if not (splits and cover(piece_bound(task), self._alone(task, lead)).chances.meet(task)):
            return outcome, lead
        assert box is not None
        split = self._split(task, box)
        if split.stuck is not None:
            lead = follow_lead(simulator, split.stuck)
            if refuted := self._refute(simulator, lead):
                return Outcome(plant, task, found, Record(attack=refuted[0]), refuted[1]), None
            return outcome, lead
        if split.joined.chances.failure(task.spec) < found.chances.failure(task.spec):
            outcome = Outcome(
                plant, task, with_cover(task, found, split.joined), Record(split.cuts)
            )
        if not outcome.found.proves(task):
            outcome = _remarked(outcome, out_of_time(split, lead))
        return outcome, None

    def refine(self, outcome: Outcome) -> Outcome:
        """Look for a counterexample, then split the starts, and then take more substeps."""
        try:
            return self._refine(outcome)
        except MemoryError:  # The funnel is too large to keep, so only the search is left.
            return replace(self, splits=False)._refine(outcome)

    def _refine(self, outcome: Outcome) -> Outcome:
        start = None
        while not outcome.found.proves(outcome.task):
            outcome, lead = self._work_on(outcome, start)
            if lead is None:
                break
            if (finer := self._finer(outcome, lead)) is None:
                alone = self._alone(outcome.task, lead) if self.splits else None
                return _remarked(outcome, why_loose(outcome.task, lead, alone))
            outcome, start = finer, lead.states[0]
        return outcome


def _remarked(outcome: Outcome, remark: str) -> Outcome:
    return outcome._replace(found=outcome.found._replace(remarks=(*outcome.found.remarks, remark)))
