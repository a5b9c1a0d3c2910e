"""Keep track of where a radius came from."""

import math
from collections.abc import Mapping

ORIGINS = (
    "initial",
    "noise",
    "linearization",
    "quantization",
    "compression",
    "jumps",
    "moment cap",
)
_ALIASES = {"remainder": "linearization", "merge": "compression"}


def first_split(radius: float) -> dict[str, float]:
    return dict.fromkeys(ORIGINS, 0.0) | {"initial": radius}


def next_split(
    before: Mapping[str, float], step: Mapping[str, float], radius: float
) -> dict[str, float]:
    """Split `radius` by origin, given the split before and one step's `sources`.

    What the step did not add itself is its `gain` on the radius before, and is shared out as that
    was. The result adds up to `radius`; it explains a bound and is not one.
    """
    split = dict.fromkeys(ORIGINS, 0.0)
    for name, amount in step.items():
        if name != "gain":
            split[_ALIASES.get(name, name)] += math.inf if math.isnan(amount) else float(amount)
    carried, added = sum(before.values()), sum(split.values())
    if "gain" in step and carried > 0 and radius > added:
        if carried + radius == math.inf:
            return split | {max(before, key=before.__getitem__): radius}
        for origin, share in before.items():
            split[origin] += (radius - added) * (share / carried)
    total = sum(split.values())
    if total > 0 and total + radius < math.inf:
        return {name: radius * (share / total) for name, share in split.items()}
    return split | {max(split, key=split.__getitem__): radius}
