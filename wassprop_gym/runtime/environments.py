"""What lasts of each environment, and working memory of the size that they need."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import Roster
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.terms import Terms, empty_terms
from wassprop_gym.distributions import AmbiguityBall, store_ball
from wassprop_gym.dynamics.actions import Mask
from wassprop_gym.estimation.belief import Belief, empty_belief, lose_state, resized
from wassprop_gym.estimation.local_filter import LocalFilter, empty_local_filter
from wassprop_gym.estimation.model_test import ModelTest, empty_model_test
from wassprop_gym.estimation.observer import FOREVER, Estimate, empty_estimate
from wassprop_gym.estimation.readings import Measurement, empty_measurement
from wassprop_gym.estimation.scene import UPCOMING, PackedSpec, Regions, SpecPacker
from wassprop_gym.hazards import overwrite
from wassprop_gym.hazards.containment import forbids_no_more
from wassprop_gym.lookahead.forecast import Forecast, count_nodes, empty_forecast
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.workers import threads_for
from wassprop_gym.shield import budget as budgets
from wassprop_gym.shield.budget import Budget, new_budget
from wassprop_gym.shield.choice import Choice, empty_choice
from wassprop_gym.shield.projection import Search, empty_search
from wassprop_gym.tubes.balls import BallWork, empty_ball_work
from wassprop_gym.tubes.plan import Plan, empty_plan
from wassprop_gym.tubes.rollout import RolloutWork, empty_rollout_work

_TOTALS = np.dtype([("step_risk", "f8"), ("risk_spent", "f8"), ("outgrown", "?")], align=True)


@by_reference
class Environment(NamedTuple):
    spec: PackedSpec
    earlier: PackedSpec  # the one in force while `spec` is UPCOMING
    belief: Belief
    estimate: Estimate
    local: LocalFilter
    test: ModelTest
    choice: Choice
    plan: Plan  # in force
    budget: Budget
    totals: NDArray[Any]  # one record; it has `outgrown` a tube that does not suit its measurement


@by_reference
class Scratch(NamedTuple):
    """One thread's working memory."""

    thread: int
    reading: Measurement  # of a sensor
    seen: Measurement
    forecast: Forecast
    search: Search
    terms: Terms  # for the chance of being outside the domain
    spans: Array  # (nodes, 2), for enclosures


class Worker(NamedTuple):
    scratch: Scratch
    balls: BallWork
    rollout: RolloutWork | None


