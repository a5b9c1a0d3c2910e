"""Balls and regions as scenarios and certificates spell them."""

from typing import Annotated, Any, ClassVar

import numpy as np

from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.files import limits
from wassprop_gym.files.tables import (
    Count,
    ExtendedNumber,
    ExtendedNumbers,
    Items,
    Numbers,
    Table,
    Whole,
    length_within,
    located,
    within,
)
from wassprop_gym.regions import Box, Circle, HalfSpace, Polytope, ReachAvoid, Region

# In TOML, a key that is written below a [table] belongs to that table.
MISPLACED = dict.fromkeys(
    ["name", "description", "steps", "max_risk", "state_names", "action_names", "actions"],
    "move it to the top of the file, above the first [table]",
)
_SHAPES: dict[type[Region], tuple[str, str]] = {
    Circle: ("center", "radius"),
    Box: ("low", "high"),
    HalfSpace: ("normal", "offset"),
    Polytope: ("normals", "offsets"),
}


class BallTable(Table):
    """A radius around one Gaussian (`mean`, `covariance`) or around a mixture."""

    hints: ClassVar[dict[str, str]] = MISPLACED | dict.fromkeys(
        ["std", "sd", "sigma", "deviation"], "give its square as 'covariance'"
    )

    radius: ExtendedNumber
    mean: Numbers | None = None
    covariance: Numbers | None = None
    weights: Numbers | None = None
    means: Numbers | None = None
    covariances: Numbers | None = None
    order: Annotated[Count, within(limits.ORDER)] = 2
    shape: Numbers | None = None

    def _center(self) -> GaussianMixture:
        given = self.given("mean", "covariance", "weights", "means", "covariances")
        if given not in ({"mean", "covariance"}, {"weights", "means", "covariances"}):
            raise ValueError(
                "give mean and covariance, or weights, means and covariances; "
                f"got {', '.join(sorted(given)) or 'none of them'}"
            )
        means = np.atleast_2d(np.asarray(self.means if self.mean is None else self.mean))
        limits.DIMENSION.check(means.shape[-1])
        limits.COMPONENTS.check(len(means))
        limits.MIXTURE_SIZE.check(means.size * means.shape[-1])
        parts: dict[str, Any] = {key: getattr(self, key) for key in given}
        return GaussianMixture(**parts) if self.mean is None else GaussianMixture.normal(**parts)

    def build(self, dim: int | None = None) -> AmbiguityBall:
        """Return the ball, which must have the dimension `dim` if that is given."""
        center = self._center()
        if dim not in (None, center.dim):
            raise ValueError(f"has dimension {center.dim}, but the state has dimension {dim}")
        return AmbiguityBall(center, self.radius, order=self.order, shape=self.shape)


def describe_ball(ball: AmbiguityBall) -> dict[str, Any]:
    """Return what a `BallTable` reads."""
    shape = {} if ball.shape is None else {"shape": ball.shape}
    return {"radius": ball.radius, "order": ball.order, **vars(ball.center), **shape}


class RegionTable(Table):
    """A circle, box, half-space or polytope, told apart by the keys."""

    hints: ClassVar[dict[str, str]] = MISPLACED | dict.fromkeys(
        ["kind", "type", "shape"], "leave it out: the other keys tell a region's kind"
    )

    center: Numbers | None = None
    radius: float | None = None
    low: ExtendedNumbers | None = None
    high: ExtendedNumbers | None = None
    normal: Numbers | None = None
    offset: float | None = None
    normals: Numbers | None = None
    offsets: Numbers | None = None
    dims: Annotated[Items[Whole], length_within(limits.DIMENSION)] | None = None

    def count_faces(self, dim: int) -> int:
        """Bound the number of half-spaces that describe the region."""
        return 2 * dim if self.offsets is None else int(self.offsets.size)

    def build(self, dim: int) -> Region:
        """Return the region, which must fit a state of dimension `dim`."""
        limits.FACES.check(self.count_faces(dim))
        given = self.given(*RegionTable.model_fields)
        for kind, keys in _SHAPES.items():
            if given - ({"dims"} if kind in (Circle, Box) else set()) == set(keys):
                region = kind(**{key: getattr(self, key) for key in given})
                region.contains(np.zeros((0, dim)))  # This checks the dimension.
                return region
        raise ValueError(
            "a region has center and radius, or low and high (each may have dims), or normal and "
            f"offset, or normals and offsets; got {', '.join(sorted(given)) or 'no key'}"
        )

    def build_box(self, dim: int) -> Box:
        """Return a region that must be a box."""
        box = self.build(dim)
        if not isinstance(box, Box):
            raise ValueError("must be a box; give low and high")
        return box


def describe_region(region: Region) -> dict[str, Any]:
    """Return what a `RegionTable` reads."""
    keys = next(keys for kind, keys in _SHAPES.items() if isinstance(region, kind))
    values = {key: getattr(region, key, None) for key in (*keys, "dims")}
    return {key: value for key, value in values.items() if value is not None}


Regions = Annotated[Items[RegionTable], length_within(limits.REGIONS)]


def build_regions(tables: list[RegionTable], dim: int, name: str) -> list[Region]:
    """Return the regions of the list `name`."""
    limits.REGIONS_SIZE.check(dim * sum(table.count_faces(dim) for table in tables))
    regions = []
    for index, table in enumerate(tables):
        with located(f"{name}[{index}]"):
            regions.append(table.build(dim))
    return regions


class SpecTable(Table):
    """The regions of a specification, and the domain."""

    avoid: Regions = []  # noqa: RUF012 (pydantic copies defaults)
    reach: Regions = []  # noqa: RUF012
    stay_in: RegionTable | None = None
    domain: RegionTable | None = None

    def build_spec(self, dim: int) -> ReachAvoid:
        """Return the specification for a state of dimension `dim`."""
        with located("stay_in"):
            stay_in = self.stay_in.build(dim) if self.stay_in else None
        avoid = build_regions(self.avoid, dim, "avoid")
        return ReachAvoid(avoid, build_regions(self.reach, dim, "reach"), stay_in)

    def build_domain(self, dim: int) -> Box | None:
        """Return the domain, if there is one."""
        with located("domain"):
            return self.domain.build_box(dim) if self.domain else None


def describe_spec(spec: ReachAvoid, domain: Box | None) -> dict[str, Any]:
    """Return what a `SpecTable` reads."""
    return {
        "avoid": [describe_region(region) for region in spec.avoid],
        "reach": [describe_region(region) for region in spec.reach],
        "stay_in": spec.stay_in and describe_region(spec.stay_in),
        "domain": domain and describe_region(domain),
    }
