"""Say what was loose, when a specification is neither proved nor refuted."""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.falsification import Lead
from wassprop_gym.certificates.splitting import Split
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.methods.path.covers import WHOLE, cover
from wassprop_gym.methods.path.offline import PathBound
from wassprop_gym.methods.task import Task


def show(state: Array) -> str:
    shown = ", ".join(f"{value:.6g}" for value in state[:12])
    return f"[{shown}{', ...' * (len(state) > 12)}]"


def _show_state(task: Task, state: Array) -> str:
    """Of a lifted state, show the user's own, and the parameters."""
    if (layout := task.system.layout) is None:
        return show(state)
    return show(state[layout.state]) + show_parameters(state[layout.parameters])


def show_parameters(values: Array | None) -> str:
    return f" with the parameters {show(values)}" if values is not None and len(values) else ""


def _closest_run(lead: Lead) -> str:
    if not math.isfinite(lead.margin):
        return "no counterexample was found"
    outcome = "keeps a margin of" if lead.margin >= 0 else "fails by"
    return (
        f"no counterexample was confirmed, and under the mean noise the worst run found {outcome} "
        f"{abs(lead.margin):.3g} at step {lead.step}"
    )


def out_of_time(split: Split, lead: Lead) -> str:
    return (
        f"{_closest_run(lead)}; the box of starts is too wide for one bound, and the time ran out "
        f"with {math.floor(1000 * split.proved) / 10:g}% of it proved, after cutting it into "
        f"{split.cuts.count(WHOLE)} pieces, so raise time_limit or give it more cores"
    )


def _unbounded_step(task: Task, lead: Lead) -> str | None:
    """Tell if the integration has no bound even at a single state of the run."""
    if task.system.waypoints is None:
        return None
    for step, (state, action) in enumerate(zip(lead.states, task.plan, strict=False)):
        if (
            not np.isfinite(state).all()
            or not np.isfinite(task.system.error_at(state, action)).all()
        ):
            return (
                f"the integration error has no bound in step {step + 1}, from the state "
                f"{_show_state(task, state)}: there the ODE is too stiff for its substeps, blows "
                "up within the step, or nears a point where the derivative is undefined; try a "
                "smaller dt"
            )
    return None


def _widest_part(task: Task, lead: Lead, alone: Array | AmbiguityBall) -> str:
    bound = PathBound(task.system, task.spec, task.plan, task.max_risk, task.path_map, 1)
    widths = np.diff(cover(bound, alone).path, axis=0)[0] / 2
    is_ball = isinstance(alone, AmbiguityBall)
    begin = (
        "the tube"
        if is_ball
        else f"even from the single start {_show_state(task, lead.states[0])}, the tube"
    )
    if not np.isfinite(widths[lead.step]).all():
        return (
            f"{begin} is lost at step {np.isfinite(widths).all(axis=1).argmin()}, as the map bends "
            "too much across it or it leaves the domain, so it takes "
            f"{'a smaller start, ' * is_ball}less noise, or a policy that holds the paths together"
        )
    own = task.system.layout.state if task.system.layout else slice(None)
    axis = int(np.argmax((widths[lead.step] * (np.abs(lead.gradient) + 1e-100))[own]))
    random, kicks = (part[axis] for part in bound.random_reach(lead.step))
    sources = "the start and the noise" if is_ball else "the noise"
    parts = {
        f"the deviation of {sources}": random,
        f"rare kicks within the radius of {sources}": kicks,
        "steady drift, curvature and model error": max(widths[lead.step, axis] - random - kicks, 0),
    }
    shares = ", ".join(f"{parts[k]:.2g} from {k}" for k in sorted(parts, key=lambda k: -parts[k]))
    return f"{begin} reaches {widths[lead.step, axis]:.3g} along x[{axis}] there ({shares})"


def why_loose(task: Task, lead: Lead, alone: Array | AmbiguityBall | None) -> str:
    """Explain a lead that is not proved from the start `alone`, or by balls if that is None."""
    if unbounded := _unbounded_step(task, lead):
        return unbounded
    if alone is None:
        return _closest_run(lead)
    return f"{_closest_run(lead)}; {_widest_part(task, lead, alone)}"
