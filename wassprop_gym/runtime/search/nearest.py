"""Find the certified action nearest to a goal.

Line searches and steps along the risk's gradient move to the edge of the certified set. `scan`
makes sure that no other part of that set is nearer.
"""

from wassprop_gym._driving import driver
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.judgement import HOPELESS
from wassprop_gym.runtime.lookahead import EITHER, UNDECIDED
from wassprop_gym.runtime.search.edge import move_to_edge, slide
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
def find_nearest(case: Case, search: Search) -> bool:
    """Try the goal; then search with less; and with everything if that misleads.

    Tell whether an action was chosen. The first search may use one method alone, and only the
    hazards in the goal's way. An action found among those stays chosen only if it is certified
    among all. More hazards seldom lower a bound, so they are no reason to search again.
    """
    model, task, scene = case.model, case.track.task, case.scene
    progress = case.outlook.progress[0]
    for turn in range(2):
        begin_search(search)
        copy_vector(search.goal, search.trial)
        risk = attempt(case, search)
        if risk <= model.max_risk:
            return True
        progress["leader"] = UNDECIDED if turn == 0 else EITHER
        screened = turn == 0 and task.screens
        screened = screened and screen(model, case.track.belief, task, case.outlook, search.goal)
        seen = Scene(
            task.nearby if screened else scene.hazards, scene.clock, scene.work, scene.path
        )
        narrow = Case(model, case.env, case.track, seen, case.outlook, case.resting, case.host)
        _search(narrow, search, risk)
        narrowed, progress["leader"] = progress["leader"] > UNDECIDED, EITHER
        if narrowed and not has_found(search):
            continue
        if not (screened and has_found(search)):
            break
        begin_search(search)
        copy_vector(search.chosen, search.trial)
        if attempt(case, search) <= model.max_risk:
            break
    return has_found(search)
