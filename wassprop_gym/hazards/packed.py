"""Pack a specification for kernels."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.analysis import Features
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.packing import Packer
from wassprop_gym.dynamics.graph.nodes import INPUT, Graph, Node, build_graph
from wassprop_gym.hazards.features import join, trace_features
from wassprop_gym.regions import Box, ReachAvoid, Region
from wassprop_gym.regions.packed import AVOID, STAY_IN, TARGET, Geometry


@by_reference
class Hazards(NamedTuple):
    """The regions that are convex in the state, and those that are so in its `features`."""

    direct: Geometry
    mapped: Geometry
    features: Graph


@functools.cache
def _nothing_mapped(dim: int) -> tuple[Geometry, Graph]:
    return Packer(1).finish(), build_graph([Node(INPUT)] * dim, [0], dim, 0)


def _pack_mapped(
    dim: int, listed: Sequence[tuple[int, Region, Features]]
) -> tuple[Geometry, Graph]:
    """Pack regions in the space of the outputs of all their functions."""
    parts = {id(part): part for _, _, part in listed}
    graph = join(dim, *parts.values())  # type: ignore[arg-type]
    ends = dict(zip(parts, itertools.accumulate(p.size for p in parts.values()), strict=True))
    packer = Packer(len(graph.outputs))
    for role, region, part in listed:
        packer.add_image(role, region, ends[id(part)] - part.size, part.size)
    return packer.finish(), graph


def pack_spec(
    spec: ReachAvoid, dim: int, domain: Box | None = None, angles: Sequence[int] = ()
) -> Hazards:
    """Pack a specification, with the domain as one more region to stay in.

    The domain is not read modulo a turn: a ball says nothing of mass that has left the box itself.
    """
    packer = Packer(dim)
    packer.add(AVOID, spec.avoid, angles)
    packer.add(STAY_IN, (spec.stay_in,), angles)
    packer.add(STAY_IN, (domain,))
    packer.add(TARGET, spec.reach, angles)
    mapped = _pack_mapped(dim, packer.mapped) if packer.mapped else _nothing_mapped(dim)
    return Hazards(packer.finish(), *mapped)


def _same_layout(first: Geometry, second: Geometry) -> bool:
    same_size = first.rows.shape == second.rows.shape
    return first is second or (same_size and first.heads.tobytes() == second.heads.tobytes())


def overwrite(spare: Hazards, hazards: Hazards) -> bool:
    """Copy hazards into others that differ only in their numbers. Tell whether they did."""
    fits = spare.features is hazards.features and _same_layout(spare.mapped, hazards.mapped)
    if not (fits and _same_layout(spare.direct, hazards.direct)):
        return False
    spare.direct.rows[...] = hazards.direct.rows
    if spare.mapped is not hazards.mapped:
        spare.mapped.rows[...] = hazards.mapped.rows
    return True


def check_spec(spec: ReachAvoid, states: ArrayLike) -> None:
    """Raise a `TracingError` if the trace of some `of` is not its function at these states."""
    points = np.asarray(states, dtype=np.float64)
    for region in (*spec.avoid, *spec.reach, spec.stay_in):
        if region is not None and region.base.of is not None:
            trace_features(region.base.of, points.shape[-1]).traced.check(points)
