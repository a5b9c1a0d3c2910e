"""`wassprop demo`: the same controllers with and without the shield."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wassprop_gym.cli.terminal import say, say_table

if TYPE_CHECKING:
    from wassprop_gym.envs.episodes import Comparison, Tally


def _row(label: str, result: "Tally", has_target: bool) -> list[str]:
    return [
        f"  {label}",
        f"{result.violations} of {result.episodes}",
        f"{result.arrivals} of {result.episodes}" if has_target else "-",
        f"{result.replaced:.0%}",
        f"{result.uncertified:.0%}",
        f"{result.promised} of {result.episodes}",
    ]


def _summarize(title: str, comparison: "Comparison") -> None:
    has_target = bool(comparison.shielded[0].spec.reach)
    unshielded, shielded = comparison.tallies()
    say(title)
    say_table(
        [
            ["", "violations", "arrivals", "replaced", "uncertified", "promised"],
            _row("monitor only", unshielded, has_target),
            _row("with the shield", shielded, has_target),
        ]
    )
    say()


def demo(
    plot: Annotated[Path, typer.Option(help="The picture to write, as .png or .svg.")] = Path(
        "wassprop-demo.png"
    ),
    episodes: Annotated[
        int, typer.Option(min=1, help="The episodes for each task, with the shield and without.")
    ] = 6,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the first episode.")] = 0,
) -> None:
    """Run reckless controllers with and without the shield.

    The tasks are a navigation task and a noisy Pendulum-v1, and also PointMaze if
    Gymnasium-Robotics is installed. The shield promises at most a 1% chance of a violation in each
    episode. The command prints a table for each task, and draws the episodes.

    Exit status: 0, or 2 for bad input.

    Example: wassprop demo --episodes 2 --plot demo.png
    """
    from wassprop_gym.envs.episodes import (
        EPISODE_RISK,
        compare_in_maze,
        compare_on_navigation,
        compare_on_pendulum,
    )
    from wassprop_gym.plots.canvas import picture_format, save_figure
    from wassprop_gym.plots.episodes import plot_episodes

    picture_format(plot)
    navigation = compare_on_navigation(episodes, seed)
    _summarize(
        "Navigation: straight at the target, with noise that leans toward obstacles", navigation
    )
    pendulum = compare_on_pendulum(episodes, seed)
    _summarize("Noisy Pendulum-v1: a mistuned controller must stay within 0.3 rad", pendulum)
    if maze := compare_in_maze(episodes, seed):
        _summarize("PointMaze_UMaze-v3, of Gymnasium-Robotics: straight at each new goal", maze)
    say("replaced:    steps at which the shield applied another action")
    say("uncertified: steps at which no safe way to come to rest was shown")
    say(f"promised:    episodes with episode_risk={EPISODE_RISK} in force throughout; it bounds")
    say("             the chance of a violation, for every policy and every noise in the ball")
    if not maze:
        say("With `pip install gymnasium-robotics`, the demo also shields its PointMaze.")
    save_figure(plot_episodes(navigation, pendulum, maze), plot)
    say()
    say(f"Wrote {plot}")
