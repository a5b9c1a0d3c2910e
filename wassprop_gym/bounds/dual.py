"""The worst-case probability of a union of half-spaces, by Wasserstein duality."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._jit.compile import kernel
from wassprop_gym.bounds.gaussian import FAR, FAR_TAIL, normal_cdf, normal_density

# With probability `weight`, the centre's distance to one hazard is at least the positive part of a
# normal variable with mean `margin` and deviation `deviation`. The error moves it by at most
# `scale` times a norm of the error whose moment is at most 1. `round`, `shaped` and `boxed` are the
# scales that the ball's radius, shape and spread offer; `cdf` and `density` belong to distance 0.
# The hazard reads only the coordinates `first:stop`.
TERM = np.dtype(
    [("first", "i8"), ("stop", "i8")]
    + [
        (name, "f8")
        for name in (
            *("weight", "margin", "deviation", "scale"),
            *("round", "shaped", "boxed", "cdf", "density"),
        )
    ]
)

_TOLERANCE = 1e-3


@kernel
def _gaussian_term(term: Any, reach: float, order: int) -> tuple[float, float, float]:
    """Return `E max(0, 1 - (D / reach)^order)`, the part subtracted there, and D's density."""
    margin, deviation = term["margin"], term["deviation"]
    if math.isnan(term["cdf"]):
        zero = -margin / deviation
        term["cdf"] = normal_cdf(zero) if zero > -37 else 0.0
        term["density"] = normal_density(zero) if zero > -37 else 0.0
    edge = (reach - margin) / deviation
    below, density = normal_cdf(edge), normal_density(edge)
    between = below - term["cdf"]
    if order == 1:
        moment = (margin * between + deviation * (term["density"] - density)) / reach
        size = (abs(margin) + deviation) / reach
    else:
        tails = margin * term["density"] - (margin + reach) * density
        moment = ((margin**2 + deviation**2) * between + deviation * tails) / reach**2
        size = (margin**2 + deviation**2) / reach**2
    rounding = 1e-14 * size * below * (1 + min(edge * edge, 1400.0))
    if rounding > 0.1 * moment:  # the closed form has cancelled: drop it, and guide by its limit
        return below, max(between, 0.0) / (order + 1), density / deviation
    return below - moment + rounding, moment, density / deviation


@kernel
def _evaluate(
    terms: NDArray[Any], count: int, t: float, order: int
) -> tuple[float, float, float, float]:
    """Return the bound at `t`, and three guides for the search.

    They are the transport cost, per unit of budget, of moving all mass that is nearer than `t`, its
    derivative by `log t`, and the cost of the point masses at exactly `t`.
    """
    power = t if order == 1 else t * t
    bound, cost, rate, tied = 1 / power, 0.0, 0.0, 0.0
    for k in range(count):
        term = terms[k]
        weight, margin, reach = term["weight"], term["margin"], t * term["scale"]
        if margin - reach > FAR * term["deviation"] + 1e-9 * reach:
            bound += weight * FAR_TAIL
        elif margin < -FAR * term["deviation"]:
            bound += weight
        elif term["deviation"] > 0:
            value, moment, density = _gaussian_term(term, reach, order)
            bound += weight * value
            cost += weight * moment
            rate += weight * density * reach
        else:
            moment = margin / reach if order == 1 else (margin / reach) ** 2
            bound += weight * max(0.0, 1 - moment)
            if moment > 1 - 1e-8:
                tied += weight
            else:
                cost += weight * moment
    return bound, cost * power, rate * power, tied * power


@kernel
def _first_guess(terms: NDArray[Any], count: int, order: int) -> float:
    """Guess the best `t` from the most threatening term alone."""
    nearest, chosen = math.inf, 0
    for k in range(count):
        term = terms[k]
        reach = max(term["margin"] - 3 * term["deviation"], term["deviation"] / 4) / term["scale"]
        if reach < nearest and term["weight"] * (reach if order == 1 else reach * reach) > 0.1:
            nearest, chosen = reach, k
    term = terms[chosen]
    margin, deviation = term["margin"] / term["scale"], term["deviation"] / term["scale"]
    if margin > 1 and deviation > 0:
        rarity = math.log(term["weight"] * (margin if order == 1 else margin * margin))
        margin -= deviation * math.sqrt(max(2 * rarity - 4.5, 0.0))
    return min(max(margin, deviation / 4, 1.5), 1e100)


@kernel
def worst_case(terms: NDArray[Any], count: int, order: int) -> float:
    """Bound the probability that the true state is in any hazard.

    Let `N` be the norm of the error, with `E N^p <= 1`, and `D_j` the centre's distance to hazard
    `j` in units of its scale. The true state can be in that hazard only if `N >= D_j`, and then
    `1 <= N^p / t^p + max(0, 1 - D_j^p / t^p)` for every `t > 0`. So

        P(some hazard) <= 1 / t^p + sum over j of E max(0, 1 - D_j^p / t^p).

    Every `t` is sound. The bound is convex in `t^-p`, and least where the cost of moving all mass
    nearer than `t` equals the budget; a safeguarded Newton search looks for that point.
    """
    if count == 0:
        return 0.0
    for k in range(count):
        term = terms[k]
        if not (term["scale"] < math.inf and term["deviation"] < math.inf):
            return 1.0
        if math.isnan(term["margin"]):
            return 1.0
        size = term["deviation"] + (term["margin"] if term["margin"] > 0 else 0.0)
        term["scale"], term["cdf"] = max(term["scale"], 1e-14 * size, 1e-150), math.nan
    t, best, low, high = _first_guess(terms, count, order), 1.0, 1.0, math.inf
    low_bound = low_cost = high_bound = high_cost = math.nan
    for attempt in range(60):
        bound, cost, rate, tied = _evaluate(terms, count, t, order)
        if bound < best:
            best = bound
        if cost <= 1 <= cost + tied:
            break
        if cost < 1:
            low, low_bound, low_cost = t, bound, cost + tied
        else:
            high, high_bound, high_cost = t, bound, cost
        move = -math.log(cost) * cost / rate
        if abs(move) < 0.5 and abs((1 - cost) * move) < _TOLERANCE * bound * t**order:
            break
        if high == math.inf and (t**-order < _TOLERANCE * best or t > 1e100):
            break
        t *= math.exp(move) if move < 3 else 4.0
        if not math.isnan(low_bound + high_bound):
            # By convexity, the tangents at the bracket's ends meet below the least bound.
            near, far = low**-order, high**-order
            meeting = low_bound - high_bound + (1 - high_cost) * far - (1 - low_cost) * near
            meeting /= low_cost - high_cost
            if low_bound + (1 - low_cost) * (meeting - near) > (1 - _TOLERANCE) * best:
                break
            if not (low < t < high and move < 3) and attempt % 3:
                t = meeting ** (-1 / order)
        if not low < t < high:
            t = math.sqrt(low * high) if high < math.inf else 4 * low
    return min(1.0, best * (1 + 1e-12))
