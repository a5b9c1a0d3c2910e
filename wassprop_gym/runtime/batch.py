"""Monitor or shield a batch of environments. `Monitor`, `Shield` and the wrappers build on this."""

import functools
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import bind
from wassprop_gym.bounds.probability import bound_failure
from wassprop_gym.distributions import AmbiguityBall, load_ball, pack_ball
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime import evidence
from wassprop_gym.runtime.actions import Mask, require_valid
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.conformance import find_departure
from wassprop_gym.runtime.intake import Intake
from wassprop_gym.runtime.keeper import Keeper
from wassprop_gym.runtime.masks import certified_masks, read_mask
from wassprop_gym.runtime.queries import Queries, assess_rows, choose_rows, pose
from wassprop_gym.runtime.readings import BLURRED, RESET, REVIEW, STEP, empty_readings
from wassprop_gym.runtime.recording import open_recorders
from wassprop_gym.runtime.reports import all_reports, empty_reports, first_report
from wassprop_gym.runtime.step import observe_rows
from wassprop_gym.runtime.survey import Surveyor
from wassprop_gym.runtime.task import read_spec
from wassprop_gym.runtime.workers import threads_for


class Batch(Intake):
    """A step is `choose` (in a shield), `apply`, `feed` for each environment, and `observe`.

    Then `report` gives the first environment's `info["safety"]`, and `reports` everyone's.
    """

    def __init__(self, configuration: Configuration, count: int, record: Any = None) -> None:
        super().__init__(configuration, count)
        model, system = self.model, self.system
        self.configuration, self.started = configuration, False
        self.specs = [configuration.spec] * count
        self._recorders = [] if record is None else open_recorders(record, system, count)
        self._surveyor = Surveyor(system, configuration.traced, model.actions)
        self._reports = empty_reports(model, count, system.estimated)
        self._proposals = pose(np.arange(count), np.zeros((count, system.action_dim)))
        self._discrete = bool(model.actions.counts.any())
        self._warned: set[str] = set()
        self._keeper = self._fleet.keeper
        self._prepare()

    def _prepare(self) -> None:
        """Bind the kernels to the memory. Finding the arguments' types costs more than a step."""
        self._workers = workers = self._fleet.workers
        shared, sizes = self._shared, {"count": self.count}
        sizes["threads"] = threads_for(self.count)
        outputs = self._reports, self._surveyor.survey
        self._observe = workers.prepare(observe_rows, *shared, self._readings, *outputs, **sizes)
        if self.model.shielded:
            self._choose = workers.prepare(choose_rows, *shared, self._proposals, **sizes)
        if self.configuration.policy is not None:
            scratch = workers.scratches[0]
            given: Any = *shared[:2], self._readings, scratch, np.empty_like(scratch.spans)
            self._find_departure = functools.partial(bind(find_departure, *given), *given)
        self._read_first = first_report(self._reports, self.model.shielded)

    @property
    def _shared(self) -> tuple[Any, ...]:
        """The first arguments of every loop over rows."""
        return self.model, self._fleet.tracks, self._fleet.pledges

    def __getstate__(self) -> dict[str, Any]:
        bound = ("_workers", "_observe", "_choose", "_find_departure", "_read_first")
        return {name: value for name, value in vars(self).items() if name not in bound}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare()

    def require_start(self) -> None:
        if not self.started:
            raise RuntimeError("the state is not known; call reset first")

    def forget(self) -> None:
        """Say that the environments have moved, so that an error leaves no stale ball."""
        self.started = False

    def set_spec(self, env: int, spec: ReachAvoid, *, upcoming: bool = False) -> None:
        """Replace a specification: from now on or, if `upcoming`, from the next observation on."""
        self._fleet.assign(env, read_spec(spec, self.system), upcoming)
        self.specs[env] = spec
        if self._keeper and self.started and not upcoming:
            self._review([env])
            self._attend(self._keeper)

    def clock(self, env: int) -> int:
        """Return the steps since an environment's specification was given, or its last reset."""
        return int(self._fleet[env].task.clock[0])

    def allow(self, env: int, mask: ArrayLike | None) -> None:
        """Set an environment's own action mask, for the choices until the next call."""
        allowed = np.zeros(0, bool) if mask is None else read_mask(self.model.actions, mask)
        self._fleet.allow(env, allowed)

    def choose(self, proposed: Array, acting: Mask | None = None) -> Array:
        """Return the action for each proposal, in rows that the next call overwrites.

        An environment that is not `acting` keeps its last row.
        """
        queries = self._proposals
        queries.actions[...] = proposed
        if self._discrete:
            require_valid(self.model.actions, queries.actions[... if acting is None else acting])
        queries.waiting[...] = True if acting is None else acting
        if self._workers is not self._fleet.workers:
            self._prepare()
        self._choose()
        return queries.answers

    def observe(self) -> None:
        """Update and report every environment that was fed."""
        if self._workers is not self._fleet.workers:
            self._prepare()
        if self.configuration.policy is not None:
            self._check_policy(self.configuration.policy)
        if self._recorders:
            self._record()
        keeper = self._keeper
        if keeper and self.count == 1 and self._readings.events[0] == RESET:
            keeper.sharpen(self._fleet.tracks.members)
        self._observe()
        if keeper and keeper.notice.item():
            self._attend(keeper)
        surveyor = self._surveyor
        steps = surveyor.steps = surveyor.steps + self.count
        novel = surveyor.survey.novel.item()
        if steps >= surveyor.latest or (novel >= 0 and steps >= surveyor.earliest):
            self.started, env = False, novel if novel >= 0 else steps // self.count % self.count
            track = self._fleet[env]
            surveyor.check(track.evidence, track.choice.applied, self.specs[env])
        self.started = True

    def _review(self, envs: list[int]) -> None:
        """Look ahead from some environments again, and rewrite their reports."""
        if self._workers is not self._fleet.workers:
            self._prepare()
        self._readings.events[envs] = REVIEW
        self._observe()

    def _attend(self, keeper: Keeper) -> None:
        """Allow for measurements that were too coarse, and warn once of each end of a promise."""
        if late := keeper.coarsen(self._fleet.tracks.members):
            self._review(late)
        keeper.notice[0] = False
        for env, cause in keeper.endings():
            self._warn(cause, f"in environment {env}, " * (self.count > 1) + cause)

    def report(self) -> dict[str, Any]:
        report = self._read_first()
        if not report["assumptions_hold"]:
            self._announce()
        return report

    def reports(self) -> dict[str, Any]:
        reports = all_reports(self._reports, self.model.shielded)
        if not reports["assumptions_hold"].all():
            self._announce()
        return reports

    def _record(self) -> None:
        readings = self._readings
        for env, recorder in enumerate(self._recorders):
            state, seen = readings.states[env], readings.sights[env] <= BLURRED
            measured = state if seen and np.isfinite(state).all() else None
            if readings.events[env] == RESET:
                recorder.start(measured)
            elif readings.events[env] == STEP:
                recorder.step(readings.applied[env], measured)

    def close(self) -> None:
        for recorder in self._recorders:
            recorder.close()

    def _check_policy(self, policy: Graph) -> None:
        if (env := self._find_departure()) >= 0:
            wanted = evaluate(policy, self._fleet[env].evidence.last[None])[0]
            self._warn(
                "policy",
                f"the action {self._readings.applied[env]} is not the policy's, {wanted}, or the "
                "state was measured too coarsely to tell, against the assumptions of "
                'mode="closed_loop"; this episode certifies no more',
            )

    def _warn(self, cause: str, message: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            warnings.warn(message, stacklevel=5)

    def _announce(self) -> None:
        """Warn of the first alarm."""
        for env in range(0 if "noise" in self._warned else self.count):
            if alarm := self.alarm(env):
                self._warn("noise", f"in environment {env}, " * (self.count > 1) + alarm)

    def alarm(self, env: int) -> str | None:
        """Say what the assumption test has seen, if it has raised its alarm."""
        return evidence.explain(self.model, self._fleet[env].evidence)

    def reset_assumptions(self) -> None:
        for track in self._fleet.tracks.members:
            evidence.forget(track.evidence)
        self._warned.clear()

    def _ask(self, envs: ArrayLike, actions: Array, safest: bool) -> Queries:
        self.require_start()
        fleet, queries, threads = self._fleet, pose(envs, actions), threads_for(len(actions))
        fleet.need_threads(threads)
        arguments = *self._shared, queries, safest
        fleet.workers.prepare(assess_rows, *arguments, count=len(actions), threads=threads)()
        return queries

    def assess(self, envs: ArrayLike, actions: Array) -> tuple[Array, NDArray[np.bool_]]:
        """Return the risk of each action in its environment, and whether it is certified."""
        require_valid(self.model.actions, actions)
        answered = self._ask(envs, actions, False)
        return answered.risks, answered.certified

    def action_masks(self) -> Mask:
        """Allow the certified actions of each environment, or the safest if there is none."""
        own = [track.choice.allowed for track in self._fleet.tracks.members]
        return certified_masks(self.model.actions, own, self._ask)

    def ball(self, env: int) -> AmbiguityBall:
        self.require_start()
        return load_ball(self._fleet[env].belief.ball, 0)

    def tube(self, env: int) -> Tube:
        """Return the present ball, and those of its look-ahead."""
        model, fleet, balls = self.model, self._fleet, [self.ball(env)]
        readings = empty_readings(1, self.system.state_dim, self.system.action_dim)
        readings.envs[0], readings.events[0] = env, REVIEW
        outputs = empty_reports(model, 1, False), self._surveyor.survey
        arguments = *self._shared, readings, *outputs
        fleet.workers.prepare(observe_rows, *arguments, count=1, threads=1)()
        outlook = fleet.workers.scratches[0].outlook
        slots, estimated = outlook.tube, self.system.estimated
        if outlook.progress[0]["funnelled"]:
            return Tube(
                balls + [load_ball(slots, step) for step in range(1, model.horizon + 1)],
                estimated=estimated,
            )
        escaped = float(fleet[env].belief.facts["lost"][0])
        for step in range(1, model.horizon + 1):
            slots.heads["escaped"][step] = escaped
            balls.append(load_ball(slots, step))
            if self.system.domain is not None:
                escaped += bound_failure(pack_ball(balls[-1]), model.domain)
        return Tube(balls, estimated=estimated)
