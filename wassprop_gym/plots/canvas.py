"""What all pictures share: the figure, the regions, and saving. No window is ever opened."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from contourpy import contour_generator
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline

from wassprop_gym._base.checks import Array
from wassprop_gym.files.atomic import StrPath, open_atomic, require_writable
from wassprop_gym.files.text import printable
from wassprop_gym.regions import Box, Moving, ReachAvoid, Region
from wassprop_gym.regions.reading import Reading, read_region
from wassprop_gym.regions.shape import Mask

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
RED, GREEN, BLUE, ORANGE, GREY = "#d55e00", "#009e73", "#0072b2", "#e69f00", "#666666"
_OUTLINES = 6  # of a moving region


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


def region_styles(
    spec: ReachAvoid, domain: Box | None, dim: int, angles: Sequence[int]
) -> Iterator[tuple[str, list[Reading], dict[str, Any]]]:
    """Yield the label, the regions and the look of obstacles, targets and limits."""
    groups: list[tuple[str, Sequence[Region | None], dict[str, Any]]] = [
        ("avoid", spec.avoid, {"facecolor": (RED, 0.3), "edgecolor": RED}),
        ("reach", spec.reach, {"facecolor": (GREEN, 0.25), "edgecolor": GREEN}),
        ("stay in", [spec.stay_in], {"fill": False, "edgecolor": RED, "linestyle": "--"}),
        ("domain", [domain], {"fill": False, "edgecolor": GREY, "linestyle": ":"}),
    ]
    for label, regions, style in groups:
        turning, inward = () if label == "domain" else angles, label != "avoid"
        yield label, [read_region(r, dim, turning, inward=inward) for r in regions if r], style


def _patch(polygons: list[Array]) -> patches.Patch:
    if len(polygons) == 1:
        return patches.Polygon(polygons[0])
    loops = [Outline(np.vstack([corners, corners[:1]]), closed=True) for corners in polygons]
    return patches.PathPatch(Outline.make_compound_path(*loops))


def raster_patch(inside: Mask, across: Array, up: Array) -> patches.Patch:
    """Outline the marked cells of a raster, whose sides lie at `across` and `up`."""
    doubled = np.pad(inside.repeat(2, axis=0).repeat(2, axis=1), 1).astype(np.float64)
    lines = contour_generator(across.repeat(2), up.repeat(2), doubled.T).lines(0.5)
    return _patch([np.asarray(line) for line in lines])


def _window(region: Region, steps: int) -> str:
    """Say when a region counts, unless it does at all of these steps."""
    first, last = region.window
    if last < steps:
        return f"steps {first} to {last}"
    return f"from step {first}" if first > 0 and steps else ""


def draw_regions(
    axes: Axes,
    spec: ReachAvoid,
    through: Array,
    coordinates: Sequence[int] = (0, 1),
    domain: Box | None = None,
    steps: int = 0,
    angles: Sequence[int] = (),
) -> None:
    """Draw obstacles, targets and limits, each kind with one label for a legend.

    The picture is the cut along two `coordinates` through the state `through`. A moving region
    leaves fainter outlines on its way to step `steps`. Set the limits of `axes` first: regions may
    be unbounded, and they leave the view as it is.
    """
    state, view = np.asarray(through, np.float64), np.array([axes.get_xlim(), axes.get_ylim()])
    view += np.diff(view) * [-0.1, 0.1]
    later = sorted({round(step) for step in np.linspace(0, steps, _OUTLINES + 1)} - {0})
    for label, readings, style in region_styles(spec, domain, len(state), angles):
        labels = iter([label])
        for reading in readings:
            first = min(reading.region.window[0], steps)
            moments = [
                step for step in later if step > first and isinstance(reading.region, Moving)
            ]
            for step in [first, *moments]:
                if polygons := reading.outlines(list(coordinates), state, view, step):
                    faint = (
                        {"fill": False, "alpha": 0.8 - 0.5 * step / steps} if step > first else {}
                    )
                    patch = _patch(polygons)
                    if (window := _window(reading.region, steps)) and step == first:
                        hatched = {"fill": False, "hatch": "///" if style.get("fill", True) else ""}
                        patch.set(label=f"{label}, {window}", **style | hatched | {"alpha": 0.35})
                    else:
                        patch.set(label=None if window else next(labels, None), **style | faint)
                    axes.add_artist(patch)
