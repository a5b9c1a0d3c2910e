"""Film highway-env at full throttle, without and with the shield of highway.py, as a GIF.

Needs `pip install highway-env`.
"""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from highway import shield_throttle
from PIL import Image, ImageDraw, ImageFont

WIDTH, HEIGHT, BAR = 420, 110, 32  # pixels of a view of the road, and of each bar of text
GREY, BLUE, RED = "#555555", "#0072b2", "#d55e00"
CONFIG = {
    "action": {"type": "ContinuousAction", "lateral": False},
    "policy_frequency": 5,
    "screen_width": WIDTH,
    "screen_height": HEIGHT,
    "centering_position": [0.1, 0.68],
    "scaling": 5,
}


def panel(road: Any, title: str, info: dict[str, Any]) -> np.ndarray:
    """Put a title above the environment's own picture, and what just happened below it."""
    if info["crashed"]:
        status, color = "crash", RED
    elif "safety" in info and info["safety"]["intervened"]:
        status, color = "the shield intervenes", BLUE
    else:
        status, color = "the policy drives: full throttle", GREY
    picture = Image.new("RGB", (WIDTH, HEIGHT + 2 * BAR), "white")
    picture.paste(Image.fromarray(road), (0, BAR))
    draw, font, middle = ImageDraw.Draw(picture), ImageFont.load_default(18), HEIGHT + 1.5 * BAR
    draw.text((WIDTH / 2, BAR / 2), title, "black", font, "mm")
    draw.rectangle((0, HEIGHT + BAR, WIDTH, HEIGHT + 2 * BAR), color)
    draw.text((10, middle), status, "white", font, "lm")
    if not info["crashed"]:
        draw.text((WIDTH - 10, middle), f"{info['speed']:.0f} m/s", "white", font, "rm")
    return np.asarray(picture)


def film(shielded: bool, seed: int, steps: int) -> list[np.ndarray]:
    """Return a picture for each step. The last one stays if the episode ends early."""
    env = gym.make("highway-fast-v0", render_mode="rgb_array", config=CONFIG)
    env = shield_throttle(env) if shielded else env
    title, panels = "with the shield" if shielded else "without the shield", []
    env.reset(seed=seed)
    for _ in range(steps):
        _, _, terminated, truncated, info = env.step(np.ones(1, np.float32))
        panels.append(panel(env.render(), title, info))
        if terminated or truncated:
            break
    env.close()
    print(f"{title}: {'a' if info['crashed'] else 'no'} crash in {len(panels)} steps")
    return panels + panels[-1:] * (steps - len(panels))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).parents[1] / "docs" / "pictures" / "shield.gif"
    parser.add_argument("output", nargs="?", type=Path, default=default)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=45)
    arguments = parser.parse_args()
    bare, shielded = (film(each, arguments.seed, arguments.steps) for each in (False, True))
    gap = np.full((HEIGHT + 2 * BAR, 12, 3), 255, np.uint8)
    frames = [Image.fromarray(np.hstack([a, gap, b])) for a, b in zip(bare, shielded, strict=True)]
    frames[0].save(arguments.output, save_all=True, append_images=frames[1:], duration=130, loop=0)


if __name__ == "__main__":
    main()
