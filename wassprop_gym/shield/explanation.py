"""Name what makes a tube too wide, and the mend."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.backups.equilibrium import Equilibrium
from wassprop_gym.dynamics.limits import known_limits
from wassprop_gym.dynamics.system import System
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.tubes.design import Design

CAUSES = {
    "gaussian": (
        "the noise's deviation",
        "check that the noise was given as variances, or allow more risk",
    ),
    "radius": (
        "the radius of the noise ball",
        "fit a smaller ball on more steps, or allow more risk",
    ),
    "round": (
        "the radius of the noise ball, which is round although the noise is not",
        "give the ball a shape=, as fit_noise(shaped=True) does",
    ),
    "model": (
        "the model's error",
        "make f better, or error= smaller, above all where the plant rests",
    ),
    "reading": ("the sensor's error", "measure more finely, or filter the readings"),
    "estimate": (
        "the noises, and any error or unknown parameters, as the observer passes them on",
        "read more finely or more coordinates, narrow the parameters, lower the sensor's missed=, "
        "or allow more risk",
    ),
    "start": (
        "what is left of the start's uncertainty, or of a gap in the readings",
        "give a tighter initial=, or let the observer settle before the machine moves",
    ),
    "rounding": (
        "the gaps between the discrete actions",
        "offer finer actions, or take shorter steps",
    ),
    "curvature": (
        "how much f bends or jumps within the tube",
        "shrink the noise or the model's error, or give a backup that keeps to a gentler part of f",
    ),
}


def name_direction(normal: Array) -> str:
    sizes = np.abs(normal)
    return " and ".join(f"x[{i}]" for i in np.flatnonzero(sizes >= 0.3 * sizes.max())[:4])


def blame(system: System, widths: dict[str, float], promises: bool = False) -> str:
    """Name the widest of some terms, and its mend. Only a shield that `promises` has episodes."""
    widths = dict(widths)
    widths["radius"] = widths.pop("kicks", 0.0) + widths.pop("drift", 0.0)
    name = max(widths, key=widths.__getitem__)
    deviations = np.sqrt(np.diagonal(system.noise.center.covariance))
    if (
        name == "radius"
        and system.noise.shape is None
        and deviations.min() < 0.3 * deviations.max()
    ):
        name = "round"
    shorter = " or fewer episode_steps" * (promises and name == "radius")
    return "its widest part comes from {}; {}".format(*CAUSES[name]) + shorter


def terms_along(design: Design, row: Array) -> dict[str, float]:
    """Split the width at rest along a row of the state and the action."""
    used = np.flatnonzero(row)
    return {name: float(np.abs(row[used]) @ each[used]) for name, each in design.terms.items()}


def why_no_rest(
    system: System,
    spec: ReachAvoid,
    rest: Equilibrium,
    design: Design | None,
    promises: bool = True,
) -> str | None:
    """Say why no plan could end at a rest, whatever its start; or return None if one may."""
    place = f"at rest at {rest.state.round(4)}"
    if design is None:
        return f"{place}, the backup does not make deviations die out; give one that does"
    planner, (dim, size) = design.tube.planner, (len(rest.state), len(design.tube.planner.rest))
    widths, units = np.sum(list(design.terms.values()), axis=0), np.eye(size)
    spare = np.minimum(planner.high - rest.action, rest.action - planner.low) - planner.actuation
    low, high = known_limits(system, spec)
    if design.tube.table is not None:
        low, high = (
            np.maximum(low, design.tube.table.region[0]),
            np.minimum(high, design.tube.table.region[1]),
        )
    fixed = (np.abs(rest.normals[:, rest.free]).sum(axis=1) == 0) & rest.normals.any(axis=1)
    faces = [(units[i], (high[i] - low[i]) / 2) for i in rest.free]
    if design.tube.table is not None:
        room = np.minimum(high - rest.state, rest.state - low)
        faces += [(units[i], room[i]) for i in design.tube.table.bounded if i not in rest.free]
    for normal, margin in zip(rest.normals[fixed], rest.margins[fixed], strict=True):
        faces += [(np.pad(normal, (0, size - dim)), margin)] * int(np.count_nonzero(normal) == 1)
    linear = np.sum([np.where(np.isinf(each), 0.0, each) for each in design.terms.values()], axis=0)
    for j in np.flatnonzero(~(linear[dim:] < spare)):
        return (
            f"{place}, the feedback on u[{j}] needs {linear[dim + j]:.3g} where the action limits "
            f"leave {max(spare[j], 0):.3g}, and "
            f"{blame(system, _finite(design, units[dim + j]), promises)}, "
            "or widen the action limits"
        )
    if design.tube.table is not None:
        linear = linear * design.tube.table.sections.sure[-1].astype(bool)  # a queue has no width
    for row, margin in faces:
        if not (width := float(np.abs(row) @ linear)) < margin:
            return (
                f"{place}, the tube is {width:.3g} wide in {name_direction(row)} where the limits "
                f"leave {margin:.3g}, and {blame(system, _finite(design, row), promises)}"
            )
    if np.isinf(widths).any():
        widest = units[np.argmax(linear[:dim] / rest.scales)]
        return (
            f"{place}, f bends or jumps too much within the tube, which is widest in "
            f"{name_direction(widest)}, and {blame(system, _finite(design, widest), promises)}"
        )
    return None


def why_weak_backup(system: System, design: Design, promises: bool) -> str | None:
    """Say that the tube's feedback leaves the backup less than half of some action, if it does."""
    planner = design.tube.planner
    rows = np.eye(len(planner.rest))[-len(planner.low) :]
    for j, (row, half) in enumerate(zip(rows, (planner.high - planner.low) / 2, strict=True)):
        if (taken := sum(_finite(design, row).values())) > half / 2:
            return (
                f"the tube's feedback takes {taken / half:.0%} of the range of u[{j}], and "
                f"{blame(system, _finite(design, row), promises)}"
            )
    return None


def _finite(design: Design, row: Array) -> dict[str, float]:
    return {name: width for name, width in terms_along(design, row).items() if np.isfinite(width)}
