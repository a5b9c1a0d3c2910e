"""Tails of the standard normal law."""

import math

from wassprop_gym._jit.compile import kernel

FAR = 9.0  # beyond this many deviations, a tail is bounded by a constant instead of computed
FAR_TAIL = 1.2e-19


@kernel
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@kernel
def normal_density(z: float) -> float:
    return math.exp(-0.5 * z * z) / math.sqrt(math.tau)


@kernel
def overshoot_moment(gap: float, deviation: float) -> float:
    """Return `E[(deviation Z - gap)_+^2]` for `gap >= 0`, counting `Z <= FAR` at least."""
    if not gap < FAR * deviation:
        return 0.0
    z = gap / deviation
    return deviation**2 * ((1 + z * z) * normal_cdf(-z) - z * normal_density(z)) * (1 + 1e-9)


@kernel
def tail_moment(probability: float) -> float:
    """Bound `E[Z^2; A]` for any event `A` of at most this probability `P`.

    It is the integral over `s` of `P(Z^2 > s, A) <= min(P, exp(-s / 2))`.
    """
    if probability <= 0:
        return 0.0
    return min(1.0, 2 * probability * (1 - math.log(min(probability, 1.0))))


def chi_tail(dim: int, radius: float) -> float:
    """Return `P(|Z| > radius)` in `dim` dimensions, by the incomplete gamma recurrence."""
    if radius <= 0:
        return 1.0
    half = radius * radius / 2
    total = math.erfc(math.sqrt(half)) if dim % 2 else 0.0
    for step in range(dim // 2):
        power = step + dim % 2 / 2
        total += math.exp(power * math.log(half) - half - math.lgamma(power + 1))
    return min(1.0, total * (1 + 1e-12))
