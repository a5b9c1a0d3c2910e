"""Monitor or shield a batch of environments. `Monitor`, `Shield` and the wrappers build on this."""

import bisect
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import bind
from wassprop_gym.bounds.probability import bound_failure
from wassprop_gym.distributions import AmbiguityBall, load_ball, pack_ball
from wassprop_gym.dynamics.actions import Mask, require_valid
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.tracing import Traced
from wassprop_gym.estimation import model_test
from wassprop_gym.estimation.observer import READ
from wassprop_gym.estimation.policy_test import find_departure
from wassprop_gym.estimation.readings import BLURRED, RESET, REVIEW, STEP, empty_readings
from wassprop_gym.estimation.scene import UPCOMING
from wassprop_gym.lookahead.python_steps import PythonSteps
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid, require_spec
from wassprop_gym.regions.timing import TimedSpec
from wassprop_gym.runtime import explanations, hidden
from wassprop_gym.runtime.calibration import why_unvalidated
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.designs import Designs, first_designs
from wassprop_gym.runtime.inputs import Inputs
from wassprop_gym.runtime.masks import certified_masks, read_mask
from wassprop_gym.runtime.policy_changes import suspect_finder
from wassprop_gym.runtime.recording import open_recorders
from wassprop_gym.runtime.reports import (
    action_reader,
    all_reports,
    empty_reports,
    first_report,
    without_queue,
)
from wassprop_gym.runtime.step import (
    ASSESS,
    CHOOSE,
    OBSERVE,
    PROMISES,
    REASON,
    SAFEST,
    UNSAFE_CHOICE,
    Memory,
    Queries,
    pose,
    run_rows,
)
from wassprop_gym.runtime.trace_validation import TraceValidator
from wassprop_gym.runtime.workers import Runner, threads_for
from wassprop_gym.shield.budget import UNTESTED, end_promise

_BOUND = (
    "_workers",
    "_runners",
    "_observe",
    "_choose",
    "_find_departure",
    "_find_suspect",
    "_shown",
    "_read_first",
    "_proposed",
    "first_choice",
    "_flags",
    "_novel",
)


