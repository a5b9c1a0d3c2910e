"""Draw the tube and the shield's interventions over an environment's frames."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from PIL import Image, ImageDraw

from wassprop_gym._checks import Array, as_count
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.wrappers.extent import likely_range
from wassprop_gym.wrappers.projections import Projection, find_projection

BLUE, ORANGE, RED = (0, 114, 178), (230, 159, 0), (200, 30, 30)
# Pillow overflows on coordinates that lie very far outside the frame.
_FAR = 1e4
_BORDER = 6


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


def _draw_tube(
    image: Image.Image, balls: Sequence[AmbiguityBall], project: Projection, color: tuple[int, ...]
) -> None:
    """Shade the likely ranges of successive balls, joined up, and draw the path of their means."""
    from scipy.spatial import ConvexHull

    mask, means, outlines = Image.new("L", image.size), [], []
    for step, ball in enumerate(balls):
        ahead, (low, high) = step / max(len(balls) - 1, 1), likely_range(ball)
        if not np.isfinite([low, high]).all():
            break
        means.append(project(ball.center.mean[None], ahead))
        outlines.append(np.reshape(_flat(project(_box_points(low, high), ahead)), (-1, 2)))
        points = np.vstack(outlines[-2:])
        hull = points[ConvexHull(points - points[0], qhull_options="QJ1e-3 Pp").vertices]
        ImageDraw.Draw(mask).polygon(_flat(hull), fill=90)
    image.paste(color, mask=mask)
    if means:
        ImageDraw.Draw(image).line(_flat(np.vstack(means)), fill=color, width=2)


def _draw_inset(
    image: Image.Image,
    balls: Sequence[AmbiguityBall],
    dims: tuple[int, ...],
    color: tuple[int, ...],
) -> None:
    """Plot two coordinates, or one against time, in the top right corner, scaled to fit."""
    side = max(min(image.size) // 3, 1)
    ranges = np.array([likely_range(ball) for ball in balls])[:, :, dims]
    finite = ranges[np.isfinite(ranges).all(axis=(1, 2))]
    if not len(finite):
        return
    low, high = finite.min(axis=(0, 1)), finite.max(axis=(0, 1))

    def project(states: Array, ahead: float) -> Array:
        across = (states[:, dims] - low) / np.maximum(high - low, 1e-300)
        columns = across[:, 0] if len(dims) == 2 else np.full(len(states), ahead)
        return side * np.column_stack([0.1 + 0.8 * columns, 0.9 - 0.7 * across[:, -1]])

    inset = Image.new("RGB", (side, side), "white")
    _draw_tube(inset, balls, project, color)
    pen = ImageDraw.Draw(inset)
    pen.rectangle([0, 0, side - 1, side - 1], outline="grey")
    labels = [f"x[{d}] {a:.3g} to {b:.3g}" for d, a, b in zip(dims, low, high, strict=True)]
    pen.text((3, 1), "\n".join(labels), fill="black", spacing=0)
    image.paste(inset, (image.width - side - _BORDER, _BORDER))


def _status(safety: dict[str, Any]) -> tuple[str, tuple[int, ...]]:
    """Return what to say about the last step, and in which colour."""
    if safety["violated"]:
        return "violation", RED
    if not safety["assumptions_hold"]:
        return "the data contradict the model", RED
    if not safety.get("action_certified", safety["certified"]):
        return "not certified", RED
    return ("shield intervened", ORANGE) if safety.get("intervened") else ("certified", BLUE)


class TubeOverlay(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Draw the tube of a `SafetyMonitor` or `SafetyShield` over each `rgb_array` frame.

    The line is the predicted mean. The band holds each coordinate, at each step, with probability
    0.99 under every law in the ball. It is blue while all is certified, orange after an
    intervention, and red otherwise. An intervention also puts an orange border around the frame.

    `to_pixels` maps states `(N, n)` to columns and rows `(N, 2)`. The default is the environment's
    method of that name, which the `wassprop/` environments have, or a ready map for Pendulum,
    CartPole and MountainCarContinuous. Other environments get an inset of the first two
    coordinates; `inset` asks for one, of the one or two coordinates that it lists.
    There is no vector version: wrap the single environments.

    >>> from wassprop_gym import envs
    >>> env = TubeOverlay(envs.shield(gym.make("wassprop/Navigation-v0", render_mode="rgb_array")))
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
        if not isinstance(env, gym.Env) or not env.has_wrapper_attr("monitor"):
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
        self._inset = self._read_inset(inset, env.get_wrapper_attr("monitor").system.state_dim)
        self._safety: dict[str, Any] | None = None

    def _read_inset(self, inset: Sequence[int] | None, dim: int) -> tuple[int, ...]:
        if inset is None:
            return () if self._project else (0, 1)[:dim]
        dims = tuple(as_count(item, "each of inset", 0) for item in np.ravel(inset).tolist())
        if len(dims) not in (1, 2) or max(dims) >= dim:
            raise ValueError(f"inset must list one or two coordinates below {dim}, got {inset!r}")
        return dims

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        # No action has been judged yet, so the first frame shows the monitor's verdict.
        self._safety = {**info["safety"], "action_certified": info["safety"]["certified"]}
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        result = self.env.step(action)
        self._safety = result[4]["safety"]
        return result

    def render(self) -> Any:
        frame = self.env.render()
        if frame is None or self._safety is None:
            return frame
        image = Image.fromarray(np.asarray(frame, dtype=np.uint8)).convert("RGB")
        balls, (words, color) = list(self.get_wrapper_attr("tube")), _status(self._safety)
        if self._project:
            _draw_tube(image, balls, self._project, color)
        if self._inset:
            _draw_inset(image, balls, self._inset, color)
        pen = ImageDraw.Draw(image)
        if self._safety.get("intervened"):
            pen.rectangle([0, 0, image.width - 1, image.height - 1], outline=ORANGE, width=_BORDER)
        caption = f"{words}, risk {self._safety['risk']:.2g}"
        pen.text((20, 18), caption, fill=color, font_size=16, stroke_width=2, stroke_fill="white")
        return np.array(image)
