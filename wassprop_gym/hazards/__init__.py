"""A whole specification as kernels judge it: with motion, angles, and regions on a function."""

from wassprop_gym.hazards.memory import HazardWork, empty_work, fits
from wassprop_gym.hazards.offline import max_risk, mean_verdict, min_arrival
from wassprop_gym.hazards.packed import Hazards, check_spec, overwrite, pack_spec
from wassprop_gym.hazards.verdicts import (
    ball_miss,
    ball_risk,
    is_violated,
    judge_means,
    penetration,
    risk_floor,
)

__all__ = [
    "HazardWork",
    "Hazards",
    "ball_miss",
    "ball_risk",
    "check_spec",
    "empty_work",
    "fits",
    "is_violated",
    "judge_means",
    "max_risk",
    "mean_verdict",
    "min_arrival",
    "overwrite",
    "pack_spec",
    "penetration",
    "risk_floor",
]
