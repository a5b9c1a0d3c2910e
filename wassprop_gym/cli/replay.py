"""`wassprop replay`: run the monitor over a recorded log."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from wassprop_gym.cli import log_options
from wassprop_gym.cli.options import AllowPython, MaxRisk, ScenarioArgument, check_outputs
from wassprop_gym.cli.terminal import progress_bar, round_up, say, say_table

if TYPE_CHECKING:
    from wassprop_gym.files.scenario import Scenario
    from wassprop_gym.logs.log import Log
    from wassprop_gym.regions import Box
    from wassprop_gym.runtime.playback import Playback
    from wassprop_gym.workflows.replay_report import Summary


@log_options.with_log_options
def replay(
    scenario: ScenarioArgument,
    log: log_options.LogArgument,
    output: Annotated[
        Path | None,
        typer.Option(help="The CSV file with the bounds for each row. By default, LOG-bounds.csv."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="The timeline, as .png or .svg. By default, LOG-timeline.png."),
    ] = None,
    horizon: Annotated[
        str | None,
        typer.Option(
            metavar="N|auto",
            help="Replace the scenario's number of steps to look ahead. With auto, look ahead "
            "until the system is at rest, under the policy or a derived backup.",
        ),
    ] = None,
    max_risk: MaxRisk = None,
    false_alarm: Annotated[
        float,
        typer.Option(
            help="The chance that the assumption test raises its alarm although the model is true. "
            "0 turns the test off."
        ),
    ] = 0.001,
    allow_python: AllowPython = False,
    *,
    reading: log_options.LogOptions,
) -> None:
    """Run the monitor over a log.

    The command writes the bounds for each row, prints a summary and draws a timeline. It also
    prints what it inferred about the log's layout, and the options from `--states` on override
    that.

    The monitor looks ahead under the scenario's backup or `[policy]`, or else with the last action
    held. A log that was recorded under a shield can therefore have rows that are not certified.

    Exit status: 0 if every row is certified, none is a violation and the assumption test raises no
    alarm, 1 if not, 2 for bad input. The rows of a gap are left out, unless the monitor cannot
    start again after it.

    Example: wassprop replay navigation run.csv
    """
    from wassprop_gym.files.atomic import open_atomic
    from wassprop_gym.files.scenario import ESTIMATE_NOTE, load_scenario
    from wassprop_gym.plots.canvas import save_figure
    from wassprop_gym.plots.timeline import Timeline
    from wassprop_gym.workflows.replay import replay_log, violations_between_steps
    from wassprop_gym.workflows.replay_report import BoundsWriter, Summary

    loaded = load_scenario(scenario, allow_python=allow_python)
    output = output or Path(f"{log[0].absolute().stem}-bounds.csv")
    plot = plot or Path(f"{log[0].absolute().stem}-timeline.png")
    check_outputs(scenario, output, plot)
    log_options.protect_log(log, output, plot)
    opened, loaded = reading.open_for(log, loaded)
    steps = loaded.horizon if horizon is None else _as_horizon(horizon)
    max_risk = loaded.max_risk if max_risk is None else max_risk
    monitor = _monitor(loaded, opened, steps, max_risk, false_alarm)

    summary, timeline = Summary(opened), Timeline(opened.rows, loaded.system.state_dim)
    with open_atomic(output) as stream, progress_bar("replay") as report, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the summary tells of an alarm
        writer = BoundsWriter(stream, opened, loaded.state_names, loaded.system.estimated)
        for block in replay_log(opened, monitor):
            writer.write(block)
            summary.add(block)
            timeline.label(opened.times(block.rows.clock[timeline.ticks_ahead(len(block.gap))]))
            timeline.add(
                block.bounds, block.rows.starts, block.missed, block.uncovered | block.edge
            )
            report(summary.rows, opened.rows)
    for row, time in violations_between_steps(opened, monitor, loaded.spec):
        summary.add_violation(row, time)

    verdict = f"{loaded.name}: {_verdict(opened, summary)}"
    caveats = [ESTIMATE_NOTE] * loaded.system.estimated
    figure = timeline.plot([verdict, *caveats], loaded.state_names, max_risk, loaded.spec.stay_in)
    save_figure(figure, plot)
    say(f"{verdict} (max_risk {max_risk:g}, {_look_ahead(loaded, steps)})")
    _say_summary(opened, summary, tested=false_alarm > 0)
    for event, why in summary.explanations.items():
        say(f"Why {summary.first[event]} is not certified: {_with_names(why, loaded)}")
    if (alarm := monitor.alarm(0)) is not None:
        finding, refits, _ = _with_names(alarm, loaded).partition(" If both are sound")
        mend = " If both are sound, correct the dynamics, or fit them or the noise again."
        say(f"warning: {finding.rstrip('.')}.{mend * bool(refits)} No later row is certified.")
    for note in caveats:
        say(note)
    for note in [*opened.notes, f"Wrote {output} and {plot}"]:
        say(note, err=True)
    raise typer.Exit(0 if summary.holds else 1)


def _with_names(text: str, scenario: "Scenario") -> str:
    """Put the scenario's names in place of a monitor's `x[0]`, `y[0]` and `u[0]`."""
    readings = scenario.reading_names
    lists = {"x": scenario.state_names, "y": readings, "u": scenario.action_names}
    names = {f"{key}[{i}]": name for key in lists for i, name in enumerate(lists[key])}

    def named(found: re.Match[str]) -> str:
        if found["vector"] and len(found["vector"].split()) == len(readings):
            return f"{found[0]} in ({', '.join(readings)})"
        return names.get(found[0], found[0])

    return re.sub(r"\b[xyu]\[\d+\]|(?:direction|last was) \[(?P<vector>[^]]*)\]", named, text)


def _verdict(log: "Log", summary: "Summary") -> str:
    """Name every reason for the status, with the rows that it concerns."""
    counts = summary.counts

    def rows(event: str) -> str:
        return f"{counts[event]:,} of {summary.rows:,} row(s)"

    if summary.holds:
        skipped = [f"{log.gaps:,} gap(s) in it"] * bool(log.gaps)
        if counts["unknown"]:
            skipped.append(f"{rows('unknown')} in which the state was not known")
        return "holds on this log" + f"; not checked: {', and '.join(skipped)}" * bool(skipped)
    reasons = {
        f"{counts['violated']:,} row(s) violate the specification": counts["violated"],
        "the data contradict the model": counts["alarm"],
        f"{rows('abandoned')} were not checked, as the hidden state is unknown after a gap (give "
        "the scenario a [domain] with finite limits, from which the estimate can start again)": (
            counts["abandoned"]
        ),
        f"{rows('uncertified')} could not be certified": counts["uncertified"]
        and not summary.fails,
        f"{rows('uncovered')} lie outside the fit's data": counts["uncovered"]
        and not summary.fails,
        f"{rows('edge')} are too near the edge of the fit's data": counts["edge"]
        and not summary.fails,
    }
    found = "; ".join(reason for reason, applies in reasons.items() if applies)
    verdict = "does not hold" if summary.fails else "is not proved"
    return f"{verdict} on this log: {found or 'no row could be checked'}"


def _as_horizon(text: str) -> int | str:
    try:
        return "auto" if text.strip().lower() == "auto" else int(text)
    except ValueError:
        raise ValueError(f"--horizon must be a number of steps, or auto, got {text!r}") from None


def _look_ahead(scenario: "Scenario", horizon: int | str) -> str:
    ahead = "looking ahead to rest" if horizon == "auto" else f"{horizon} step(s) ahead"
    control = " with the last action held" if scenario.policy is None else " under the policy"
    if scenario.policy is not None and scenario.system.sensor:
        control = " with the policy's actions along the estimate as a fixed plan"
    if scenario.backup or (horizon == "auto" and scenario.policy is None):
        control = " under a derived backup"
    return ahead + control * bool(scenario.system.action_dim)


def _monitor(
    scenario: "Scenario", log: "Log", horizon: int | str, max_risk: float, false_alarm: float
) -> "Playback":
    """Build the scenario's monitor. The rounding of the log's actions counts as model error."""

    from wassprop_gym._base.checks import as_count
    from wassprop_gym.distributions import around_zero
    from wassprop_gym.files import limits
    from wassprop_gym.files.problem import DEFAULTS, Problem, check_size
    from wassprop_gym.logs.transitions import with_action_rounding
    from wassprop_gym.runtime.configuration import configure
    from wassprop_gym.runtime.playback import Playback
    from wassprop_gym.workflows.replay_starts import restart_box

    system = scenario.monitored_system()
    components = scenario.components or DEFAULTS["components"]  # a monitor always merges
    if isinstance(horizon, int):
        limits.HORIZON.check(as_count(horizon, "horizon"))
        check_size(
            Problem.of(
                system, around_zero(system.state_dim), scenario.spec, horizon, components=components
            )
        )
    options: dict[str, Any] = {"horizon": horizon, "max_risk": max_risk, "false_alarm": false_alarm}
    options["initial"] = system.sensor and (
        restart_box(system, scenario.spec, log) or scenario.initial
    )
    if limits_of_log := _logged_actions(scenario, log, horizon):
        options["actions"] = limits_of_log
    options = scenario.monitor_options(**options)
    return Playback(
        configure(with_action_rounding(system, log), scenario.spec, shielded=False, **options)
    )


def _logged_actions(scenario: "Scenario", log: "Log", horizon: int | str) -> "Box | None":
    """Return the range of the log's actions, if limits are needed and the scenario has none.

    That range holds every action of a look-ahead that holds a logged one. It would clip those of
    a policy or a backup, so these need the real limits.
    """
    from wassprop_gym.regions import Box

    given = scenario.action_values, scenario.action_limits, scenario.policy, scenario.backup
    if any(each is not None for each in given) or horizon == "auto":
        return None
    low, high = log.ranges[1]
    return Box(low, high) if (low <= high).all() and scenario.needs_action_limits() else None


def _say_summary(log: "Log", summary: "Summary", tested: bool) -> None:
    def found(event: str) -> str:
        count, first = summary.counts[event], summary.first.get(event)
        return f"{count:,}" + (f", first at {first}" if first else "")

    alarm = summary.first.get("alarm")
    assumptions = "not contradicted" if tested else "not tested"
    causes = {
        "unknown": "not checked",
        "uncovered": "not covered: outside the data",
        "edge": "not covered: at the data's edge",
        "uncertified": "too risky, or after the alarm" if alarm else "too risky",
    }
    parts = [(f"- {name}", found(event)) for event, name in causes.items() if summary.counts[event]]
    say_table(
        [
            ("rows", f"{summary.rows:,} in {log.episodes:,} episode(s)"),
            ("missed measurements", found("missed")),
            *[("gaps", f"{log.gaps:,}")] * bool(log.gaps),
            ("not certified", found("unproved")),
            *parts * (summary.counts["unproved"] > summary.counts["uncertified"]),
            ("violations", found("violated")),
            (
                "largest risk",
                f"{round_up(summary.risk)} at {summary.riskiest}"
                if summary.riskiest
                else "no row has a bound",
            ),
            ("assumptions", f"contradicted at {alarm}" if alarm else assumptions),
        ]
    )
