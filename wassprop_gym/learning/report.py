"""What a fitted system says of itself."""

import textwrap
from dataclasses import dataclass

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.evaluation import Evaluation

_WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class FitReport:
    """How well a fitted system predicts episodes that it was not fitted to.

    This is `system.report` after `learn_system` or `fit_system`. Print it for a table and the claim
    in words. Each array has an entry for each coordinate. A *residual* is the next state less the
    model's prediction of it.

    Attributes:
        model: What was fitted, in words.
        transitions: The number of steps in the data.
        held_out_steps: The number of steps that were held out of the fit, to measure it.
        held_out_episodes: The number of episodes that those steps make up. A log of fewer than 30
            episodes is cut into about 100 stretches, and each counts as one.
        miss_rate: A bound on the chance that a fresh episode has a residual beyond the stated
            error.
        names: The names of the coordinates.
        low: The lower limits of the states that are covered.
        high: Their upper limits.
        rms: The root mean square of the held-out residuals.
        largest: The size of the largest held-out residual.
        usual_error: The median of the system's `error` on the held-out steps.
        largest_error: The largest value of that `error` on those steps.
        noise: The standard deviation of the noise.
        noise_reach: The size that the claim allows the noise.
        undetermined: The coordinates whose next value the state and the action do not determine.
        conditions: The conditions under which the claim holds, in words.
        warnings: What is wrong with the fit, such as why a coordinate is undetermined.
        findings: What else was found, such as a delay, an observer or a calibrated tube's backup.
        covers: The names of the simulator's wrappers, whose effects the fit includes.
        validation: An `Evaluation` of the finished shield on fresh episodes, or None if no shield
            was run. With a calibrated tube, the claim is its `risk_limit`.
        action_rounding: How far rounding may have moved each action in the log of `wassprop learn
            --log`. The fit includes the effect of that, so `replay` does not add it again.

    Notes:
        For a model with a bounded error, the claim is a conformal bound. With `m` held-out
        episodes, a fresh one has a residual beyond `error` with a chance of at most `1 / (m + 1)`.
        With noise, the residual is allowed `noise_reach` more, and the chance is `2 / (m + 1)`.
        This holds for episodes that are drawn as the held-out ones were, on the steps that the
        model expects to stay in the domain and in the specification that it was learned with. The
        chance is an average over data sets, and a monitor's `risk` does not include it.

        Another policy or a longer episode is outside that claim. The error is doubled as a margin
        for them, and the assumption test watches every step. After a residual that the system does
        not allow, nothing is certified.

        A hidden velocity, a contact, a noisy sensor, or noise whose size changes more than
        threefold with the state is never counted as noise. Unless `fit_system` can model the
        sensor, it becomes part of the bounded error. The shield then certifies little or is
        refused, and `undetermined` names the coordinates.

    Example:
        >>> import numpy as np, wassprop_gym as wp
        >>> x, u = np.random.default_rng(0).uniform(-1, 1, (2, 500, 1))
        >>> report = wp.fit_system(x, u, 0.9 * x + 0.1 * u).report
        >>> report.transitions, report.undetermined, report.miss_rate < 0.01
        (500, (), True)
    """

    model: str
    transitions: int
    held_out_steps: int
    held_out_episodes: int
    miss_rate: float
    names: tuple[str, ...]
    low: Array
    high: Array
    rms: Array
    largest: Array
    usual_error: Array
    largest_error: Array
    noise: Array
    noise_reach: Array
    undetermined: tuple[int, ...]
    conditions: tuple[str, ...]
    warnings: tuple[str, ...]
    findings: tuple[str, ...] = ()
    covers: tuple[str, ...] = ()
    validation: Evaluation | None = None
    action_rounding: tuple[float, ...] = ()

    @property
    def _is_calibrated(self) -> bool:
        return bool(self.findings and self.validation)

    @property
    def claim(self) -> str:
        """What may be expected of a fresh episode, in words."""
        if self._is_calibrated and (found := self.validation):
            return (
                "Under the shield, a fresh episode has a violation with a chance of at most "
                f"{found.risk_limit:.2%}, at 95% confidence: {found.violations:,} of "
                f"{found.episodes:,} had one. An episode_risk below that is not promised."
            )
        noisy = ", plus the noise's reach," * bool(self.noise_reach.any())
        return (
            f"In a fresh episode, some residual exceeds the stated error{noisy} with a chance of "
            f"at most {self.miss_rate:.2%}. This is a conformal bound from "
            f"{self.held_out_episodes:,} held-out episodes, and an average over such data sets."
        )

    def _table(self) -> list[str]:
        columns = {
            "covered from": self.low,
            "to": self.high,
            "residual rms": self.rms,
            "largest": self.largest,
        }
        legend = (
            "A residual is the next state less its prediction. The model allows for a part of it "
            "that may last, of at most the error"
        )
        if np.array_equal(self.usual_error, self.largest_error):
            columns["error"] = self.usual_error
        else:
            columns |= {"error usually": self.usual_error, "at most": self.largest_error}
        if self.noise.any():
            columns |= {"noise": self.noise, "reach": self.noise_reach}
            legend += ", and for noise of that deviation, which the claim allows up to its reach"
        cells = [["", *self.names]]
        cells += [[head, *(f"{value:.3g}" for value in row)] for head, row in columns.items()]
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        return [*("  ".join(row) for row in zip(*aligned, strict=True)), "", *_wrap(f"{legend}.")]

    def __str__(self) -> str:
        kind = "a calibrated tube" if self._is_calibrated else "a bounded error"
        head = (
            f"Fitted system: {self.model}, from {self.transitions:,} transitions, of which "
            f"{self.held_out_steps:,} were held out of the fit and are measured below. It is a "
            f"model with {kind}. Every bound that rests on it is an estimate."
        )
        lines = [*_wrap(head), "", *self._table(), ""]
        if self.findings:
            lines += [*_wrap(" ".join(self.findings)), ""]
        if self._is_calibrated:
            lines += ["Its shield, under policies that push at the hazards:"]
            lines += [*str(self.validation).splitlines(), ""]
        elif trial := self.validation:
            check = (
                f"As a sanity check, its shield ran for {trial.episodes:,} episode(s) under "
                f"policies that push at the hazards: {trial.violations:,} had a violation, "
                f"{trial.certified:.1%} of the steps were certified, and {trial.replaced:.1%} of "
                "the actions were replaced. The shield's promise rests on the claim below, and "
                "not on this short trial."
            )
            lines += [*_wrap(check), ""]
        lines += [*_wrap(self.claim), "Its conditions:"]
        for condition in self.conditions:
            lines += _wrap(f"- {condition}", "  ")
        for warning in self.warnings:
            lines += ["", *_wrap(f"Warning: {warning}")]
        return "\n".join("".join(filter(str.isprintable, line)) for line in lines)

    __repr__ = __str__


def _wrap(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent=indent)
