"""The table of kinds. Checks of arguments, files and the kernels' dispatch are all made from it."""

from wassprop_gym.regions.box import Box
from wassprop_gym.regions.circle import Circle
from wassprop_gym.regions.ellipsoid import Ellipsoid
from wassprop_gym.regions.polytope import HalfSpace, Polytope
from wassprop_gym.regions.shape import Shape

KINDS: tuple[type[Shape], ...] = (Circle, Ellipsoid, Box, HalfSpace, Polytope)

KIND_NAMES = ", ".join(kind.__name__ for kind in KINDS[:-1]) + f" or {KINDS[-1].__name__}"
# The number by which a packed region names its kernels. No file stores it.
CODES = {kernels: code for code, kernels in enumerate(dict.fromkeys(k.kernels for k in KINDS))}
