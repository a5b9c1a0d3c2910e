"""`wassprop replay`: run the monitor over a recorded log."""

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
    alarm, 1 if not, 2 for bad input.

    Example: wassprop replay navigation run.csv
    """
    from wassprop_gym.files.atomic import open_atomic
    from wassprop_gym.files.scenario import ESTIMATE_NOTE, load_scenario
    from wassprop_gym.plots.canvas import save_figure
    from wassprop_gym.plots.timeline import Timeline
    from wassprop_gym.workflows.replay import replay_log, violations_between_steps
    from wassprop_gym.workflows.replay_report import BoundsWriter, Summary
    from wassprop_gym.workflows.replay_starts import resumes

    loaded = load_scenario(scenario, allow_python=allow_python)
    output = output or Path(f"{log[0].absolute().stem}-bounds.csv")
    plot = plot or Path(f"{log[0].absolute().stem}-timeline.png")
    check_outputs(scenario, output, plot)
    log_options.protect_log(log, output, plot)
    opened, loaded = reading.open_for(log, loaded)
    steps = loaded.horizon if horizon is None else _as_horizon(horizon)
    max_risk = loaded.max_risk if max_risk is None else max_risk
    monitor = _monitor(loaded, opened, steps, max_risk, false_alarm)

    summary, timeline = Summary(), Timeline(opened.rows, loaded.system.state_dim)
    with open_atomic(output) as stream, progress_bar("replay") as report, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the summary tells of an alarm
        writer = BoundsWriter(stream, loaded.state_names, loaded.system.estimated)
        for block in replay_log(opened, monitor):
            writer.write(block)
            summary.add(block)
            timeline.add(block.bounds, block.rows.starts, block.missed)
            report(summary.rows, opened.rows)
    for row in violations_between_steps(opened, monitor, loaded.spec):
        summary.add_violation(row)

    verdict = f"{loaded.name}: {_verdict(opened, summary)}"
    caveats = [ESTIMATE_NOTE] * loaded.system.estimated
    save_figure(timeline.plot([verdict, *caveats], loaded.state_names, max_risk), plot)
    say(f"{verdict} (max_risk {max_risk:g}, {_look_ahead(loaded, steps)})")
    _say_summary(opened, summary, tested=false_alarm > 0)
    if (alarm := monitor.alarm(0)) is not None:
        finding = alarm.partition(" Nothing is certified")[0]
        say(f"warning: {finding} No later row is certified.")
        say("Correct the dynamics, or fit the noise again with `wassprop fit-noise`.")
    if opened.gaps and not resumes(monitor):
        say(
            "After a gap the hidden state is unknown, so the rest of its episode is not covered. "
            "A [domain] with finite limits would let the estimate start again."
        )
    for note in caveats:
        say(note)
    for note in [*opened.notes, f"Wrote {output} and {plot}"]:
        say(note, err=True)
    raise typer.Exit(0 if summary.holds else 1)


def _verdict(log: "Log", summary: "Summary") -> str:
    if summary.holds and (count := summary.counts["unknown"]) and not log.gaps:
        return f"holds on this log, but for {count:,} row(s) in which the state was not yet known"
    if summary.holds:
        return "holds on this log" + f", whose {log.gaps:,} gap(s) are not covered" * bool(log.gaps)
    if summary.counts["uncovered"] and not summary.fails:
        count = summary.counts["uncovered"]
        return f"is not proved on this log: {count:,} row(s) are not covered by the fit's data"
    return "does not hold on this log"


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


def _of_states(scenario: "Scenario") -> Any:
    """Return a policy of the sensor's reading as a function of the state."""
    from wassprop_gym.dynamics.graph.nodes import Graph
    from wassprop_gym.dynamics.tracing.replay import replay as evaluate
    from wassprop_gym.dynamics.tracing.tape import Tape

    policy, sensor = scenario.policy, scenario.system.sensor
    if policy is None or sensor is None:
        return policy
    tape = Tape(scenario.system.state_dim, 0)
    graph = policy if isinstance(policy, Graph) else policy.graph
    return tape.finish(evaluate(graph, evaluate(sensor.graph, tape.inputs)))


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
    from wassprop_gym.workflows.replay_starts import start_of

    system = scenario.system
    components = scenario.components or DEFAULTS["components"]  # a monitor always merges
    if isinstance(horizon, int):
        limits.HORIZON.check(as_count(horizon, "horizon"))
        check_size(
            Problem.of(
                system, around_zero(system.state_dim), scenario.spec, horizon, components=components
            )
        )
    system = with_action_rounding(system, log)
    actions = scenario.action_values or scenario.action_limits
    if actions is None and system.action_dim:
        try:
            system.gains()
        except ValueError as unbounded:
            raise ValueError(
                f"{unbounded}. In a scenario, the actions' limits are action_low and action_high "
                "under [monitor], and the domain is [domain]"
            ) from None
    configuration = configure(
        system,
        scenario.spec,
        shielded=False,
        backup=scenario.backup or (_of_states(scenario) if system.sensor else None),
        actions=actions,
        initial=start_of(system, scenario.initial, bool(log.gaps)),
        policy=None if system.sensor else scenario.policy,
        horizon=horizon,
        max_risk=max_risk,
        false_alarm=false_alarm,
        components=components,
    )
    return Playback(configuration)


def _say_summary(log: "Log", summary: "Summary", tested: bool) -> None:
    def found(event: str) -> str:
        count, first = summary.counts[event], summary.first.get(event)
        return f"{count:,}" + (f", first at {first}" if first else "")

    alarm = summary.first.get("alarm")
    assumptions = "not contradicted" if tested else "not tested"
    say_table(
        [
            ("rows", f"{summary.rows:,} in {log.episodes:,} episode(s)"),
            ("missed measurements", found("missed")),
            *[("gaps", f"{log.gaps:,}")] * bool(log.gaps),
            *[("not covered", found("uncovered"))] * bool(summary.counts["uncovered"]),
            ("not certified", found("uncertified")),
            ("violations", found("violated")),
            (
                "largest risk",
                f"{round_up(summary.risk)} at {summary.riskiest}"
                if summary.riskiest
                else "no row has a bound",
            ),
            ("most risk spent in an episode", round_up(summary.risk_spent)),
            ("assumptions", f"contradicted at {alarm}" if alarm else assumptions),
        ]
    )
