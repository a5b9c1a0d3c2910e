"""What all pictures share: the figure, the regions, and saving. No window is ever opened."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wassprop_gym._checks import Array
from wassprop_gym.files.atomic import StrPath, open_atomic, require_writable
from wassprop_gym.files.text import printable
from wassprop_gym.regions import Box, Circle, Polytope, ReachAvoid, Region

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
RED, GREEN, BLUE, ORANGE, GREY = "#d55e00", "#009e73", "#0072b2", "#e69f00", "#666666"


def new_figure(width: float = 7.0, height: float = 5.0) -> Figure:
    """Return an empty figure, sized in inches, that pyplot does not know of."""
    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def plain(text: str) -> str:
    """Make a user's text safe as a label: Matplotlib would read `$...$` as a formula."""
    return printable(text).replace("$", r"\$")


def picture_format(path: StrPath) -> str:
    """Return "png" or "svg", or refuse the path. Call it before the work that fills the picture."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".png", ".svg"):
        raise ValueError(f"cannot draw {path}: a picture's name must end in .png or .svg")
    require_writable(path)
    return suffix[1:]


def save_figure(figure: Figure, path: StrPath) -> None:
    """Write a PNG or SVG file atomically. The same figure gives the same bytes."""
    kind = picture_format(path)
    with open_atomic(path, "wb") as stream, matplotlib.rc_context({"svg.hashsalt": "wassprop"}):
        figure.savefig(stream, format=kind, metadata={"Date": None} if kind == "svg" else None)


def _cut(corners: Array, normal: Array, offset: float) -> Array:
    """Return the part of a convex polygon where `normal . x <= offset`."""
    excess, kept = corners @ normal - offset, []
    for index in range(len(corners)):
        before, here = excess[index - 1], excess[index]
        if (before > 0) != (here > 0):
            kept.append((here * corners[index - 1] - before * corners[index]) / (here - before))
        if here <= 0:
            kept.append(corners[index])
    return np.array(kept).reshape(-1, 2)


def _polygon(axes: Axes, normals: Array, offsets: Array) -> patches.Patch | None:
    """Return the part of `normals @ x <= offsets` that lies in and just around the view."""
    view = np.array([axes.get_xlim(), axes.get_ylim()])
    (left, right), (bottom, top) = view + np.diff(view) * [-1.0, 1.0]
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    for normal, offset in zip(normals, offsets, strict=True):
        corners = _cut(corners, normal, offset)
    return patches.Polygon(corners) if len(corners) else None


def _slice(axes: Axes, region: Region, shown: list[int], through: Array) -> patches.Patch | None:
    """Return the region's cut with the plane of the `shown` coordinates `through` a state."""
    hidden = through.copy()
    hidden[shown] = 0.0
    if isinstance(region, Box | Polytope):
        normals, offsets = region.faces(len(through))
        return _polygon(axes, normals[:, shown], offsets - normals @ hidden)
    assert isinstance(region, Circle)
    center = dict(zip(region.coordinates(len(through)), region.center, strict=True))
    away = sum((through[dim] - value) ** 2 for dim, value in center.items() if dim not in shown)
    if away > region.radius**2:
        return None
    radius = float(np.sqrt(region.radius**2 - away))
    if all(dim in center for dim in shown):
        return patches.Circle((center[shown[0]], center[shown[1]]), radius)
    low = [center[dim] - radius if dim in center else -np.inf for dim in shown]
    high = [center[dim] + radius if dim in center else np.inf for dim in shown]
    return _polygon(axes, *Box(low, high).faces(2))


def draw_regions(
    axes: Axes,
    spec: ReachAvoid,
    through: Array,
    coordinates: Sequence[int] = (0, 1),
    domain: Box | None = None,
) -> None:
    """Draw obstacles, targets and limits, each kind with one label for a legend.

    The picture is the cut along two `coordinates` through the state `through`. Set the limits of
    `axes` first: regions may be unbounded, and they leave the view as it is.
    """
    state = np.asarray(through, dtype=np.float64)
    kinds: list[tuple[str, Sequence[Region | None], dict[str, Any]]] = [
        ("avoid", spec.avoid, {"facecolor": (RED, 0.3), "edgecolor": RED}),
        ("reach", spec.reach, {"facecolor": (GREEN, 0.25), "edgecolor": GREEN}),
        ("stay in", [spec.stay_in], {"fill": False, "edgecolor": RED, "linestyle": "--"}),
        ("domain", [domain], {"fill": False, "edgecolor": GREY, "linestyle": ":"}),
    ]
    for label, regions, style in kinds:
        cuts = [_slice(axes, region, list(coordinates), state) for region in regions if region]
        for index, patch in enumerate(filter(None, cuts)):
            patch.set(label=None if index else label, **style)
            axes.add_artist(patch)
