"""Draw tubes, path boxes and regions on a frame, with Pillow."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.regions import Moving, ReachAvoid
from wassprop_gym.regions.reading import read_region
from wassprop_gym.wrappers.extent import likely_range
from wassprop_gym.wrappers.projections import Projection

BLUE, ORANGE, RED, GREEN = (0, 114, 178), (230, 159, 0), (200, 30, 30), (0, 158, 115)
BORDER = 6
# Pillow overflows on coordinates that lie very far outside the frame.
_FAR = 1e4


class Scene(NamedTuple):
    """What a monitor foresees. `boxes` has the lower and the upper corner for each step ahead."""

    balls: Sequence[AmbiguityBall]
    boxes: Array
    spec: ReachAvoid
    clock: int  # the steps since `spec` was given
    angles: tuple[int, ...]
    color: tuple[int, ...]


def _box_points(low: Array, high: Array) -> Array:
    """Return a small grid over a box, or in high dimension the ends of its axes."""
    if len(low) > 8:
        return np.asarray(
            (low + high) / 2 + np.vstack([np.diag(s * (high - low)) for s in (-0.5, 0.5)])
        )
    count = 7 if len(low) <= 2 else 2
    return np.array(list(itertools.product(*np.linspace(low, high, count).T)))


def _flat(pixels: Array) -> list[float]:
    return list(np.clip(np.nan_to_num(pixels), -_FAR, _FAR).ravel())


def _sweep(size: tuple[int, int], ranges: Array, aheads: Array, project: Projection) -> Image.Image:
    """Return a mask of successive boxes, joined up, as far as they are finite."""
    from scipy.spatial import ConvexHull

    mask, outlines = Image.new("L", size), []
    for (low, high), ahead in zip(ranges, aheads.tolist(), strict=True):
        if not np.isfinite([low, high]).all():
            break
        outlines.append(np.reshape(_flat(project(_box_points(low, high), ahead)), (-1, 2)))
        points = np.vstack(outlines[-2:])
        hull = points[ConvexHull(points - points[0], qhull_options="QJ1e-3 Pp").vertices]
        ImageDraw.Draw(mask).polygon(_flat(hull), fill=255)
    return mask


def draw_tube(image: Image.Image, scene: Scene, project: Projection) -> None:
    """Shade the path boxes lightly and the balls' likely ranges darker, and draw the means."""
    aheads = np.linspace(0, 1, len(scene.balls))
    ranges = np.array([likely_range(ball) for ball in scene.balls])
    boxes = np.concatenate([ranges[:1], scene.boxes])
    for each, opacity in ((boxes, 50), (ranges, 70)):
        mask = _sweep(image.size, each, aheads, project)
        image.paste(scene.color, mask=mask.point([0] * 255 + [opacity]))
    means = [
        project(ball.center.mean[None], ahead)
        for ball, ahead in zip(scene.balls, aheads.tolist(), strict=True)
        if np.isfinite(ball.center.mean).all()
    ]
    if means:
        ImageDraw.Draw(image).line(_flat(np.vstack(means)), fill=scene.color, width=2)


def _plane_in_view(
    size: tuple[int, int], state: Array, project: Projection
) -> tuple[list[int], Array] | None:
    """Return the two coordinates that place a state in the frame, and the ranges that it shows."""
    pixels = project(np.vstack([state, state + 1e-3 * np.eye(len(state))]), 0.0)
    slopes = (pixels[1:] - pixels[0]) / 1e-3
    shown = np.flatnonzero(slopes.any(axis=1)).tolist()
    if len(shown) != 2 or not abs(np.linalg.det(slopes[shown])) > 0:
        return None
    corners = np.array(list(itertools.product((-10, size[0] + 10), (-10, size[1] + 10))))
    seen = state[shown] + (corners - pixels[0]) @ np.linalg.inv(slopes[shown])
    return shown, np.column_stack([seen.min(axis=0), seen.max(axis=0)])


def draw_regions(image: Image.Image, scene: Scene, project: Projection) -> None:
    """Outline the regions in the plane through the present state, if the frame shows a plane.

    A region that moves is drawn again, thinly, halfway to the horizon and at the horizon.
    """
    state, spec, horizon = scene.balls[0].center.mean, scene.spec, len(scene.balls) - 1
    plane = _plane_in_view(image.size, state, project) if np.isfinite(state).all() else None
    if plane is None:
        return
    (shown, view), pen = plane, ImageDraw.Draw(image)
    walls = [] if spec.stay_in is None else [spec.stay_in]
    for regions, inward, color in [
        (spec.avoid, False, RED),
        (walls, True, RED),
        (spec.reach, True, GREEN),
    ]:
        for region in regions:
            reading = read_region(region, len(state), scene.angles, inward=inward)
            for ahead in {0, horizon // 2, horizon} if isinstance(region, Moving) else {0}:
                for line in reading.outlines(shown, state, view, scene.clock + ahead):
                    states = np.tile(state, (len(line) + 1, 1))
                    states[:, shown] = np.vstack([line, line[:1]])
                    pen.line(_flat(project(states, 0.0)), fill=color, width=1 if ahead else 2)


def draw_inset(image: Image.Image, scene: Scene, dims: tuple[int, ...]) -> None:
    """Plot two coordinates, or one against time, in the top right corner, scaled to fit."""
    side = max(min(image.size) // 3, 1)
    ranges = np.array([*map(likely_range, scene.balls), *scene.boxes])[:, :, dims]
    finite = ranges[np.isfinite(ranges).all(axis=(1, 2))]
    if not len(finite):
        return
    low, high = finite.min(axis=(0, 1)), finite.max(axis=(0, 1))

    def project(states: Array, ahead: float) -> Array:
        across = (states[:, dims] - low) / np.maximum(high - low, 1e-300)
        columns = across[:, 0] if len(dims) == 2 else np.full(len(states), ahead)
        return side * np.column_stack([0.1 + 0.8 * columns, 0.9 - 0.7 * across[:, -1]])

    inset = Image.new("RGB", (side, side), "white")
    draw_tube(inset, scene, project)
    draw_regions(inset, scene, project)
    pen = ImageDraw.Draw(inset)
    pen.rectangle([0, 0, side - 1, side - 1], outline="grey")
    labels = [f"x[{d}] {a:.3g} to {b:.3g}" for d, a, b in zip(dims, low, high, strict=True)]
    pen.text((3, 1), "\n".join(labels), fill="black", spacing=0)
    image.paste(inset, (image.width - side - BORDER, BORDER))
