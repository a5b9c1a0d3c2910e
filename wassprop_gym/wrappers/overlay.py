"""Draw the tube and the shield's interventions over an environment's frames."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from PIL import Image, ImageDraw

from wassprop_gym._base.checks import Array, as_count
from wassprop_gym.wrappers import drawing
from wassprop_gym.wrappers.drawing import BLUE, BORDER, ORANGE, RED
from wassprop_gym.wrappers.infos import to_numpy
from wassprop_gym.wrappers.layers import layers
from wassprop_gym.wrappers.projections import find_projection
from wassprop_gym.wrappers.single import SafetyMonitor


def _status(safety: dict[str, Any], has_acted: bool) -> tuple[str, tuple[int, ...]]:
    """Return what to say about the last step, and in which colour."""
    if safety["violated"]:
        return "violation", RED
    if not safety["assumptions_hold"]:
        return "the data contradict the model", RED
    if not safety["action_certified" if has_acted and "action" in safety else "certified"]:
        return "not certified", RED
    return ("shield intervened", ORANGE) if safety.get("intervened") else ("certified", BLUE)


class TubeOverlay(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Draw the look-ahead of a `SafetyMonitor` or `SafetyShield` over each rendered frame.

    The line is the predicted mean. The dark band holds each coordinate, at each step, with
    probability 0.99 under every law in the ball. The light band goes from `path_low` to
    `path_high`, and holds the whole path. They are blue while all is certified, orange after an
    intervention, and red otherwise. An intervention also puts an orange border around the frame.
    Where the frame shows two coordinates, the regions are outlined too, and those that move also
    where they will be.

    There is no vector version, so wrap the single environments.

    Args:
        env: A single environment with `render_mode="rgb_array"`, wrapped in a monitor or a shield.
        to_pixels: A function from states of shape `(N, n)` to pixel columns and rows of shape
            `(N, 2)`. With None, it is the environment's method of that name, which the `wassprop/`
            environments have, or a ready map for Gymnasium's classic control.
        inset: One or two coordinates of the state, to draw in a small plot of their own. With None,
            an environment that has no map to pixels gets an inset of the first two.

    Raises:
        TypeError: If `env` has no monitor or shield.
        ValueError: If it has another render mode.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> env = gym.make("wassprop/Navigation-v0", render_mode="rgb_array")
        >>> env = wp.TubeOverlay(wp.envs.shield(env))
        >>> _ = env.reset(seed=0)
        >>> env.render().shape
        (512, 512, 3)
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        to_pixels: Callable[[Array], Any] | None = None,
        inset: Sequence[int] | None = None,
    ) -> None:
        watcher = next((each for each in layers(env) if isinstance(each, SafetyMonitor)), None)
        if watcher is None:
            raise TypeError(
                f"env must be a single monitored environment, got {env!s:.120}; "
                "write TubeOverlay(SafetyMonitor(env, system, spec))"
            )
        if env.render_mode != "rgb_array":
            raise ValueError(
                f'env must have render_mode="rgb_array", got {env.render_mode!r}; pass that to '
                "gym.make, and for a window wrap the overlay in gymnasium.wrappers.HumanRendering"
            )
        if to_pixels is not None and not callable(to_pixels):
            raise TypeError(f"to_pixels must be a function of states, got {to_pixels!r:.80}")
        RecordConstructorArgs.__init__(self, to_pixels=to_pixels, inset=inset)
        gym.Wrapper.__init__(self, env)
        self._project = find_projection(env.unwrapped, to_pixels)
        self._inset = self._read_inset(inset, watcher._system.state_dim)
        self._watcher = watcher
        self._draws_regions = (to_pixels or getattr(env.unwrapped, "to_pixels", None)) is not None

    def _read_inset(self, inset: Sequence[int] | None, dim: int) -> tuple[int, ...]:
        if inset is None:
            return () if self._project else (0, 1)[:dim]
        dims = tuple(as_count(item, "each of inset", 0) for item in np.ravel(inset).tolist())
        if len(dims) not in (1, 2) or max(dims) >= dim:
            raise ValueError(f"inset must list one or two coordinates below {dim}, got {inset!r}")
        return dims

    def render(self) -> Any:
        """Render the environment, and draw the look-ahead over it.

        Returns:
            The frame as an RGB array. It is left as it is while the state is not known.
        """
        frame, view = self.env.render(), self._watcher._view()
        if frame is None or view is None:
            return frame
        image = Image.fromarray(to_numpy(frame).astype(np.uint8)).convert("RGB")
        safety, (words, color) = view.report, _status(view.report, view.has_acted)
        unknown = np.full_like(safety["tube_mean"], np.inf)
        boxes = np.stack([safety.get("path_low", -unknown), safety.get("path_high", unknown)], 1)
        balls, angles = list(self._watcher.tube), self._watcher._system.angles
        scene = drawing.Scene(balls, boxes, view.spec, view.clock, angles, color)
        if self._project:
            drawing.draw_tube(image, scene, self._project)
        if self._project and self._draws_regions:
            drawing.draw_regions(image, scene, self._project)
        if self._inset:
            drawing.draw_inset(image, scene, self._inset)
        pen = ImageDraw.Draw(image)
        if safety.get("intervened"):
            pen.rectangle([0, 0, image.width - 1, image.height - 1], outline=ORANGE, width=BORDER)
        caption = f"{words}, risk {safety['risk']:.2g}" + " (estimated)" * bool(safety["estimated"])
        pen.text((20, 18), caption, fill=color, font_size=16, stroke_width=2, stroke_fill="white")
        return np.array(image)
