"""Find the certified action nearest to a goal.

Line searches and steps along the risk's gradient move to the edge of the certified set. `scan`
makes sure that no other part of that set is nearer.
"""

from wassprop_gym._jit.driving import driver
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.judgement import HOPELESS, judge, judged_map
from wassprop_gym.runtime.lookahead import EITHER, GUESSED, UNDECIDED
from wassprop_gym.runtime.search.edge import confirm, measure_slope, move_to_edge, slide
from wassprop_gym.runtime.search.scan import descend, scan
from wassprop_gym.runtime.search.screen import screen
from wassprop_gym.runtime.search.trials import Search, attempt, begin_search, has_found
from wassprop_gym.runtime.search.whole import climb, polish
from wassprop_gym.runtime.task import Scene
from wassprop_gym.runtime.vectors import copy_vector


@driver
def _search_ranges(case: Case, search: Search, risk: float) -> None:
    """Look around a goal that has this risk. With several actions, first follow its gradient."""
    tally, several = search.tally[0], len(search.goal) > 1
    if several and risk < HOPELESS:
        copy_vector(search.goal, search.good)
        slide(case, search, risk)
    if several and not has_found(search):
        copy_vector(search.frame.anchor, search.trial)
        if attempt(case, search) <= case.model.max_risk:
            move_to_edge(case, search)
    for _ in range(4):  # a steeper slope than the scan knew of reopens what it has ruled out
        before, steepest = tally["reach"], tally["steepest"]
        scan(case, search)
        if not several or tally["steepest"] <= 1.2 * steepest:
            descend(case, search)
        if tally["reach"] < before:
            move_to_edge(case, search)
        if not several or tally["steepest"] <= 1.2 * steepest:
            break


@driver
def _search(case: Case, search: Search, risk: float) -> None:
    if case.model.actions.listed:
        scan(case, search)
        return
    climb(case, search, risk)
    if not (has_found(search) and search.tally[0]["reach"] == 1 and case.model.actions.whole):
        _search_ranges(case, search, risk)
    if has_found(search):
        polish(case, search)


@driver
def _try_goal(case: Case, search: Search) -> float:
    """Begin a search anew, and return the goal's risk."""
    begin_search(search)
    copy_vector(search.goal, search.trial)
    return attempt(case, search)


@driver
def _narrow(case: Case, search: Search) -> tuple[Case, bool]:
    """Leave out the hazards that are not in the goal's way. Tell whether there were any."""
    model, task, scene = case.model, case.track.task, case.scene
    screened = task.screens and screen(model, case.track.belief, task, case.outlook, search.goal)
    seen = Scene(task.nearby if screened else scene.hazards, scene.clock, scene.work, scene.path)
    return Case(model, case.env, case.track, seen, case.outlook, case.resting, case.host), screened


@driver
def _can_guess(case: Case) -> bool:
    facts, plain = case.track.belief.facts[0], len(case.scene.hazards.mapped.heads) == 0
    plain = plain and facts["point"] and facts["sharp"] and not judged_map(case).closed
    return bool(plain and len(case.model.spreads) > 0)


@driver
def _rehearse(case: Case, narrow: Case, search: Search) -> bool:
    """Search by guessed risks, forget all but the place that was found, and judge around that.

    If that fails, note how far guesses can be trusted there, or else at the anchor.
    """
    progress = case.outlook.progress[0]
    progress["leader"] = GUESSED
    guess = _try_goal(narrow, search)
    if guess > case.model.max_risk:
        _search(narrow, search, guess)
    found, guess = has_found(search), search.tally[0]["risk"]
    copy_vector(search.chosen if found else search.frame.anchor, search.good)
    if found:
        measure_slope(narrow, search, guess)
    progress["leader"] = progress["better"]
    begin_search(search)
    if found and confirm(case, search):
        return True
    progress["leader"] = GUESSED
    guess = judge(case, search.frame, search.good, True)
    progress["leader"] = EITHER
    ratio = judge(case, search.frame, search.good, True) / (guess + 1e-300)
    progress["trust"] = 0.85 * min(ratio, 1.3)
    return False


@driver
def _search_judged(case: Case, narrow: Case, screened: bool, search: Search, risk: float) -> None:
    """Search with one method alone, and among the `narrow` hazards; and with all if that misleads.

    An action found among those hazards stays chosen only if it is certified among all. More hazards
    seldom lower a bound, so they are no reason to search again.
    """
    progress = case.outlook.progress[0]
    progress["leader"] = progress["better"]
    _search(narrow, search, risk)
    misled, progress["leader"] = progress["leader"] > UNDECIDED and not has_found(search), EITHER
    if screened and has_found(search):
        begin_search(search)
        copy_vector(search.chosen, search.trial)
        misled = attempt(case, search) > case.model.max_risk
    if misled:
        _search(case, search, _try_goal(case, search))


@driver
def find_nearest(case: Case, search: Search) -> bool:
    """Try the goal, and then ever dearer searches. Tell whether an action was chosen."""
    progress = case.outlook.progress[0]
    progress["better"] = UNDECIDED
    risk = _try_goal(case, search)
    if risk <= case.model.max_risk:
        return True
    narrow, screened = _narrow(case, search)
    guesses = _can_guess(case)
    if not (guesses and _rehearse(case, narrow, search)):
        risk = _try_goal(case, search) if guesses else risk
        _search_judged(case, narrow, screened, search, risk)
    progress["leader"], progress["trust"] = EITHER, 0.0
    return has_found(search)
