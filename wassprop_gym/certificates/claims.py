"""What a stored certificate claims, and whether a fresh computation supports it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.certificate import Certificate

# Another machine may round differently. A claim may be stronger than what is found by TOLERANCE
# times the size of the uncertainty, plus ROUNDING times the size of the numbers themselves.
TOLERANCE = 1e-6
ROUNDING = 1e-13
# The search for the best gain bound may stop elsewhere under other rounding, which moves a radius
# by parts in 100,000. Stored claims that rest on it give away this share.
MARGIN = 1e-3
# The same for the search among the levels of a funnel.
PATH_MARGIN = 1e-4

_VERDICTS = ("holds", "certified", "reach_certified", "mean_safe", "mean_reached")
_TIED_SOURCES = ("quantization", "jumps", "moment cap")


@dataclass(frozen=True, eq=False)
class Claims:
    """The results of a certificate. A verdict that is false claims nothing.

    Row `k` of `mean` and `radius` claims that the law at step `k` is within that Wasserstein
    distance of a Gaussian mixture with that mean, and so that the true mean is in that circle.
    The mixture's components are not claimed: how they are merged is the choice of a release.
    Both speak of all mass but the share `escaped`.
    """

    holds: bool
    refuted: bool
    risk: float
    reach_probability: float
    certified: bool
    reach_certified: bool
    mean_safe: bool
    mean_reached: bool
    risk_by_step: Array
    radius: Array
    escaped: Array
    mean: Array
    mean_low: Array
    mean_high: Array
    path_low: Array
    path_high: Array


def claims_of(certificate: Certificate) -> Claims:
    """Return the claims of a certificate. Where a number overflowed, nothing is claimed."""
    mean = np.array([ball.center.mean for ball in certificate.tube])
    radius = np.array([ball.radius for ball in certificate.tube])
    verdicts: dict[str, Any] = {key: bool(getattr(certificate, key)) for key in _VERDICTS}
    return Claims(
        **verdicts,
        refuted=certificate.verdict == "refuted",
        risk=certificate.risk,
        reach_probability=certificate.reach_probability,
        risk_by_step=certificate.risks,
        radius=np.where(np.isfinite(mean).all(axis=1), radius, np.inf),
        escaped=np.array([ball.escaped for ball in certificate.tube]),
        mean=np.where(np.isfinite(mean), mean, 0.0),
        mean_low=np.fmax(certificate.mean_low, -np.inf),
        mean_high=np.fmin(certificate.mean_high, np.inf),
        path_low=certificate.path_low,
        path_high=certificate.path_high,
    )


def _margins(certificate: Certificate) -> Array:
    """Return the share that is given away at each step, because a search went into it."""
    sources = certificate.tube.sources or ()
    tied = [any(split[name] for name in _TIED_SOURCES) for split in sources]
    searched = certificate.bound == "path" or np.isfinite(certificate.path_low).any()
    return np.asarray(np.maximum(MARGIN * np.maximum.accumulate(tied), PATH_MARGIN * searched))


def portable_claims(certificate: Certificate) -> Claims:
    """Return slightly weaker claims, which other machines will confirm.

    A chance that is within `max_risk` stays within it.
    """
    claims, margins = claims_of(certificate), _margins(certificate)
    if not margins.any():
        return claims

    def weakened(chance: Any, margin: Any) -> Any:
        most = np.where(chance <= certificate.max_risk, certificate.max_risk, 1.0)
        return np.minimum(chance * (1 + margin), most)

    def room(low: Array, high: Array) -> Array:
        return np.asarray(margins[:, None] * _finite(0.5 * high - 0.5 * low))

    risks, reach = weakened(claims.risk_by_step, margins), claims.reach_probability
    means, paths = room(claims.mean_low, claims.mean_high), room(claims.path_low, claims.path_high)
    least = (1 - certificate.max_risk) * claims.reach_certified
    return replace(
        claims,
        risk=float(risks[-1]),
        risk_by_step=risks,
        reach_probability=min(reach, max(1 - float(weakened(1 - reach, margins[-1])), least)),
        radius=claims.radius * (1 + margins),
        escaped=np.minimum(claims.escaped * (1 + margins), 1.0),
        mean_low=claims.mean_low - means,
        mean_high=claims.mean_high + means,
        path_low=claims.path_low - paths,
        path_high=claims.path_high + paths,
    )


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _beaten(name: str, claimed: Any, found: Any, slack: Any, sign: float = 1.0) -> Iterator[str]:
    """Describe the first bound that claims too much. `sign` is 1 for upper and -1 for lower."""
    claimed, found = np.asarray(claimed), np.asarray(found)
    places = np.argwhere(~(sign * claimed >= sign * found - slack))
    if len(places):
        first = tuple(places[0])
        index = "".join(f"[{position}]" for position in first)
        others = f" (and {len(places) - 1} more)" if len(places) > 1 else ""
        yield (
            f"{name}{index} is claimed to be {claimed[first]:.8g}, "
            f"but only {found[first]:.8g} follows{others}"
        )


def _unsupported_probabilities(claimed: Claims, found: Claims) -> Iterator[str]:
    for key in ("risk", "risk_by_step", "escaped"):
        risk = getattr(found, key)
        yield from _beaten(key, getattr(claimed, key), risk, TOLERANCE * risk + ROUNDING)
    reach = found.reach_probability
    slack = TOLERANCE * min(reach, 1 - reach) + ROUNDING
    yield from _beaten("reach_probability", claimed.reach_probability, reach, slack, -1.0)


def _unsupported_distances(claimed: Claims, found: Claims) -> Iterator[str]:
    """Check radii, mean bounds and the boxes around the path.

    The law is within `r` of a mixture with mean `m`. Shifting that mixture to the claimed mean
    `c` moves it by exactly `|c - m|`, so by the triangle inequality the claim follows if its radius
    is at least `r + |c - m|`. A tighter ball around another centre thus supports an older claim.
    """
    rounding = ROUNDING * np.abs(found.mean).max(axis=1)
    needed = found.radius + np.hypot.reduce(claimed.mean - found.mean, axis=1, initial=0.0)
    slack = TOLERANCE * _finite(found.radius) + rounding
    yield from _beaten("radius", claimed.radius, needed, slack)
    for low, high in (("mean_low", "mean_high"), ("path_low", "path_high")):
        slack = TOLERANCE * _finite(getattr(found, high) - getattr(found, low)) + rounding[:, None]
        yield from _beaten(low, getattr(claimed, low), getattr(found, low), slack, -1.0)
        yield from _beaten(high, getattr(claimed, high), getattr(found, high), slack)


def unsupported(claimed: Claims, found: Claims) -> list[str]:
    """Describe each claim that is stronger than what was found."""
    verdicts = [
        f"{key} is claimed, but does not follow"
        for key in (*_VERDICTS, "refuted")
        if getattr(claimed, key) and not getattr(found, key)
    ]
    with np.errstate(over="ignore", invalid="ignore"):
        distances = list(_unsupported_distances(claimed, found))
    return [*verdicts, *_unsupported_probabilities(claimed, found), *distances]
