"""What a check has found of a plan: whether it is safe, and which constraint is the tightest."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import mix_rows
from wassprop_gym._jit.compile import entry, inline_kernel, kernel
from wassprop_gym._jit.references import by_reference

# What binds a plan: nothing; a hazard; the edge of the region that its table is for; feedback that
# does not fit the action limits; a tube that overflows; or a backup that does not come to rest.
CLEAR, HAZARD, REGION, ACTIONS, OVERFLOW, RESTLESS = range(6)
MOST_NEAR = 4  # the faces that a verdict lists

_NEAR = np.dtype([("key", "i8"), ("step", "i8"), ("margin", "f8")])
_HEAD = np.dtype(
    [
        ("least", "f8"),  # the least margin of all; the plan is safe if that is not negative
        ("latest", "f8"),  # the least margin of the last step
        ("shortfall", "f8"),  # the sum of each step's least margin, where that is negative
        ("scale", "f8"),  # how much of the tube's random part would fit
        ("entered", "i8"),  # a bit for each region with a negative margin, by its index modulo 63
        ("valid", "i8"),  # the steps for which the tube is known
        # The tightest constraint, by its margin as a part of the tube's width there.
        ("ratio", "f8"),
        ("margin", "f8"),
        ("sure", "f8"),
        ("random", "f8"),
        ("cause", "i8"),
        ("name", "i8"),  # a region's index times 2^16, plus that of its face
        ("step", "i8"),
        ("floor", "f8"),  # the ratio below which a face is listed, even if it is not the tightest
        ("listed", "i8"),  # the entries of `near`
        ("resting", "?"),  # it is one of the terminal set
        ("early", "?"),  # a rest would be safe but for the way that is still to go to it
        # The obstacle that the nominal path has run into, and how far before its face that is.
        ("blocked", "i8"),
        ("gap", "f8"),
        ("curved", "?"),  # the path bends between steps, by up to `extra[0]`
        ("begun", "?"),  # a stride was checked, and the `Ranges` are those of its hazards
    ],
    align=True,
)


@by_reference
class Verdict(NamedTuple):
    head: NDArray[Any]  # one record
    normal: Array  # of the tightest constraint, toward safety
    extra: Array  # (2, n): boxes that widen each section; the second passes as a plan goes on
    near: NDArray[Any]  # the faces with the least margins, each at its worst step; they only steer
    normals: Array  # of those


def empty_verdict(dim: int) -> Verdict:
    listed = np.zeros(MOST_NEAR, _NEAR), np.zeros((MOST_NEAR, dim))
    return Verdict(np.zeros(1, _HEAD), np.zeros(dim), np.zeros((2, dim)), *listed)


@entry
def open_verdict(verdict: Verdict) -> None:
    head = verdict.head[0]
    head["least"] = head["latest"] = head["scale"] = head["ratio"] = head["margin"] = math.inf
    head["shortfall"], head["cause"], head["blocked"], head["valid"] = 0.0, CLEAR, -1, 0
    head["floor"], head["listed"], head["entered"] = 0.0, 0, 0
    head["resting"] = head["early"] = head["curved"] = head["begun"] = False
    for i in range(len(verdict.normal)):
        verdict.extra[0, i] = verdict.extra[1, i] = 0.0


@inline_kernel
def _list_face(verdict: Verdict, key: int, step: int, margin: float) -> int:
    """Return the row for a face's normal, or -1 if its margin is too large to be listed."""
    near, count, row = verdict.near, verdict.head[0]["listed"], 0
    while row < count and near[row]["key"] != key:
        row += 1
    if row == MOST_NEAR:
        row = 0
        for k in range(1, count):
            row = k if near[k]["margin"] > near[row]["margin"] else row
    if row < count and not margin < near[row]["margin"]:
        return -1
    near[row]["key"], near[row]["step"], near[row]["margin"] = key, step, margin
    verdict.head[0]["listed"] = max(count, row + 1)
    return row


@kernel
def note_constraint(
    verdict: Verdict,
    cause: int,
    name: int,
    step: int,
    normal: Array,
    side: float,
    gap: float,
    sure: float,
    random: float,
    passing: float,
) -> None:
    """Take in a face that is `gap` from the nominal path, where the tube has these widths."""
    head, margin = verdict.head[0], gap - sure - random
    margin = margin if margin > 0 else margin - 1e-300 if margin > -math.inf else -math.inf
    if margin < 0:
        head["entered"] |= 1 << (name >> 16) % 63
    head["early"] |= not margin > passing
    head["least"], head["latest"] = min(head["least"], margin), min(head["latest"], margin)
    scale = (gap - sure - passing) / (random + 1e-300)
    head["scale"] = min(head["scale"], scale if scale > 0 else 0.0)
    ratio = margin / (sure + random + 1e-300) if margin > -math.inf else -math.inf
    if ratio < max(head["ratio"], head["floor"]):
        row = _list_face(verdict, 8 * name + cause, step, margin)
        for i in range(len(normal) if row >= 0 else 0):
            verdict.normals[row, i] = side * normal[i]
    deeper = margin < 0 and name == head["name"] and cause == head["cause"]
    if margin < head["margin"] if deeper else ratio < head["ratio"]:
        head["ratio"], head["margin"] = min(ratio, head["ratio"]), margin
        head["sure"], head["random"] = sure, random
        head["cause"], head["name"], head["step"], head["resting"] = cause, name, step, False
        for i in range(len(normal)):
            verdict.normal[i] = side * normal[i]


@entry
def refuse(verdict: Verdict, cause: int, name: int, step: int) -> None:
    """Fail a plan for a cause that is no face. A face that it has crossed stays the tightest."""
    head = verdict.head[0]
    if not head["least"] < 0:
        head["cause"], head["name"], head["step"] = cause, name, step
        head["least"] = head["margin"] = head["ratio"] = -math.inf
    head["scale"] = 0.0


@entry
def take_rest(rest: Verdict, anchoring: Array, verdict: Verdict) -> None:
    """Add what was found of the terminal set, whose place is `anchoring` times the last state."""
    found, head = rest.head[0], verdict.head[0]
    head["least"] = min(head["least"], found["least"])
    head["latest"] = min(found["least"], head["latest"] if head["blocked"] >= 0 else math.inf)
    head["scale"] = min(head["scale"], found["scale"])
    deeper = found["margin"] < 0 and found["name"] == head["name"]
    if found["margin"] < head["margin"] if deeper else found["ratio"] < head["ratio"]:
        head["ratio"], head["margin"], head["resting"] = found["ratio"], found["margin"], True
        head["sure"], head["random"] = found["sure"], found["random"]
        head["cause"], head["name"], head["step"] = found["cause"], found["name"], found["step"]
        mix_rows(rest.normal, anchoring, verdict.normal)
    for k in range(found["listed"]):
        face = rest.near[k]
        row = _list_face(verdict, face["key"], face["step"], face["margin"])
        if row >= 0:
            mix_rows(rest.normals[k], anchoring, verdict.normals[row])


@entry
def copy_verdict(source: Verdict, target: Verdict) -> None:
    """Copy what names the tightest constraint."""
    old, new = source.head[0], target.head[0]
    new["margin"], new["sure"], new["random"] = old["margin"], old["sure"], old["random"]
    new["cause"], new["name"], new["step"], new["resting"] = (
        old["cause"],
        old["name"],
        old["step"],
        old["resting"],
    )
    for i in range(len(source.normal)):
        target.normal[i] = source.normal[i]
