"""What a stored certificate claims, and whether a fresh computation supports it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.files.tables import ExtendedNumbers, Numbers, Probability, Table

# Another machine may round differently. A claim may be stronger than what is found by TOLERANCE
# times the size of the uncertainty, plus ROUNDING times the size of the numbers themselves.
TOLERANCE = 1e-6
ROUNDING = 1e-13
# The search for the best gain bound may stop elsewhere under other rounding, which moves a radius
# by parts in 100,000. Stored claims that rest on it give away this share.
MARGIN = 1e-3

_VERDICTS = ("holds", "certified", "reach_certified", "mean_safe", "mean_reached")
_TIED_SOURCES = ("quantization", "jumps", "moment cap")


class Claims(Table):
    """The results of a certificate. A verdict that is false claims nothing.

    Row `k` of `mean` and `radius` claims that the law at step `k` is within that Wasserstein
    distance of a Gaussian mixture with that mean, and so that the true mean is in that circle.
    The mixture's components are not claimed: how they are merged is the choice of a release.
    """

    holds: bool
    risk: Probability
    reach_probability: Probability
    certified: bool
    reach_certified: bool
    mean_safe: bool
    mean_reached: bool
    risk_by_step: Numbers
    radius: ExtendedNumbers
    mean: Numbers
    mean_low: ExtendedNumbers
    mean_high: ExtendedNumbers

    def check_shapes(self, steps: int, dim: int) -> None:
        """Refuse claims that do not have one entry for each step."""
        for key in ("risk_by_step", "radius", "mean", "mean_low", "mean_high"):
            wanted = (steps + 1, dim) if key.startswith("mean") else (steps + 1,)
            if getattr(self, key).shape != wanted:
                raise ValueError(
                    f"claims.{key} must have shape {wanted} for {steps} steps, "
                    f"got {getattr(self, key).shape}"
                )


def claims_of(certificate: Certificate) -> Claims:
    """Return the claims of a certificate. Where a number overflowed, nothing is claimed."""
    mean = np.array([ball.center.mean for ball in certificate.tube])
    radius = np.array([ball.radius for ball in certificate.tube])
    verdicts: dict[str, Any] = {key: bool(getattr(certificate, key)) for key in _VERDICTS}
    return Claims.model_construct(
        **verdicts,
        risk=certificate.risk,
        reach_probability=certificate.reach_probability,
        risk_by_step=certificate.risks,
        radius=np.where(np.isfinite(mean).all(axis=1), radius, np.inf),
        mean=np.where(np.isfinite(mean), mean, 0.0),
        mean_low=np.fmax(certificate.mean_low, -np.inf),
        mean_high=np.fmin(certificate.mean_high, np.inf),
    )


def portable_claims(certificate: Certificate) -> Claims:
    """Return claims that other machines will confirm: weaker from the first quantized step on.

    A chance that is within `max_risk` stays within it.
    """
    claims, sources = claims_of(certificate), certificate.tube.sources or ()
    tied = [any(split[name] for name in _TIED_SOURCES) for split in sources]
    if not any(tied):
        return claims
    margins = MARGIN * np.maximum.accumulate(tied)

    def weakened(chance: Any, margin: Any) -> Any:
        most = np.where(chance <= certificate.max_risk, certificate.max_risk, 1.0)
        return np.minimum(chance * (1 + margin), most)

    risks, reach = weakened(claims.risk_by_step, margins), claims.reach_probability
    room = margins[:, None] * _finite(0.5 * claims.mean_high - 0.5 * claims.mean_low)
    weaker = {
        "risk": float(risks[-1]),
        "risk_by_step": risks,
        "reach_probability": min(reach, 1 - float(weakened(1 - reach, MARGIN))),
        "radius": claims.radius * (1 + margins),
        "mean_low": claims.mean_low - room,
        "mean_high": claims.mean_high + room,
    }
    return claims.model_copy(update=weaker)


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
    for key in ("risk", "risk_by_step"):
        risk = getattr(found, key)
        yield from _beaten(key, getattr(claimed, key), risk, TOLERANCE * risk + ROUNDING)
    reach = found.reach_probability
    slack = TOLERANCE * min(reach, 1 - reach) + ROUNDING
    yield from _beaten("reach_probability", claimed.reach_probability, reach, slack, -1.0)


def _unsupported_distances(claimed: Claims, found: Claims) -> Iterator[str]:
    """Check radii and mean bounds.

    The law is within `r` of a mixture with mean `m`. Shifting that mixture to the claimed mean
    `c` moves it by exactly `|c - m|`, so by the triangle inequality the claim follows if its radius
    is at least `r + |c - m|`. A tighter ball around another centre thus supports an older claim.
    """
    rounding = ROUNDING * np.abs(found.mean).max(axis=1)
    needed = found.radius + np.hypot.reduce(claimed.mean - found.mean, axis=1, initial=0.0)
    slack = TOLERANCE * _finite(found.radius) + rounding
    yield from _beaten("radius", claimed.radius, needed, slack)
    slack = TOLERANCE * _finite(found.mean_high - found.mean_low) + rounding[:, None]
    yield from _beaten("mean_low", claimed.mean_low, found.mean_low, slack, -1.0)
    yield from _beaten("mean_high", claimed.mean_high, found.mean_high, slack)


def unsupported(claimed: Claims, found: Claims) -> list[str]:
    """Describe each claim that is stronger than what was found."""
    verdicts = [
        f"{key} is claimed, but does not follow"
        for key in _VERDICTS
        if getattr(claimed, key) and not getattr(found, key)
    ]
    with np.errstate(over="ignore", invalid="ignore"):
        distances = list(_unsupported_distances(claimed, found))
    return [*verdicts, *_unsupported_probabilities(claimed, found), *distances]
