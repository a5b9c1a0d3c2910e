"""Lay regions out for kernels. Users may do this at every step, so it builds just two arrays."""

import struct
from collections.abc import Sequence

import numpy as np

from wassprop_gym.regions import Region
from wassprop_gym.regions.kinds import CODES
from wassprop_gym.regions.packed import AVOID, HEAD, NONE, STAY_IN, TARGET, Geometry
from wassprop_gym.regions.reading import read_region
from wassprop_gym.regions.rounded import count_chords


class Packer:
    """Collects regions in a space of dimension `dim`, and sets aside those that keep an `of`."""

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.mapped: list[tuple[int, Region]] = []
        self._heads: list[int] = []
        self._rows: list[float] = []

    def _append(
        self, role: int, region: Region, turning: Sequence[float] = (), widening: float = 1.0
    ) -> None:
        rows, width = self._rows, self.dim + 1
        kernels, block = region.base.pack(self.dim)
        start, motion, settled, turns = len(rows) // width, NONE, 0, NONE
        rows += block
        stop = len(rows) // width
        if block := region.schedule(self.dim, widening if role == AVOID else -1.0):
            motion, settled = stop, len(block) // width - 1
            rows += block
        if turning:
            turns = len(rows) // width
            rows += turning
        self._heads += (role, CODES[kernels], kernels.flat, start, stop, motion, settled, turns)

    def add(self, role: int, regions: Sequence[Region | None], angles: Sequence[int] = ()) -> None:
        for region in regions:
            if region is None:
                continue
            shape = region.base
            if shape.of is None and (not angles or set(angles).isdisjoint(shape.reads(self.dim))):
                self._append(role, region)
                continue
            reading = read_region(region, self.dim, angles, inward=role != AVOID)
            if reading.axes:
                for copy, picks, widening in reading.copies():
                    self._append(role, copy, [*reading.middle, 0.0, *picks, 0.0], widening)
            elif reading.region.base.of is None:
                self._append(role, reading.region)
            else:
                self.mapped.append((role, reading.region))

    def finish(self) -> Geometry:
        heads = bytearray(struct.pack(f"{len(self._heads)}q", *self._heads))
        rows = bytearray(struct.pack(f"{len(self._rows)}d", *self._rows))
        return Geometry(np.frombuffer(heads, HEAD), np.frombuffer(rows).reshape(-1, self.dim + 1))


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