class Batch(Inputs):
    """A step is `choose` (in a shield), `apply`, `feed` for each environment, and `observe`.

    Then `report` gives the first environment's `info["safety"]`, and `reports` everyone's.
    """

    def __init__(self, configuration: Configuration, count: int, record: Any = None) -> None:
        super().__init__(configuration, count)
        model, system = self.model, self.system
        self.configuration, self.started = configuration, False
        self.specs = [TimedSpec(configuration.spec)] * count
        self._recorders = [] if record is None else open_recorders(record, self.plant, count)
        self._validator = TraceValidator(system, configuration.traced, configuration.predicted)
        self._reports = empty_reports(model, count, system.estimated)
        self._proposals = pose(np.arange(count), np.zeros((count, system.action_dim)))
        self._discrete = bool(model.actions.counts.any())
        self._notices, self._warned = np.full(2, -1), set[str]()
        self._endings: dict[int, str] = {}
        self.designs = first_designs(configuration, self.envs.roster)
        for env in range(count):
            self._check_validation(env)
        self._prepare()

    def _prepare(self) -> None:
        """Bind the kernels to the memory."""
        configuration, self._workers = self.configuration, self.envs.workers
        python = PythonSteps(
            self.model, configuration.systems, configuration.method, configuration.untraced
        )
        untraced, helps = configuration.untraced is not None, python.always or self.model.refines
        balls = [(each.scratch, each.balls, None) for each in self._workers]
        plans = [(each.scratch, None, each.rollout) for each in self._workers]
        self._runners = (
            Runner(run_rows, balls, python if helps else None, python.always),
            Runner(run_rows, plans, python if untraced else None, untraced),
        )
        self._observe = self._observer(self._readings, self._reports, threads_for(self.count))
        self._choose = self._job(CHOOSE, self._proposals, threads_for(self.count))
        if configuration.policy is not None:
            scratch = self._workers[0].scratch
            given: Any = self.model, self.envs.roster, self._readings, scratch.seen, scratch.spans
            given = *given, np.empty_like(scratch.spans)
            self._find_departure = functools.partial(bind(find_departure, *given), *given)
        if configuration.predicted is not None:
            watched = configuration.predicted.graph, self.model, self.envs.roster, self._readings
            self._find_suspect = suspect_finder(*watched)
        self._shown = without_queue(self._reports, self.model.shown)
        self._read_first = first_report(self._shown, self.model)
        proposed, self._ready_for_gaps = self._proposals.actions, False
        self._proposed = proposed[0] if self.count == 1 else proposed  # spares a broadcast
        if self.model.shielded:
            self.first_choice = action_reader(self.model.actions, self._proposals.answers[0])
        self._flags, self._novel = self._notices.data, self._validator.coverage.novel.data

    def _memory(self, readings: Any, reports: Any) -> Memory:
        shared = self._validator.coverage, self._notices
        return Memory(self.model, self.envs.roster, readings, reports, *shared)

    def _job(self, job: int, queries: Queries, threads: int) -> Callable[[], int]:
        memory, tubes = (
            self._memory(self._readings, self._reports),
            self.designs and self.designs.tubes,
        )
        runner = self._runners[tubes is not None]
        return runner.prepare(job, memory, queries, tubes, count=len(queries.envs), threads=threads)

    def _observer(self, readings: Any, reports: Any, threads: int) -> Callable[[], Any]:
        """Plans leave a state that was not measured to the balls, which hand the next one back."""
        given = OBSERVE, self._memory(readings, reports), self._proposals
        sizes = {"count": len(readings.events), "threads": threads}
        by_balls = functools.cache(lambda: self._runners[0].prepare(*given, None, **sizes))
        if self.designs is None:
            return by_balls()
        by_plans = self._runners[1].prepare(*given, self.designs.tubes, **sizes)
        return lambda: by_plans() and by_balls()() and by_plans()

    def prepare_for_gaps(self) -> None:
        """Compile what a missed measurement needs now, so that a running machine never waits."""
        if not self._ready_for_gaps:
            memory = self._memory(self._readings, self._reports)
            self._runners[0].prepare(OBSERVE, memory, self._proposals, None, count=0, threads=1)
            self._ready_for_gaps = True

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _BOUND}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare()

    def require_start(self) -> None:
        if not self.started:
            raise RuntimeError("the state is not known; call reset first")

    def forget(self) -> None:
        """Say that the environments have moved, so that an error leaves no stale ball."""
        self.started = False

    def lose(self, env: int) -> None:
        """Say that an environment has taken a step that could not be taken in."""
        self.envs.lose(env)
        self._readings.events[env], self._notices[PROMISES] = 0, 0

    def set_spec(self, env: int, spec: ReachAvoid, *, upcoming: bool = False) -> None:
        """Replace a specification: from now on or, if `upcoming`, from the next observation on."""
        require_spec(spec)
        elapsed = self.clock(env) + upcoming
        self._assign(env, TimedSpec(spec, self.specs[env], elapsed), upcoming)
        if self.designs and self.started and not upcoming:
            self._review([env])
            self._attend()

    def _assign(self, env: int, spec: TimedSpec, upcoming: bool) -> None:
        self.envs.assign(env, self.configuration.read_spec(spec.current), upcoming)
        self.specs[env] = spec
        self._check_validation(env)

    def _why_untested(self, env: int) -> str | None:
        if not (self.model.history and self.model.promises):
            return None
        return why_unvalidated(self.system, self.specs[env].given, self.configuration.promise)

    def _check_validation(self, env: int) -> None:
        """A promise with a calibrated tube rests on the validation of the finished shield."""
        if self.model.history:
            budget, untested = self.envs[env].budget, self._why_untested(env) is not None
            budget.status["untested"] = untested
            if untested:
                end_promise(budget, UNTESTED)

    def clock(self, env: int) -> int:
        """Return the steps since an environment's specification was given, or its last reset."""
        return int(self.envs[env].spec.clock[0])

    def allow(self, env: int, mask: ArrayLike | None) -> None:
        """Set an environment's own action mask, for the choices until the next call."""
        allowed = np.zeros(0, bool) if mask is None else read_mask(self.model.actions, mask)
        self.envs.allow(env, allowed)

    def choose(self, proposed: Array, acting: Mask | None = None) -> Array:
        """Return the action for each proposal, in rows that the next call overwrites.

        An environment that is not `acting` keeps its last row.
        """
        queries = self._proposals
        self._proposed[...] = proposed
        if self._discrete:
            require_valid(self.model.actions, queries.actions[... if acting is None else acting])
        if acting is not None:
            queries.waiting[...] = acting
        if self._workers is not self.envs.workers:
            self._prepare()
        self._choose()
        if self._flags[UNSAFE_CHOICE] >= 0 and "choice" not in self._warned:
            env = self._flags[UNSAFE_CHOICE]
            self._warn(
                "choice",
                env,
                "no action is certified, so the shield applies the safest that it knows: "
                + self._why(env),
            )
        return queries.answers

    def observe(self) -> None:
        """Update and report every environment that was fed."""
        if self._workers is not self.envs.workers:
            self._prepare()
        if self.configuration.predicted is not None:
            self._follow_training(self.configuration.predicted)
        if self.configuration.policy is not None:
            self._check_policy(self.configuration.policy)
        if self._recorders:
            self._record()
        if self.starting:
            self._begin_episodes()
        self._observe()
        if self._flags[PROMISES] >= 0:
            self._attend()
        validator = self._validator
        steps = validator.steps = validator.steps + self.count
        novel = self._novel[0]
        if steps >= validator.latest or (novel >= 0 and steps >= validator.earliest):
            self.started, index = False, novel if novel >= 0 else steps // self.count % self.count
            env = self.envs[index]
            validator.check(env.test, env.choice.applied, self.specs[index].given, self.model.shown)
        self.started = True

    def hold(self, action: Array, row: int = 0) -> None:
        """Look ahead again from the start that a row has just made, with this action held."""
        self.envs[int(self._readings.envs[row])].choice.applied[:] = action
        self._readings.events[row] = REVIEW
        self.observe()

    def _begin_episodes(self) -> None:
        """Start regions afresh, as their functions now are, and suit the backup to parameters."""
        readings, self.starting = self._readings, False
        starting = np.zeros(self.count, bool)
        starting[readings.envs[readings.events == RESET]] = True
        for env in np.flatnonzero(starting).tolist():
            self._endings.pop(env, None)
            spec, upcoming = self.specs[env], self.clock(env) == UPCOMING
            if spec.current is not spec.given or (spec.has_functions and not upcoming):
                self._assign(env, TimedSpec(spec.given), True)
        if self.designs:
            self.designs.restore(starting)
        if not self.configuration.parameters:
            return
        for row in np.flatnonzero((readings.events == RESET) & (readings.sights <= BLURRED)):
            queue = 0, self.system.state_dim - self.model.shown
            self._suit_parameters(int(readings.envs[row]), np.pad(readings.states[row], queue))

    def _suit_parameters(self, env: int, state: Array) -> None:
        if not np.isfinite(state).all():
            return
        if self.designs is None:
            if (other := self.configuration.stabilising(state)) is not self.configuration:
                self.reconfigure(other)
        elif isinstance(self.designs, Designs) and not self.designs.suits_parameters(
            self.designs[env], state
        ):
            test = self.envs[env].test
            test.last[:], test.errors[:], test.forgiven[:] = state, 0.0, 0.0
            self.designs.refit(env, self.envs[env])

    def reconfigure(self, configuration: Configuration) -> None:
        """Go on with another controller in the look-ahead."""
        self.configuration, self.model = configuration, configuration.model
        self._validator = TraceValidator(self.system, configuration.traced, configuration.predicted)
        self.envs.reconfigure(configuration)
        self.designs = first_designs(configuration, self.envs.roster)
        self._prepare()

    def _review(self, envs: list[int]) -> None:
        """Look ahead from some environments again, and rewrite their reports."""
        if self._workers is not self.envs.workers:
            self._prepare()
        self._readings.events[envs] = REVIEW
        self._observe()

    def _attend(self) -> None:
        """Allow for measurements that have become coarser, and say why a promise has ended."""
        members = self.envs.roster.members
        if late := [index for index, env in enumerate(members) if env.totals[0]["outgrown"]]:
            assert self.designs is not None
            for index in late:
                self.designs.refit(index, members[index])
            self._review(late)
        self._notices[PROMISES] = -1
        for index, env in enumerate(members):
            if (status := env.budget.status[0])["news"]:
                status["news"], cause = False, int(status["ended"])
                self._endings[index] = explanations.why_ended(
                    cause,
                    functools.partial(
                        self._why_untested if cause == UNTESTED else self._why, index
                    ),
                )
                self._warn(f"ended {cause}", index, self._endings[index])

    def _why(self, index: int) -> str:
        env, spec = self.envs[index], self.configuration.with_queue(self.specs[index].current)
        if unknown := explanations.why_unknown(self.model, env):
            return unknown
        if not self.model.shielded and (
            beyond := explanations.why_uncovered(self.plant, self.model, env)
        ):
            return beyond
        if self.designs is None:
            steps = self._first_failure(index)
            tube = self._balls_ahead(index, steps) + self._balls_ahead(index)[steps + 1 :]
            stated = self.specs[index].current
            if not self.model.shielded and (
                edge := explanations.why_at_edge(self.plant, self.model, stated, env, tube, steps)
            ):
                return edge
            return explanations.why_not_ahead(self.system, self.model, spec, env, tube, steps)
        if self.model.history:
            return explanations.why_not_calibrated(self.system, spec, env)
        return explanations.why_no_plan(
            self.system, spec, env, self.designs[index], self.model.promises
        )

    def _first_failure(self, index: int) -> int:
        """Return a horizon that is not certified, while the one that is a step shorter is."""

        def fails(steps: int) -> bool:
            return bool(self._look_again(index, steps).figures[0]["risk"] > self.model.max_risk)

        return 1 + bisect.bisect(range(1, self.model.horizon), False, key=fails)

    def _why_replaced(self, index: int) -> str:
        """Judge the last proposal again, from the present state."""
        said = "the last step was certified, but its proposed action was replaced"
        proposed = self.envs[index].choice.proposed[None].copy()
        if np.isnan(proposed).any():
            return f"{said}, as it held NaN"
        again = self._ask([index], proposed, REASON)
        if again.certified[0]:
            return said
        why = self._why(index) if self.designs else f"its risk is {again.risks[0]:.3g}"
        return f"{said}. From here that action is not certified either: {why}"

    def explain(self, index: int) -> str:
        """Say why an environment's last step or start was not certified."""
        self.require_start()
        env = self.envs[index]
        figures = self._look_again(index).figures[0]
        lines = [self.alarm(index), self._endings.get(index)]
        if env.test.findings[0]["strayed"]:
            lines.append("an action of this episode was not shown to be the policy's")
        acted = (
            self.model.shielded and env.plan.head[0]["age"] > 0 and env.totals[0]["risk_spent"] > 0
        )
        if figures["risk"] > self.model.max_risk:
            why, risk = self._why(index), f"the look-ahead has a risk of {figures['risk']:.3g}"
            lines.append(risk if why in self._endings.get(index, "") else f"{risk}: {why}")
        elif acted and not env.choice.outcome[0]["certified"] and figures["assumptions_hold"]:
            why = (
                self._why(index)
                if self.designs
                else "the backup's plan from here is certified again"
            )
            lines.append(f"the last action was not certified: {why}")
        elif self.model.shielded and env.choice.outcome[0]["intervened"] and not any(lines):
            lines.append(self._why_replaced(index))
        return (
            "\n".join(f"{line[0].upper()}{line[1:]}." for line in lines if line)
            or "The last step was certified."
        )

    def report(self) -> dict[str, Any]:
        report = self._read_first()
        if not report["assumptions_hold"]:
            self._announce()
        return report

    def reports(self) -> dict[str, Any]:
        reports = all_reports(self._shown, self.model.shielded)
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

    def _follow_training(self, policy: Traced) -> None:
        """Trace the policy again if it has changed, as a reset or another action may show."""
        if policy.original is not None and (env := self._find_suspect()) >= 0:
            if policy.is_outdated(np.nan_to_num(self.envs[env].test.last)):
                self.reconfigure(self.configuration.afresh())

    def _check_policy(self, policy: Graph) -> None:
        if (env := self._find_departure()) >= 0:
            wanted = evaluate(policy, self.envs[env].test.last[None])[0]
            self._warn(
                "policy",
                env,
                f"the action {self._readings.applied[env]} is not the policy's, {wanted}, or the "
                "state was not measured well enough to tell, against the assumptions of "
                'mode="closed_loop"; this episode certifies no more',
            )

    def _warn(self, cause: str, env: int, message: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            warnings.warn(f"in environment {env}, " * (self.count > 1) + message, stacklevel=5)

    def _announce(self) -> None:
        """Warn of the first alarm, or raise it."""
        raises = self.configuration.on_alarm == "raise"
        for env in range(0 if "noise" in self._warned and not raises else self.count):
            if (alarm := self.alarm(env)) and raises:
                raise RuntimeError(f"in environment {env}, " * (self.count > 1) + alarm)
            if alarm:
                self._warn("noise", env, alarm)

    def alarm(self, env: int) -> str | None:
        """Say what the assumption test has seen, if it has raised its alarm."""
        return model_test.explain(self.model, self.envs[env].test, self.envs[env].estimate)

    def reset_assumptions(self) -> None:
        for env in self.envs.roster.members:
            model_test.forget(env.test, env.estimate)
        self._warned.clear()
        self._notices[UNSAFE_CHOICE] = -1

    def _ask(self, envs: ArrayLike, actions: Array, job: int) -> Queries:
        self.require_start()
        queries, threads = pose(envs, actions), threads_for(len(actions))
        self.envs.need_threads(threads)
        if self._workers is not self.envs.workers:
            self._prepare()
        self._job(job, queries, threads)()
        return queries

    def assess(self, envs: ArrayLike, actions: Array) -> tuple[Array, NDArray[np.bool_]]:
        """Return the risk of each action in its environment, and whether it is certified."""
        require_valid(self.model.actions, actions)
        answered = self._ask(envs, actions, ASSESS)
        return answered.risks, answered.certified

    def action_masks(self) -> Mask:
        """Allow the certified actions of each environment, or the safest if there is none."""
        own = [env.choice.allowed for env in self.envs.roster.members]

        def ask(envs: ArrayLike, actions: Array, safest: bool) -> Queries:
            return self._ask(envs, actions, SAFEST if safest else ASSESS)

        return certified_masks(self.model.actions, own, ask)

    @property
    def missed(self) -> int:
        """How many of a sensor's readings in a row the promise allows to be missed."""
        observer = self.model.observer
        return (len(observer.gains) - READ - 1) * bool(observer.ladder.levels[0])

    def ball(self, env: int) -> AmbiguityBall:
        self.require_start()
        belief = self.envs[env].belief
        ball = load_ball(belief.offered if self.plant.sensor else belief.ball, 0)
        return hidden.without_queue(ball, self.model.shown)

    def _look_again(self, env: int, steps: int | None = None) -> Any:
        """Repeat an environment's look-ahead in the first worker's forecast. Return its report.

        A fixed horizon can be cut to fewer `steps`. Only the report's risk then has a meaning.
        """
        if self._workers is not self.envs.workers:
            self._prepare()
        readings = empty_readings(1, self.plant.reading_dim, self.system.action_dim)
        readings.envs[0], readings.events[0] = env, REVIEW
        reports = empty_reports(self.model, 1, False)
        if steps is None:
            self._observer(readings, reports, 1)()
            return reports
        scratch, balls, _ = self._workers[0]
        forecast = scratch.forecast._replace(plan=scratch.forecast.plan[:steps])
        runner = self._runners[0].on((scratch._replace(forecast=forecast), balls, None))
        memory = self._memory(readings, reports)
        runner.prepare(OBSERVE, memory, self._proposals, None, count=1, threads=1)()
        return reports

    def tube(self, env: int) -> Tube:
        """Return the present ball, and those of its look-ahead."""
        balls = [hidden.without_queue(ball, self.model.shown) for ball in self._balls_ahead(env)]
        return Tube([self.ball(env), *balls[1:]], estimated=self.system.estimated)

    def _balls_ahead(self, env: int, steps: int | None = None) -> list[AmbiguityBall]:
        """Return the look-ahead's balls from its start, with any delayed actions."""
        self.require_start()
        model, balls = self.model, [load_ball(self.envs[env].belief.ball, 0)]
        self._look_again(env, steps)
        forecast, escaped = (
            self._workers[0].scratch.forecast,
            float(self.envs[env].belief.facts["lost"][0]),
        )
        for step in range(1, (steps or model.horizon) + 1):
            if not forecast.progress[0]["funnelled"]:
                forecast.tube.heads["escaped"][step] = escaped
            balls.append(load_ball(forecast.tube, step))
            if self.system.domain is not None:
                escaped += bound_failure(pack_ball(balls[-1]), model.domain)
        return balls
