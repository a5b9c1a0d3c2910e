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
    """Where a proof falls short, or where a counterexample fails. It is `Certificate.failure`.

    Attributes:
        step: The step at which the counterexample violates. Without such a run, it is the first
            step at which the risk bound exceeds `max_risk`, or else the best step for reaching a
            target.
        region: The region at fault, as "avoid[i]", "stay_in", "domain" or "reach[i]".
        radius: The radius of the tube's ball at that step.
        sources: That radius, split by origin as in `Tube.sources`.
        reason: All of this in one line of text.

    Example:
        This state drifts into an obstacle.

        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> system, spec = wp.System(lambda x: x + 1, noise), wp.ReachAvoid(wp.Box([2.5], [9]))
        >>> failure = wp.certify(system, wp.Box([0], [0.1]), spec, 4, method="path").failure
        >>> failure.step, failure.region
        (3, 'avoid[0]')
    """

    step: int
    region: str
    radius: float
    sources: Mapping[str, float]
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The result of `certify`, with a verdict and the bounds on which it rests.

    Every bound holds for every start in `initial`, and for every noise distribution in the system's
    ball. Read `verdict` first. If it is "refuted", read `counterexample`; if it is "unknown", read
    `reason`.

    Attributes:
        counterexample: The `Counterexample` that refutes the specification, or None.
        failure: A `Failure` that says where the specification is not proved, or None if it is.
        tube: A `Tube`, with a ball for each step.
        risks: For each step, an upper bound on the probability of a violation up to and including
            that step.
        step_risks: For each step, an upper bound on the probability of a violation at that step,
            by a trajectory that has not left the domain before.
        reach_probabilities: For each step, a lower bound on the probability of having been in a
            target by then, with no violation before or at that time.
        mean_low: Lower bounds on the state's mean, of shape `(steps + 1, n)`. With a domain, they
            describe the trajectories that have not left it, as `AmbiguityBall` explains.
        mean_high: The upper bounds that go with `mean_low`.
        mean_safe: Whether the mean is shown to be no violation at any step. Single trajectories
            may still violate.
        mean_reached: Whether the mean is surely in a target at some step, and safe up to there.
        path_low: The lower corners of boxes, of shape `(steps + 1, n)`, that hold the whole path
            with a probability of at least `1 - max_risk`. They are infinite where that is not
            shown. They bound all coordinates at once, so they can pass a limit that is proved.
        path_high: The upper corners of those boxes.
        bound: The bound on which `holds` rests, which is "balls", "path" or "grid".
        method: "grid" if the grid was used, and otherwise the method that was asked for.
        cells: The grid's number of cells along each axis, or None without a grid.
        system: The system. For an `ode`, it has the substeps that were used.
        initial: The ball or box of starts.
        spec: The specification.
        max_risk: The largest acceptable probability of failing.
        options: The other keywords of `certify`, defaults included. Given the time,
            `certify(system, initial, spec, steps, max_risk=max_risk, **options)` computes the
            certificate again.

    Example:
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01**2), radius=1e-3)
        >>> system, spec = wp.System(lambda x: 0.5 * x, noise), wp.ReachAvoid(wp.Box([2], [3]))
        >>> certificate = wp.certify(system, wp.Box([0.9], [1.1]), spec, 8)
        >>> certificate.verdict, certificate.risk < 1e-4, certificate.mean_low.shape
        ('proved', True, (9, 1))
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
    record: Record  # what the refinement found, from which `verify` repeats it

    @property
    def estimated(self) -> bool:
        """Whether the model or the noise ball was fitted, so that the bounds are estimates."""
        return self.system.estimated

    @property
    def steps(self) -> int:
        """The number of steps that the bounds cover."""
        return len(self.tube) - 1

    @property
    def risk(self) -> float:
        """An upper bound on the probability of a violation at any step, step 0 included."""
        return float(self.risks[-1])

    @property
    def reach_probability(self) -> float:
        """A lower bound on the probability of reaching a target with no violation before."""
        return float(self.reach_probabilities[-1])

    @property
    def certified(self) -> bool:
        """Whether `risk` is at most `max_risk`."""
        return self.risk <= self.max_risk

    @property
    def reach_certified(self) -> bool:
        """Whether `reach_probability` is at least `1 - max_risk`."""
        return self.reach_probability >= 1 - self.max_risk

    @property
    def holds(self) -> bool:
        """Whether it is proved, by `reach_certified` if there are targets, else by `certified`."""
        return self.reach_certified if self.spec.reach else self.certified

    @property
    def verdict(self) -> Literal["proved", "refuted", "unknown"]:
        """The word "proved" if it `holds`, "refuted" with a `counterexample`, or else "unknown"."""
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
