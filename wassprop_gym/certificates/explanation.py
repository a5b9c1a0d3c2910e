"""Say where the proof of a specification falls short."""

import decimal
import math
from collections.abc import Sequence

import numpy as np

from wassprop_gym.certificates.certificate import Certificate, Failure
from wassprop_gym.certificates.counterexample import Counterexample, named_hazards
from wassprop_gym.certificates.looseness import show, show_parameters
from wassprop_gym.distributions import AmbiguityBall, pack_ball
from wassprop_gym.hazards import max_risk, mean_verdict, pack_spec
from wassprop_gym.regions import Box, ReachAvoid


def _worst_hazard(certificate: Certificate, step: int) -> str:
    """Name the hazard that is likeliest at `step`.

    A ball that has grown wide gives all hazards the probability 1, and the other bounds do not use
    the balls. There a ball with the radii that the user declared tells the hazards apart.
    """
    ball = certificate.tube[step]
    declared = certificate.tube[0].radius + certificate.system.noise.radius
    narrow = pack_ball(AmbiguityBall(ball.center, declared, order=ball.order))
    judges = [pack_ball(ball), narrow] if certificate.bound == "balls" else [narrow]
    scores = {
        name: (
            *(max_risk(judge, hazard, step) for judge in judges),
            -mean_verdict(narrow, hazard, step)[0],
        )
        for name, hazard in named_hazards(certificate.system, certificate.spec).items()
    }
    return max(scores, key=scores.__getitem__, default="domain")


def _best_target(certificate: Certificate) -> tuple[int, int]:
    """Return the step and the target at which the centre's mean is nearest, or deepest inside."""
    system, spec = certificate.system, certificate.spec
    goals = [ReachAvoid(stay_in=goal) for goal in spec.reach]
    targets = [pack_spec(goal, system.state_dim, None, system.angles) for goal in goals]
    centers = (pack_ball(AmbiguityBall(ball.center, 0.0)) for ball in certificate.tube)
    depths = np.array(
        [[mean_verdict(center, goal, k)[0] for goal in targets] for k, center in enumerate(centers)]
    )
    counting = [[goal.counts_at(k) for goal in spec.reach] for k in range(len(depths))]
    depths = np.where(counting, np.fmax(depths, -np.inf), -np.inf)
    reach = certificate.reach_probabilities
    step = int(np.argmax(reach if reach[-1] > 0 else depths.max(axis=1)))
    return step, int(np.argmax(depths[step]))


def _locate(certificate: Certificate) -> tuple[int, str, str]:
    """Return the step, the region, and what goes wrong there."""
    risks, most = certificate.risks, certificate.max_risk
    if certificate.spec.reach:
        step, target = _best_target(certificate)
        if risks[step] <= most:
            problem = (
                f"reach_probability {certificate.reach_probability:.4g} is below "
                f"{1 - most:.6g}; the best chance is reach[{target}] at step {step}"
            )
            return step, f"reach[{target}]", problem
    step = int(np.argmax(risks > most))
    region = _worst_hazard(certificate, step)
    event = "entering" if region.startswith("avoid") else "leaving"
    problem = (
        f"the risk bound {risks[step]:.3g} exceeds max_risk {most:g} at step {step}, "
        f"chiefly from {event} {region}"
    )
    return step, region, problem


def _refutation(certificate: Certificate, found: Counterexample) -> str:
    event = f"{'enters' if found.region.startswith('avoid') else 'leaves'} {found.region}"
    chance = decimal.Context(3, decimal.ROUND_DOWN).create_decimal(found.chance)
    event = "reaches no target" if found.region == "reach" else f"{event} at step {found.step:.6g}"
    return (
        f"it is false: under admissible laws it fails with a chance of at least "
        f"{float(chance):g}, above max_risk {certificate.max_risk:g}; "
        f"a run from {show(found.start)}{show_parameters(found.parameters)} {event}"
    )


def explain(certificate: Certificate, remarks: Sequence[str]) -> Failure:
    """Find the step and the region at fault in a certificate that does not hold."""
    step, region, reason = _locate(certificate)
    tube, shown = certificate.tube, certificate.counterexample
    if shown is not None and shown.region != "reach":
        step, region = math.ceil(shown.step), shown.region
    sources = {} if tube.sources is None else dict(tube.sources[step])
    if shown is not None:
        reason, remarks = _refutation(certificate, shown), ()
    ranked = sorted(sources.items(), key=lambda item: -item[1])
    shares = ", ".join(f"{name} {share:.3g}" for name, share in ranked if share)
    reason += f"; the ball's radius there is {tube[step].radius:.3g}"
    if shares:
        reason += f" ({shares})"
    if certificate.cells is not None:
        reason += f"; the grid had {certificate.cells} cells per axis"
    if remarks and isinstance(certificate.initial, Box):  # the search knows better than one bound
        reason = "; ".join([*remarks, f"for the whole box of starts, {reason}"])
    else:
        reason = "; ".join([reason, *remarks])
    return Failure(step, region, tube[step].radius, sources, reason)
