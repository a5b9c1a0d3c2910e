"""A certificate as text."""

from collections.abc import Sequence

import numpy as np

from wassprop_gym.certificates.certificate import Certificate, has_regions
from wassprop_gym.cli.terminal import say, say_table
from wassprop_gym.files.text import round_down, round_up
from wassprop_gym.methods.path.covers import WHOLE

_MOST_ROWS = 31


def _shown_steps(certificate: Certificate) -> list[int]:
    """Thin out a long table, but keep its ends and the step at which the proof fails."""
    steps = set(np.linspace(0, certificate.steps, _MOST_ROWS).round().astype(int).tolist())
    return sorted(steps | ({certificate.failure.step} if certificate.failure else set()))


def _interval(low: float, high: float) -> str:
    """Round outward, with enough digits to show the width of a narrow interval far from zero."""
    digits = 4
    if 0 < high - low < np.inf:
        digits = int(np.clip(3 + np.log10(max(-low, high) / (high - low)), 4, 15))
    return f"[{round_down(low, digits)}, {round_up(high, digits)}]"


def say_steps(certificate: Certificate, coordinates: Sequence[int], names: Sequence[str]) -> None:
    """Print the bounds step by step."""
    reach = bool(certificate.spec.reach)
    means = [f"mean of {names[index]}" for index in coordinates]
    rows = [["step", "radius", "risk so far", *["reached"] * reach, *means]]
    for step in _shown_steps(certificate):
        low, high = certificate.mean_low[step], certificate.mean_high[step]
        rows.append(
            [
                str(step),
                round_up(certificate.tube[step].radius),
                round_up(certificate.risks[step]),
                *[round_down(certificate.reach_probabilities[step])] * reach,
                *(_interval(low[index], high[index]) for index in coordinates),
            ]
        )
    say_table(rows)


def say_counterexample(
    certificate: Certificate, coordinates: Sequence[int], names: Sequence[str]
) -> None:
    """Print the run that fails, if there is one, up to the moment at which it does."""
    if (run := certificate.counterexample) is None:
        return
    moments = {float(k): run.states[k] for k in _shown_steps(certificate) if k < run.step}
    rows = [
        [f"{step:.6g}", *(f"{state[index]:.6g}" for index in coordinates)]
        for step, state in (moments | {run.step: run.state}).items()
    ]
    say()
    say("A run that fails:")
    say()
    say_table([["step", *(names[index] for index in coordinates)], *rows])


def say_verdict(certificate: Certificate) -> None:
    """Print what was proved, or why the proof falls short."""
    proved = {True: "proved", False: "not proved"}
    risk = f"at most {round_up(certificate.risk)}"
    if certificate.spec.reach:
        reach = f"at least {round_down(certificate.reach_probability)}"
        rows = [
            ("risk of a violation", risk),
            ("reach probability", f"{reach} (needed: {1 - certificate.max_risk:.12g})"),
            ("mean reaches a target safely", proved[certificate.mean_reached]),
        ]
    else:
        rows = [("risk of a violation", f"{risk} (allowed: {certificate.max_risk:.12g})")]
    rows.append(("mean is safe at every step", proved[certificate.mean_safe]))
    if escaped := certificate.tube[-1].escaped:
        rows.append(
            (
                "share of paths that radii and means omit",
                f"at most {round_up(escaped)} (this adds no risk)",
            )
        )
    if pieces := certificate.record.cuts.count(WHOLE):
        rows.append(("pieces of the box of starts", str(pieces)))
    if flow := certificate.system.flow:
        rows.append(("continuous time", f"dt = {flow.dt:g}, substeps = {flow.substeps}"))
    say_table([*rows, ("best bound", certificate.bound), ("verdict", certificate.verdict)])
    say()
    say("The specification holds." if certificate.holds else f"NOT PROVED: {certificate.reason}")
    if certificate.holds and not certificate.certified:
        say("That is until a target is reached. Safety after the arrival is NOT proved.")
    if not has_regions(certificate):
        say("It has no regions, so only the radii and the mean bounds say something.")
