"""Where to put the grid, and how fine to make it. Any choice is sound; a good one is tight."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.grid.blur import DEVIATIONS
from wassprop_gym.methods.grid.cells import Grid
from wassprop_gym.methods.grid.simulation import nominal_states
from wassprop_gym.regions import During, Region

_SAMPLES = 2048
_DEFAULT_CELLS = {1: 2048, 2: 400, 3: 80}
_MOST_CELL_STEPS = 1e7  # Less than a minute of work.
# A ball of order 2 can throw 1 / 900 of its mass this many radii away.
_MARGIN_IN_RADII = 30.0


def _changes(region: Region, dim: int) -> bool:
    return isinstance(region, During) or bool(region.schedule(dim, 1.0))


def _bounding_box(region: Region | None, system: System) -> tuple[Array, Array]:
    """Return a box around a region that stands still, open along the angles."""
    dim = system.state_dim
    region = region and region.in_states(dim)
    if region is None or region.base.of is not None or _changes(region, dim):
        return np.full(dim, -np.inf), np.full(dim, np.inf)
    low, high = region.base.extent(dim)
    low[list(system.angles)], high[list(system.angles)] = -np.inf, np.inf
    return low, high


def _survey(system: System, initial: AmbiguityBall, actions: Array) -> tuple[Array, Array, Array]:
    """Return a box around about six deviations of the nominal states, and each step's mean."""
    low = high = mean = initial.center.mean
    path = []
    for states in nominal_states(system, initial.center, actions, _SAMPLES):
        states = states[~np.isnan(states[:, 0])]
        if len(states):
            mean, margin = states.mean(axis=0), 2.5 * states.std(axis=0)
            low = np.minimum(low, states.min(axis=0) - margin)
            high = np.maximum(high, states.max(axis=0) + margin)
        path.append(mean)
    return low, high, np.array(path)


def _default_cells(system: System, extent: Array, steps: int) -> int:
    """Return the usual count, or less for wide noise, a large graph or a long horizon."""
    count = _DEFAULT_CELLS[system.state_dim]
    variances = np.diagonal(system.noise.center.covariances, axis1=1, axis2=2)
    reach = np.minimum(2 * DEVIATIONS * np.sqrt(variances) / extent, 2.0)
    while count > 32:
        work = max((reach * count + 8).sum(), len(system.graph.edges) / 8)
        total = count**system.state_dim
        if work * total <= 5e7 and steps * total <= _MOST_CELL_STEPS:
            break
        count -= count // 16
    return count


def place_grid(
    system: System,
    initial: AmbiguityBall,
    stay_in: Region | None,
    actions: Array,
    cells: int | None,
) -> tuple[Grid, Array] | None:
    """Return a grid inside the domain and the nominal path of means, or None if no window fits.

    The window holds the nominal states, with room for the drift that cells cause and for mass that
    the balls throw. Beyond `stay_in` that room would be wasted.
    """
    low, high, path = _survey(system, initial, actions)
    low, high = np.clip([low, high], system.low, system.high)
    radius = initial.radius + system.noise.radius * np.sqrt(max(len(actions), 1))
    margin = 0.08 * (high - low) + _MARGIN_IN_RADII * radius
    size = np.maximum(-low, high)
    least = np.where(margin > 1e-9 * size, 0.0, 1e-3 * (max(size.max(), margin.max()) or 1.0))
    inner_low, inner_high = _bounding_box(stay_in, system)
    low = np.minimum(low, np.maximum(low - margin, inner_low)) - least
    high = np.maximum(high, np.minimum(high + margin, inner_high)) + least
    low, high = np.clip([low, high], system.low, system.high)
    if not (np.isfinite(high - low) & (high - low > 1e-10 * size)).all():
        return None
    grid = Grid(low, high, cells or _default_cells(system, high - low, len(actions)))
    return grid, np.clip(path, low, high)
