"""What `certify` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.counterexample import Counterexample
from wassprop_gym.certificates.refinement import Record
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.task import Start
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid


@dataclass(frozen=True)
class Failure:
    """Where a proof falls short, or where a counterexample fails.

    Attributes:
        step: The first step at which the risk exceeds `max_risk`, or else the best step for
            reaching a target.
        region: "avoid[i]", "stay_in", "domain" or "reach[i]".
        radius: The radius of the tube's ball at that step.
        sources: That radius, split by origin.
        reason: All of this in one line.
    """

    step: int
    region: str
    radius: float
    sources: Mapping[str, float]
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Bounds that hold for every start in a box or law in a ball, and every noise law in its ball.

    `certify(system, initial, spec, steps, max_risk=max_risk, **options)` computes it again, if it
    has the time. For an ODE, `system` has the substeps that were used.

    Attributes:
        options: The other keywords of `certify`, defaults included.
        method: "grid" if the grid was used, else the method that the tube was asked for.
        cells: The grid's number of cells along each axis, or None without a grid.
        tube: A ball for each step.
        step_risks: For each step, a bound on the chance of a violation there by a trajectory that
            has not left the domain before.
        risks: For each step, a bound on the chance of a violation up to and including it.
        reach_probabilities: For each step, a lower bound on the chance of having been in a target
            by then, with no violation before or at that time.
        mean_low, mean_high: Bounds on the mean, of shape `(steps + 1, n)`. With a domain they speak
            of the mass that has not left it before the step: as in `AmbiguityBall.mean_bounds`
            without a grid, and with one they bound the average over those trajectories.
        mean_safe: At no step can the mean be a violation.
        mean_reached: At some step the mean is surely in a target, and it is safe up to there.
        failure: Why the specification is not proved, or None if it is.
        bound: "balls", "path" or "grid": the bound that gave the figure on which `holds` rests.
        path_low, path_high: Boxes of shape `(steps + 1, n)` that hold the whole path, with a chance
            of at least `1 - max_risk`. They are infinite where that is not shown.
        counterexample: What refutes the specification, or None.
        record: What the refinement found, from which `verify` repeats it.
    """

    system: System
    initial: Start
    spec: ReachAvoid
    max_risk: float
    options: Mapping[str, Any]
    method: str
    cells: int | None
    tube: Tube
    step_risks: Array
    risks: Array
    reach_probabilities: Array
    mean_low: Array
    mean_high: Array
    mean_safe: bool
    mean_reached: bool
    failure: Failure | None
    bound: str
    path_low: Array
    path_high: Array
    counterexample: Counterexample | None
    record: Record

    @property
    def estimated(self) -> bool:
        """Whether the model or the noise ball was fitted, so that the bounds are estimates."""
        return self.system.estimated

    @property
    def steps(self) -> int:
        return len(self.tube) - 1

    @property
    def risk(self) -> float:
        """An upper bound on the chance of a violation at any step, step 0 included."""
        return float(self.risks[-1])

    @property
    def reach_probability(self) -> float:
        """A lower bound on the chance of reaching a target with no violation before."""
        return float(self.reach_probabilities[-1])

    @property
    def certified(self) -> bool:
        return self.risk <= self.max_risk

    @property
    def reach_certified(self) -> bool:
        return self.reach_probability >= 1 - self.max_risk

    @property
    def holds(self) -> bool:
        """`reach_certified` where the specification has targets, else `certified`."""
        return self.reach_certified if self.spec.reach else self.certified

    @property
    def verdict(self) -> Literal["proved", "refuted", "unknown"]:
        """It is proved if it `holds`, and refuted if there is a `counterexample`."""
        return "proved" if self.holds else "unknown" if self.counterexample is None else "refuted"

    @property
    def reason(self) -> str | None:
        """One line that says why the certificate does not hold, or None if it holds."""
        return None if self.failure is None else self.failure.reason

    def __repr__(self) -> str:
        reach = f", reach_probability={self.reach_probability:.6g}" if self.spec.reach else ""
        reason = "" if self.holds else f", reason={self.reason!r}"
        estimated = ", estimated=True" * self.estimated
        return (
            f"Certificate(holds={self.holds}, risk={self.risk:.3g}{reach}, steps={self.steps}, "
            f"method={self.method!r}, bound={self.bound!r}, verdict={self.verdict!r}"
            f"{estimated}{reason})"
        )


def has_regions(certificate: Certificate) -> bool:
    """Tell whether there is anything to avoid, to stay in or to reach."""
    spec = certificate.spec
    return bool(spec.avoid or spec.reach or spec.stay_in or certificate.system.domain)
