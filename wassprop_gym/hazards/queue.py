"""A specification for a state that is followed by a queue of delayed actions."""

import functools

from wassprop_gym.dynamics.hidden.delay import ignoring_queue
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.hazards.features import Features, trace_features
from wassprop_gym.regions import ReachAvoid, Region


@functools.lru_cache(maxsize=256)
def _leading(of: Features | None, dim: int, size: int) -> Features:
    tape = Tape(dim, 0)
    return Features(ignoring_queue(of.graph if of else tape.finish(tape.inputs), size))


def spec_with_queue(spec: ReachAvoid, dim: int, size: int) -> ReachAvoid:
    """Let regions of `dim` coordinates ignore the later ones, up to `size`."""

    def lifted(region: Region) -> Region:
        of = (region := region.in_states(dim)).base.of
        return region.with_function(_leading(of and trace_features(of, dim), dim, size)).in_states(
            size
        )

    if size == dim:
        return spec
    stay_in = spec.stay_in and lifted(spec.stay_in)
    return ReachAvoid(map(lifted, spec.avoid), map(lifted, spec.reach), stay_in)
