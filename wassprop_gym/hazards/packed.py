"""Pack a specification for kernels."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._references import by_reference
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


def _pack_mapped(dim: int, listed: Sequence[tuple[int, Region]]) -> tuple[Geometry, Graph]:
    """Pack regions in the space of the outputs of all their functions."""
    parts = [trace_features(region.base.of, dim) for _, region in listed if region.base.of]
    distinct = {id(part): part for part in parts}
    graph, pickers = join(dim, *distinct.values())
    picker, packer = dict(zip(distinct, pickers, strict=True)), Packer(len(graph.outputs))
    for (role, region), part in zip(listed, parts, strict=True):
        packer.add(role, [region.with_function(picker[id(part)])])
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


def check_spec(spec: ReachAvoid, states: ArrayLike) -> None:
    """Raise a `TracingError` if the trace of some `of` is not its function at these states."""
    points = np.asarray(states, dtype=np.float64)
    for region in (*spec.avoid, *spec.reach, spec.stay_in):
        if region is not None and region.base.of is not None:
            trace_features(region.base.of, points.shape[-1]).traced.check(points)
