"""Draw a plane with its regions and a trajectory, with Pillow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from wassprop_gym._base.checks import Array
from wassprop_gym.regions import Box, Circle, ReachAvoid, Region

FRAME_PIXELS = 512
_OVERSAMPLING = 2


def require_render_mode(render_mode: str | None) -> str | None:
    """Refuse a mode that our environments do not draw."""
    if render_mode not in (None, "rgb_array"):
        raise ValueError(
            f'render_mode must be None or "rgb_array", got {render_mode!r}; for a window, wrap '
            "the rgb_array environment in gymnasium.wrappers.HumanRendering"
        )
    return render_mode


@dataclass(frozen=True)
class Plane:
    """A square view of the first two coordinates, each from `low` to `high`."""

    low: float
    high: float

    def to_pixels(self, states: Array) -> Array:
        """Map states `(..., n)` to `(..., 2)`: the column and the row in a frame."""
        across = (np.asarray(states)[..., :2] - self.low) / (self.high - self.low)
        return np.asarray(FRAME_PIXELS * (across * [1, -1] + [0, 1]))

    def _points(self, states: Array) -> list[float]:
        return list((_OVERSAMPLING * self.to_pixels(states)).ravel())

    def _draw_region(
        self, pen: ImageDraw.ImageDraw, region: Region, fill: str | None, outline: str
    ) -> None:
        if isinstance(region, Circle):
            shape, low, high = pen.ellipse, *(region.center + s * region.radius for s in (-1, 1))
        else:
            assert isinstance(region, Box)
            shape, low, high = pen.rectangle, region.low, region.high
        corners = np.array([[low[0], high[1]], [high[0], low[1]]])
        shape(self._points(corners), fill=fill, outline=outline, width=3)

    def draw(self, spec: ReachAvoid, trajectory: Sequence[Array]) -> NDArray[np.uint8]:
        """Return a frame with the regions of `spec` and the states so far."""
        image = Image.new("RGB", (_OVERSAMPLING * FRAME_PIXELS,) * 2, "white")
        pen = ImageDraw.Draw(image)
        if spec.stay_in is not None:
            self._draw_region(pen, spec.stay_in, None, "#d55e00")
        for region in spec.avoid:
            self._draw_region(pen, region, "#f2cfb3", "#d55e00")
        for region in spec.reach:
            self._draw_region(pen, region, "#bfe7dc", "#009e73")
        if trajectory:
            points = self._points(np.array(trajectory))
            pen.line(points, fill="#888888", width=3)
            column, row = points[-2:]
            pen.ellipse([column - 8, row - 8, column + 8, row + 8], fill="black")
        return np.array(image.reduce(_OVERSAMPLING))
