"""What a fitted system says of itself."""

import textwrap
from dataclasses import dataclass

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.evaluation import Evaluation

_WIDTH = 100


@dataclass(frozen=True, eq=False, repr=False)
class FitReport:
    """How well a fitted system predicts episodes that it was not fitted to.

    Each array has an entry for each coordinate. `low` and `high` are the states covered. `rms` and
    `largest` measure the held-out residuals, and `usual_error` and `largest_error` the stated
    `error` on the same steps. `noise` is the deviation of the random part, and `noise_reach` the
    size that the claim allows it. A fresh episode breaks the claim with a chance of at most
    `miss_rate`. `undetermined` lists the coordinates that the state and action do not determine.

    `validation` is how the finished shield did on fresh episodes, if it was run. A system with a
    calibrated tube has `findings`, which describe that tube, and its claim is the validation's.
    `covers` names the simulator's wrappers, whose effects the fit holds.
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

    @property
    def claim(self) -> str:
        """What may be expected of a fresh episode."""
        if self.findings and (found := self.validation):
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
            "error usually": self.usual_error,
            "at most": self.largest_error,
        }
        if self.noise.any():
            columns |= {"noise": self.noise, "reach": self.noise_reach}
        cells = [["", *self.names]]
        cells += [[head, *(f"{value:.3g}" for value in row)] for head, row in columns.items()]
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        return ["  ".join(row) for row in zip(*aligned, strict=True)]

    def __str__(self) -> str:
        head = (
            f"Fitted system: {self.model}, from {self.transitions:,} transitions, of which "
            f"{self.held_out_steps:,} held-out steps are measured below. Every bound that rests "
            "on it is an estimate."
        )
        lines = [*_wrap(head), "", *self._table(), ""]
        if self.findings:
            lines += [*_wrap(" ".join(self.findings)), ""]
        if self.validation is not None:
            lines += ["Its shield, under policies that push at the hazards:"]
            lines += [*str(self.validation).splitlines(), ""]
        lines += [*_wrap(self.claim), "Its conditions:"]
        for condition in self.conditions:
            lines += _wrap(f"- {condition}", "  ")
        for warning in self.warnings:
            lines += ["", *_wrap(f"Warning: {warning}")]
        return "\n".join("".join(filter(str.isprintable, line)) for line in lines)

    __repr__ = __str__


def _wrap(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent=indent)
