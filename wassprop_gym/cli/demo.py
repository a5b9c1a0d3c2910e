"""`wassprop demo`: the same controllers with and without the shield."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wassprop_gym.cli.terminal import round_up, say, say_table

if TYPE_CHECKING:
    from wassprop_gym.envs.episodes import Comparison, Tally


def _row(label: str, result: "Tally", has_target: bool) -> list[str]:
    return [
        f"  {label}",
        f"{result.violations} of {result.episodes}",
        f"{result.arrivals} of {result.episodes}" if has_target else "-",
        f"{result.replaced:.0%}",
        f"{result.uncertified:.0%}",
        round_up(result.claimed_risk, 2),
    ]


def _summarize(title: str, comparison: "Comparison") -> None:
    has_target, (unshielded, shielded) = bool(comparison.spec.reach), comparison.tallies()
    say(title)
    say_table(
        [
            ["", "violations", "arrivals", "replaced", "uncertified", "risk spent"],
            _row("monitor only", unshielded, has_target),
            _row("with the shield", shielded, has_target),
        ]
    )
    say()


def demo(
    plot: Annotated[Path, typer.Option(help="The picture to write, PNG or SVG.")] = Path(
        "wassprop-demo.png"
    ),
    episodes: Annotated[int, typer.Option(min=1, help="Episodes for each row.")] = 6,
    seed: Annotated[int, typer.Option(min=0, help="The seed of the first episode.")] = 0,
) -> None:
    """Run two reckless controllers with and without the shield, and draw what happens."""
    from wassprop_gym.envs.episodes import compare_on_navigation, compare_on_pendulum
    from wassprop_gym.plots.canvas import picture_format, save_figure
    from wassprop_gym.plots.episodes import plot_episodes

    picture_format(plot)
    navigation = compare_on_navigation(episodes, seed)
    _summarize(
        "Navigation: straight at the target, with noise that leans toward obstacles", navigation
    )
    pendulum = compare_on_pendulum(episodes, seed)
    _summarize("Noisy Pendulum-v1: a mistuned controller must stay within 0.3 rad", pendulum)
    say("replaced:    steps at which the shield applied another action")
    say("uncertified: steps at which the risk of the next 10 could not be bounded by 0.01")
    say("risk spent:  the mean sum of each step's risk; in expectation it bounds the")
    say("             chance of a violation, for every noise law in the declared ball")
    save_figure(plot_episodes(navigation, pendulum), plot)
    say()
    say(f"Wrote {plot}")