class Environments:
    """`workers` is replaced whenever the memory is, and `roster` never."""

    def __init__(self, configuration: Configuration, count: int, initial: AmbiguityBall) -> None:
        self._configuration, model = configuration, configuration.model
        self._twins: dict[int, tuple[Environment, Environment]] = {}
        kinds = len(configuration.system.noise.center.weights)
        grows = kinds > 1 or model.refines
        self._room = max(len(initial.center.weights), model.components * kinds if grows else 1)
        self._order = self._usual_order = min(model.plant.noise.order, initial.order)
        self._threads = threads_for(count)
        self._pack = SpecPacker(model, self._room, self._threads)
        self.roster = Roster(self._new_environment() for _ in range(count))
        self._hire()

    def _new_environment(self) -> Environment:
        configuration, model = self._configuration, self._configuration.model
        spec, design = self._pack(*configuration.regions), configuration.design
        steps = design.tube.planner.longest if design and model.shielded else model.horizon
        sizes = (
            steps,
            len(model.bets.mean),
            len(model.actions.rest),
            model.history > 0 and model.shielded,
        )
        estimate, test = empty_estimate(model.observer, sizes[1]), empty_model_test(sizes[1])
        chosen = empty_choice(*sizes), empty_plan(*sizes), new_budget(configuration.promise)
        belief = empty_belief(model, self._room, self._order)
        known = belief, estimate, empty_local_filter(model.observer, configuration.system), test
        return Environment(spec, spec, *known, *chosen, np.zeros(1, _TOTALS))

    def _new_worker(self, thread: int) -> Worker:
        model, design = self._configuration.model, self._configuration.design
        scratch = Scratch(
            thread,
            empty_measurement(self._configuration.plant.reading_dim),
            empty_measurement(len(model.bets.mean)),
            empty_forecast(model, self._room, self._order),
            empty_search(model.actions),
            empty_terms(model.domain, self._room),
            np.zeros((count_nodes(model), 2)),
        )
        balls = empty_ball_work(model, self._configuration.system.noise)
        return Worker(scratch, balls, design and empty_rollout_work(design.tube))

    def _hire(self) -> None:
        self.workers = [self._new_worker(thread) for thread in range(self._threads)]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "workers"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._hire()

    def __getitem__(self, index: int) -> Environment:
        environment: Environment = self.roster.members[index]
        return environment

    def _resize(self, room: int, order: int, threads: int, anew: bool = False) -> None:
        if (room, order, threads) == (self._room, self._order, self._threads) and not anew:
            return
        self._room, self._order, self._threads = room, order, threads
        self._pack = pack = SpecPacker(self._configuration.model, room, threads)
        for index, env in enumerate(self.roster.members):
            spec, earlier = (pack(s.hazards, s.stated, s.clock[0]) for s in (env.spec, env.earlier))
            belief = resized(env.belief, room, order)
            self.roster.put(index, env._replace(spec=spec, earlier=earlier, belief=belief))
        self._hire()

    def reconfigure(self, configuration: Configuration) -> None:
        """Go on with another controller in the look-ahead."""
        self._configuration = configuration
        self._resize(self._room, self._order, self._threads, anew=True)

    def need_threads(self, threads: int) -> None:
        self._resize(self._room, self._order, max(threads, self._threads))

    def restore_order(self) -> None:
        """Undo what a belief of a lower order did. No ball may be in use."""
        self._resize(self._room, self._usual_order, self._threads)

    def offer(self, index: int, ball: AmbiguityBall) -> None:
        """Hand over a ball. All are then read in its order, if that is lower."""
        room, order = max(len(ball.center.weights), self._room), min(ball.order, self._order)
        self._resize(room, order, self._threads)
        store_ball(ball, self[index].belief.offered, 0)

    def lose(self, index: int) -> None:
        """Note that an environment has taken a step of which nothing is known."""
        env = self[index]
        lose_state(env.belief)
        plant = self._configuration.plant  # an estimate or a queue lacks that step's action
        env.estimate.status["lost"] = FOREVER if plant.sensor else plant.delay
        env.spec.clock[0] += env.spec.clock[0] != UPCOMING
        env.test.findings["seen"] = env.choice.outcome["pending"] = False
        env.plan.head["life"], env.budget.status["steps"] = (
            0.0,
            max(env.budget.status["steps"] - 1, 1),
        )
        budgets.end_promise(env.budget, budgets.UNSEEN)

    def assign(self, index: int, regions: Regions, upcoming: bool) -> None:
        """Replace a specification: now, which voids the choice, or at the next reading.

        A tube that misses the old hazards misses any that lie in them, so its plan then stands.
        """
        old = self[index]
        if not (upcoming and (env := self._recycle(index, regions))):
            spec = self._pack(*regions, UPCOMING if upcoming else 0)
            earlier = old.earlier if old.spec.clock[0] == UPCOMING else old.spec
            if not upcoming:
                earlier, old.choice.outcome["pending"] = spec, False
            env = Environment(spec, earlier, *old[2:])
        self.roster.put(index, env)
        status, head = env.budget.status[0], env.plan.head[0]
        life = max(head["life"] - head["age"], env.choice.plan.head[0]["life"] * upcoming)
        if self._configuration.design and status["doubt"] == budgets.KEPT and life > 0:
            elapsed, steps = int(old.spec.clock[0] - env.spec.clock[0]), int(min(life, 2**40))
            if elapsed < 0 or not forbids_no_more(
                env.spec.hazards, old.spec.hazards, elapsed, steps
            ):
                status["doubt"] = budgets.CHANGED

    def _recycle(self, index: int, regions: Regions) -> Environment | None:
        """Write upcoming hazards over those before last, if they fit, and swap the two.

        A specification that changes at every step then builds no structure for the kernels.
        """
        env = self[index]
        spare = env.earlier.hazards
        in_use = spare is self._configuration.regions.hazards or spare is env.spec.hazards
        plain = regions.hazards is regions.stated and spare is env.earlier.stated
        if (
            in_use
            or env.spec.clock[0] == UPCOMING
            or not (plain and overwrite(spare, regions.stated))
        ):
            return None
        known, twin = self._twins.get(index, (None, env))
        if known is not env:
            twin = Environment(env.earlier, env.spec, *env[2:])
        self._twins[index], twin.spec.clock[0] = (twin, env), UPCOMING
        return twin

    def allow(self, index: int, allowed: Mask) -> None:
        env = self[index]
        if len(allowed) == len(env.choice.allowed):
            env.choice.allowed[:] = allowed
        else:
            self.roster.put(index, env._replace(choice=env.choice._replace(allowed=allowed)))
