"""What regions and balls can do only with the tracer and the methods; see `_base/analysis.py`."""

from collections.abc import Sequence

from wassprop_gym.certificates.expectation import max_expectation
from wassprop_gym.distributions import AmbiguityBall, pack_ball
from wassprop_gym.hazards import max_risk, min_arrival, pack_spec
from wassprop_gym.hazards.features import trace_features
from wassprop_gym.regions import ReachAvoid, Region

__all__ = ["max_expectation", "max_probability", "min_probability", "trace_features"]


def max_probability(ball: AmbiguityBall, regions: Sequence[Region]) -> float:
    """Bound the chance of being in some region and not escaped."""
    return max_risk(pack_ball(ball), pack_spec(ReachAvoid(avoid=regions), ball.center.dim), 0)


def min_probability(ball: AmbiguityBall, regions: Sequence[Region]) -> float:
    """Return 1 less a bound on the chance of being in no region and not escaped."""
    return min_arrival(pack_ball(ball), pack_spec(ReachAvoid(reach=regions), ball.center.dim), 0)
