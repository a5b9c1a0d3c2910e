"""Lay regions out for kernels. Users may do this at every step, so it builds just two arrays."""

from array import array
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wassprop_gym._base.analysis import Features, analysis
from wassprop_gym.regions import Region
from wassprop_gym.regions.kinds import CODES
from wassprop_gym.regions.packed import AVOID, HEAD, NONE, STAY_IN, TARGET, Geometry
from wassprop_gym.regions.reading import read_region
from wassprop_gym.regions.rounded import count_chords


class Packer:
    """Collects regions in a space of dimension `dim`, and sets aside those that keep an `of`."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.mapped: list[tuple[int, Region, Features]] = []
        self._heads: list[int] = []
        self._rows = array("d")
        self._traced: dict[int, Features] = {}  # by the identity of functions in the regions

    def _append(
        self, role: int, region: Region, turning: Sequence[float] = (), widening: float = 1.0
    ) -> None:
        rows, width = self._rows, self.dim + 1
        kernels, block = region.base.pack(self.dim)
        start, motion, settled, turns = len(rows) // width, NONE, 0, NONE
        rows.fromlist(block)
        stop = len(rows) // width
        if schedule := region.schedule(self.dim, widening if role == AVOID else -1.0):
            rows.frombytes(schedule)
            motion, settled = stop, len(rows) // width - stop - 1
        if turning:
            turns = len(rows) // width
            rows.extend(turning)
        self._heads += (role, CODES[kernels], kernels.flat, start, stop, motion, settled, turns)
        self._heads += region.window

    def _trace(self, of: Callable[..., Any], angles: Sequence[int]) -> Features:
        if id(of) not in self._traced:
            features = self._traced[id(of)] = analysis().trace_features(of, self.dim)
            if angles and features.affine is None:
                features.require_periodic(angles)
        return self._traced[id(of)]

    def add(self, role: int, regions: Sequence[Region | None], angles: Sequence[int] = ()) -> None:
        for region in regions:
            if region is None:
                continue
            shape = region.base
            if shape.of is None:
                if not angles or set(angles).isdisjoint(shape.reads(self.dim)):
                    self._append(role, region)
                    continue
            elif (features := self._trace(shape.of, angles)).affine is None:
                self.mapped.append((role, region, features))
                continue
            reading = read_region(region, self.dim, angles, inward=role != AVOID)
            if reading.axes:
                for copy, picks, widening in reading.copies():
                    self._append(role, copy, [*reading.middle, 0.0, *picks, 0.0], widening)
            elif shape.of is None or reading.region.base.of is None:
                self._append(role, reading.region)
            else:
                self.mapped.append((role, reading.region, self._trace(shape.of, angles)))

    def add_image(self, role: int, region: Region, first: int, size: int) -> None:
        """Add a region whose function's `size` outputs are the coordinates from `first` on."""
        if size == self.dim:
            return self._append(role, region)
        alone = Packer(size)
        alone._append(role, region)
        _, code, flat, _, stop, motion, settled, *_ = alone._heads
        start, own = len(self._rows) // (self.dim + 1), alone.finish().rows
        rows = np.zeros((len(own), self.dim + 1))
        rows[:, first : first + size], rows[:, -1] = own[:, :-1], own[:, -1]
        self._rows.frombytes(rows.tobytes())
        motion = NONE if motion == NONE else start + motion
        self._heads += (role, code, flat, start, start + stop, motion, settled, NONE)
        self._heads += region.window

    def finish(self) -> Geometry:
        heads = np.frombuffer(array("q", self._heads), HEAD)
        return Geometry(heads, np.frombuffer(self._rows).reshape(-1, self.dim + 1))


def pack_regions(
    dim: int,
    avoid: Sequence[Region] = (),
    stay_in: Sequence[Region | None] = (),
    targets: Sequence[Region] = (),
    angles: Sequence[int] = (),
) -> Geometry:
    """Pack regions that are convex in the state. `hazards.pack_spec` takes any."""
    packer = Packer(dim)
    for role, regions in ((AVOID, avoid), (STAY_IN, stay_in), (TARGET, targets)):
        packer.add(role, regions, angles)
    if packer.mapped:
        raise ValueError(f"{packer.mapped[0][1]} must be a region of the state here; leave out of=")
    return packer.finish()


def empty_like(geometry: Geometry) -> Geometry:
    """Return scratch for `at_step`. It also serves any geometry that is no larger."""
    return Geometry(geometry.heads.copy(), geometry.rows.copy())


def face_counts(geometry: Geometry) -> list[int]:
    """Return how many half-spaces `inner_faces` writes for each region."""
    spans = geometry.heads[["flat", "start", "stop"]].tolist()
    chords = [(1, b - a) if flat else count_chords(b - a - 2) for flat, a, b in spans]
    return [along * around for along, around in chords]


def most_faces(geometry: Geometry) -> int:
    """Return how many half-spaces `inner_faces` writes for all regions together."""
    return sum(face_counts(geometry))
