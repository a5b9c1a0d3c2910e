"""Sets of states, one kind to a file, and the reach-avoid specification made of them."""

from wassprop_gym.regions.box import Box
from wassprop_gym.regions.circle import Circle
from wassprop_gym.regions.during import During
from wassprop_gym.regions.moving import Moving
from wassprop_gym.regions.polytope import HalfSpace, Polytope
from wassprop_gym.regions.shape import Region, Shape
from wassprop_gym.regions.spec import ReachAvoid, as_regions, require_spec

__all__ = [
    "Box",
    "Circle",
    "During",
    "HalfSpace",
    "Moving",
    "Polytope",
    "ReachAvoid",
    "Region",
    "Shape",
    "as_regions",
    "require_spec",
]
