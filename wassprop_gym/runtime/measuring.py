"""Turn a reading into the state that the runtime follows, part of which may be hidden."""

from wassprop_gym._jit.driving import driver
from wassprop_gym.bounds.balls import store_point
from wassprop_gym.estimation.belief import (
    doubt_belief,
    turn_into_domain,
)
from wassprop_gym.estimation.local_filter import filter_locally
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.model_test import bet_on_innovation
from wassprop_gym.estimation.observer import (
    advance_queue,
    find_level,
    update_estimate,
)
from wassprop_gym.estimation.readings import (
    RESET,
    Readings,
    measure,
)
from wassprop_gym.runtime.environments import Environment, Scratch
from wassprop_gym.shield.budget import (
    GAP,
    KEPT,
)


@driver
def measure_state(
    model: Model, readings: Readings, row: int, env: Environment, scratch: Scratch
) -> None:
    """Write the state as it was measured or estimated, with any actions that are on their way."""
    fresh, applied, seen = readings.events[row] == RESET, env.choice.applied, scratch.seen
    if model.observer.active:
        measure(readings, row, scratch.reading)
        observer, estimate, reading = model.observer, env.estimate, scratch.reading
        spans = scratch.spans
        tested = update_estimate(
            observer, estimate, reading, model.actions, applied, fresh, seen, spans
        )
        if observer.tests_locally:
            local = env.local.estimate
            if filter_locally(
                observer, env.local, estimate, reading, model.actions, applied, spans
            ):
                bet_on_innovation(model, env.test, estimate, local, local.status[0]["decay"])
        elif tested:
            bet_on_innovation(model, env.test, estimate, estimate, observer.decay)
    else:
        measure(readings, row, seen)
        if model.shown < len(seen.state):
            advance_queue(env.estimate, model.shown, model.actions, applied, fresh, seen)
    turn_into_domain(model, seen)


@driver
def doubt_hidden(model: Model, env: Environment) -> None:
    """Count the chance that the state is not where the belief says, and drop a plan that has
    lost its premises."""
    status, observer, chance = env.estimate.status[0], model.observer, 0.0
    if observer.active:
        store_point(env.belief.offered, env.estimate.state, env.estimate.spread)
        if model.rests:
            find_level(observer, env.estimate)
            env.belief.facts[0]["doubt"] = status["settled"] + status["recent"]
        chance = (1.0 if status["size"] > 1 else 0.0) if model.rests else observer.tails[3]
        chance = 1.0 if status["belied"] else chance
    if status["gapped"] and env.budget.status[0]["doubt"] == KEPT:
        env.budget.status[0]["doubt"] = GAP
    if status["lost"]:
        chance, env.test.findings[0]["seen"], env.plan.head[0]["life"] = 1.0, False, 0.0
    doubt_belief(env.belief, chance, status["lost"] > 0)
