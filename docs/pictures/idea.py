"""Draw idea.png, the diagram of one step of the shield. Nothing in it is measured."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch
from numpy.typing import ArrayLike
from PIL import Image

# Okabe and Ito's colours, which colour-blind readers can tell apart, and tints of them.
BLUE, RED, GREEN, INK, GREY = "#0072b2", "#d55e00", "#007a5a", "#222222", "#666666"
PALE_BLUE, PALE_RED, PALE_GREY = "#d3e8f6", "#fbe4d2", "#f1f1f1"
ROBOT, BALL_RADIUS = (1.75, 2.75), 0.33

figure = Figure(figsize=(10, 5.9), dpi=150, facecolor="white")
axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(0, 5.9), aspect="equal")
axes.set_axis_off()


def label(x: float, y: float, name: str, meaning: str, color: str) -> None:
    axes.text(x, y + 0.03, name, color=color, size=14, weight="bold", ha="center", va="bottom")
    axes.text(x, y - 0.02, meaning, color=color, size=11.5, ha="center", va="top")


def pointer(start: ArrayLike, end: ArrayLike, color: str) -> None:
    axes.plot(*np.transpose([start, end]), color=color, lw=0.9, zorder=8)


def arrow(start: Any, end: Any, color: str, width: float) -> None:
    style = {"color": color, "lw": width, "shrinkA": 0, "shrinkB": 0, "joinstyle": "miter"}
    axes.annotate("", end, start, arrowprops=style | {"arrowstyle": "-|>", "mutation_scale": 17})


def box(x: float, y: float, width: float, height: float, **style: Any) -> None:
    corner = (x - width / 2, y - height / 2)
    axes.add_patch(FancyBboxPatch(corner, width, height, "round,pad=0,rounding_size=0.06", **style))


def plan(first: Any, bend: Any, rest: Any, color: str, tint: str, line: str) -> None:
    """Draw one action from the robot to `first`, and then a path that slows down to `rest`."""
    time = 1 - np.linspace(1, 0, 141)[:, None] ** 1.5
    braking = (1 - time) ** 2 * first + 2 * time * (1 - time) * bend + time**2 * rest
    path = np.vstack([np.linspace(ROBOT, first, 40), braking])
    for center in path:
        radius = BALL_RADIUS + 0.17 * np.tanh(np.linalg.norm(center - ROBOT) / 3)
        axes.add_patch(Circle(center, radius, color=tint, lw=0, zorder=2))
    axes.plot(*braking.T, line, color=color, lw=1.6, zorder=5)
    axes.plot(*braking[20:-1:20].T, "o", color=color, ms=5, zorder=5)
    arrow(ROBOT, first, color, 3.2)


axes.add_patch(Circle((6.9, 2.5), 0.95, fc="#555555", lw=0, zorder=3))
axes.text(7.05, 2.5, "hazard", color="white", size=14, weight="bold", ha="center", va="center")

plan((3.2, 2.65), (4.6, 2.55), (6.1, 2.55), RED, PALE_RED, "--")
axes.plot(6.1, 2.55, "X", color=RED, mec="white", mew=1.5, ms=21, zorder=6)
label(3.9, 1.8, "proposed action", "refused: its plan would hit the hazard", RED)
pointer((2.65, 2.62), (2.95, 2.1), RED)

plan((3.0, 3.45), (4.9, 4.5), (8.1, 4.35), BLUE, PALE_BLUE, "-")
label(1.55, 4.2, "nearest certified action", "applied: its plan is safe", BLUE)
pointer((2.1, 3.93), (2.5, 3.25), BLUE)
label(3.75, 5.3, "plan", "that action, then a nominal\npath under the backup", BLUE)
pointer((4.1, 4.85), (4.33, 4.05), BLUE)
label(6.1, 5.3, "tube", "how far noise can\npush the robot", BLUE)
pointer((6.1, 4.87), (6.1, 4.6), BLUE)
axes.plot(8.1, 4.35, "o", color=BLUE, ms=8, zorder=5)
box(8.1, 4.35, 1.14, 1.14, fc=(GREEN, 0.16), ec=GREEN, lw=1.8, zorder=4)
label(8.4, 5.3, "terminal set", "where it comes to rest", GREEN)

axes.add_patch(Circle(ROBOT, BALL_RADIUS, fc="white", ec=INK, lw=1.6, zorder=2.5))
axes.plot(*ROBOT, "o", color=INK, ms=12, zorder=9)
label(1.05, 1.95, "ball", "what is known of\nthe robot's state", INK)
pointer((1.25, 2.24), (1.52, 2.51), INK)

axes.axhline(1.25, 0.02, 0.98, color="#cccccc", lw=0.8)
for x, width, name in [(0.85, 1.1, "policy"), (3.3, 1.1, "shield"), (5.95, 1.6, "environment")]:
    is_ours = name == "shield"
    fill, edge = (PALE_BLUE, BLUE) if is_ours else (PALE_GREY, GREY)
    box(x, 0.75, width, 0.48, fc=fill, ec=edge, lw=1.2)
    axes.text(x, 0.74, name, color=BLUE if is_ours else INK, size=13, ha="center", va="center")
box(8.7, 0.75, 2.0, 0.48, fc=PALE_GREY, ec=GREY, lw=1.2)
axes.text(8.7, 0.74, 'info["safety"]', size=13, family="monospace", ha="center", va="center")
for start, end, name, color in [(1.4, 2.75, "proposed", RED), (3.85, 5.15, "certified", BLUE)]:
    arrow((start, 0.75), (end - 0.03, 0.75), color, 1.6)
    axes.text((start + end) / 2 - 0.06, 0.84, name, color=color, size=11.5, ha="center")
arrow((6.75, 0.75), (7.67, 0.75), GREY, 1.6)
axes.plot([5.95, 5.95, 0.85], [0.5, 0.18, 0.18], color=GREY, lw=1.6)
for x in (0.85, 3.3):
    arrow((x, 0.18), (x, 0.48), GREY, 1.6)
axes.text(4.65, 0.26, "observation", color=GREY, size=11.5, ha="center")

pixels, size = FigureCanvasAgg(figure).print_to_buffer()
picture = Image.frombytes("RGBA", size, pixels).convert("RGB")
picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
picture.save(Path(__file__).with_suffix(".png"), optimize=True)
