"""A picture of a certificate: the states over time, then the radius and the risk by step."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from wassprop_gym._base.checks import Array, as_count, require_type
from wassprop_gym.certificates.certificate import Certificate, has_regions
from wassprop_gym.distributions import GaussianMixture, around_zero
from wassprop_gym.files.atomic import StrPath
from wassprop_gym.files.text import round_down, round_up
from wassprop_gym.methods.grid.simulation import nominal_states
from wassprop_gym.methods.lifting import Lifted, lift
from wassprop_gym.methods.tube import read_control
from wassprop_gym.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    RED,
    draw_regions,
    new_figure,
    picture_format,
    plain,
    raster_patch,
    region_styles,
    save_figure,
)
from wassprop_gym.regions import Box, Moving, ReachAvoid
from wassprop_gym.regions.polygons import view_corners

ESTIMATED = " (estimated)"
_SAMPLES = 150
_BOX_POINTS = 32
_LEVELS = 1000
_MOST_STEPS_DRAWN = 40
_FARTHEST = 1e100  # Matplotlib overflows on numbers near the end of float64.


def _read_coordinates(coordinates: Sequence[int] | None, dim: int) -> list[int]:
    if coordinates is None:
        return list(range(min(dim, 2)))
    chosen = [as_count(index, "each of coordinates", 0) for index in coordinates]
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen) or max(chosen) >= dim:
        raise ValueError(
            f"coordinates must be one or two different numbers from 0 to {dim - 1}, got {chosen}"
        )
    return chosen


def _drawn_steps(certificate: Certificate) -> list[int]:
    """Return all steps, or an even choice from a long horizon."""
    count = min(certificate.steps, _MOST_STEPS_DRAWN) + 1
    return [round(step) for step in np.linspace(0, certificate.steps, count)]


def _starts(lifted: Lifted) -> GaussianMixture:
    """Return the start's centre, or points all over its box."""
    if not isinstance(lifted.start, Box):
        return lifted.start.center
    low, high = lifted.start.limits(dim := lifted.layout.size)
    shares = np.random.default_rng(0).random((_BOX_POINTS, dim))
    drawn = (lifted.layout.first or around_zero(dim)).center.covariance
    weights, spreads = np.full(_BOX_POINTS, 1 / _BOX_POINTS), np.tile(drawn, (_BOX_POINTS, 1, 1))
    return GaussianMixture(weights, (1 - shares) * low + shares * high, spreads)


def _samples(certificate: Certificate) -> Array:
    """Return rows `[state, step]` of trajectories under the centres' laws, and any parameters."""
    control = certificate.options["actions"], certificate.options["policy"]
    lifted = lift(certificate.system, certificate.initial, certificate.steps, *control, True)
    system, actions = read_control(lifted.plant, certificate.steps, lifted.actions, lifted.policy)
    wanted, own = set(_drawn_steps(certificate)), lifted.layout.state
    clouds = (each[:, own] for each in nominal_states(system, _starts(lifted), actions, _SAMPLES))
    rows = np.vstack(
        [
            np.insert(cloud, cloud.shape[1], k, axis=1)
            for k, cloud in enumerate(clouds)
            if k in wanted
        ]
    )
    return np.asarray(rows[np.abs(rows).max(axis=1) < _FARTHEST])


def _view(samples: Array, low: Array, high: Array, marks: Sequence[float]) -> tuple[float, float]:
    """Return limits around one coordinate's samples, and the bounds and marks that lie near."""
    least, most = (samples.min(), samples.max()) if len(samples) else (0.0, 0.0)
    extent = (most - least) or max(abs(most), 1.0)
    others = np.concatenate([low, high, marks])
    near = others[(others > least - 2 * extent) & (others < most + 2 * extent)]
    least, most = near.min(initial=least), near.max(initial=most)
    margin = max(0.06 * ((most - least) or extent), 1e-9 * abs(most))
    return least - margin, most + margin


def _marks(spec: ReachAvoid, axis: int, dim: int) -> list[float]:
    """Return where regions begin and end along one coordinate."""
    shapes = [r.in_states(dim).base for r in (*spec.avoid, *spec.reach, spec.stay_in) if r]
    return [end for shape in shapes if shape.of is None for end in shape.span(dim, axis)]


def _limits(certificate: Certificate, samples: Array, axis: int) -> tuple[float, float]:
    marks = _marks(certificate.spec, axis, certificate.system.state_dim)
    low, high = certificate.mean_low[:, axis], certificate.mean_high[:, axis]
    marks += [certificate.path_low[:, axis].min(), certificate.path_high[:, axis].max()]
    values = samples[:, axis]
    if (run := certificate.counterexample) is not None:
        passed = np.append(run.states[: int(run.step) + 1, axis], run.state[axis])
        values = np.append(values, passed.clip(-_FARTHEST, _FARTHEST))
    return _view(values, low, high, marks)


def _mean_outline(certificate: Certificate, step: int, shown: list[int]) -> Array:
    """Return the box of the mean's bounds; without a grid, its part within the ball's circle."""
    low, high = certificate.mean_low[step, shown], certificate.mean_high[step, shown]
    ball = certificate.tube[step]
    if certificate.cells is not None or not np.isfinite(ball.radius):
        return np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
    angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    circle = ball.radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.asarray(np.clip(ball.center.mean[shown] + circle, low, high))


def _cut_state(certificate: Certificate) -> Array:
    """Return the state through which regions are cut: the centre's mean where it matters most."""
    if certificate.counterexample is not None:
        return certificate.counterexample.state.clip(-_FARTHEST, _FARTHEST)
    failure = certificate.failure
    step = int(np.argmax(certificate.step_risks)) if failure is None else failure.step
    return np.nan_to_num(certificate.tube[step].center.mean).clip(-_FARTHEST, _FARTHEST)


def _path_label(certificate: Certificate) -> str:
    return f"path, at risk {certificate.max_risk:g}"


def _draw_path_boxes(axes: Axes, certificate: Certificate, shown: list[int], frame: Array) -> None:
    """Draw the boxes that hold the whole path, at the steps where they are shown."""
    corners = np.stack([certificate.path_low, certificate.path_high], axis=1)[:, :, shown]
    ends = [corners[step] for step in _drawn_steps(certificate)]
    if boxes := [view_corners(box.clip(*frame).T) for box in ends if np.isfinite(box).any()]:
        look: dict[str, Any] = {
            "fc": (BLUE, min(0.05, 0.3 / len(boxes))),
            "ec": (BLUE, 0.5),
            "lw": 0.6,
        }
        axes.add_collection(PolyCollection(boxes, **look, zorder=0.9), autolim=False)
        axes.fill([], [], **look, label=_path_label(certificate))


def _draw_plane(axes: Axes, certificate: Certificate, samples: Array, shown: list[int]) -> None:
    view = np.array([_limits(certificate, samples, axis) for axis in shown])
    sides = np.diff(view)
    if sides.max() < 3 * sides.min():  # Use one scale for both, so that circles are round.
        view += (sides.max() - sides) * [-0.5, 0.5]
    axes.set(xlim=view[0], ylim=view[1], box_aspect=1)
    system, through = certificate.system, _cut_state(certificate)
    draw_regions(
        axes, certificate.spec, through, shown, system.domain, certificate.steps, system.angles
    )
    scale = matplotlib.colors.Normalize(0, max(certificate.steps, 1))
    colours = matplotlib.colormaps["plasma"].resampled(256)
    colours = matplotlib.colors.ListedColormap(colours(np.linspace(0, 0.8, 256)))
    across, up, times = samples[:, [*shown, -1]].T
    dots = axes.scatter(across, up, c=times, s=3, lw=0, alpha=0.6, cmap=colours, norm=scale)
    steps, frame = _drawn_steps(certificate), (view + np.diff(view) * [-1, 1]).T
    outlines = [_mean_outline(certificate, step, shown).clip(*frame) for step in steps]
    edges = colours(scale(np.array(steps))) * [0.55, 0.55, 0.55, 1]  # Darker than the samples.
    axes.add_collection(
        PolyCollection(outlines, facecolors="none", edgecolors=edges, lw=1, zorder=3), autolim=False
    )
    _draw_path_boxes(axes, certificate, shown, frame)
    axes.plot([], [], "o" if certificate.cells is None else "s", mfc="none", c=GREY, label="mean")
    axes.plot([], [], ".", ms=3, c=GREY, label="nominal samples")
    bar = axes.inset_axes((1.02, 0.0, 0.03, 1.0))
    axes.figure.colorbar(dots, cax=bar, label="step", ticks=MaxNLocator(integer=True))


def _draw_timed_regions(axes: Axes, certificate: Certificate, axis: int) -> None:
    """Draw each region's cut along one coordinate, in a column for each drawn step."""
    system, (bottom, top) = certificate.system, axes.get_ylim()
    levels = np.linspace(bottom - 0.02 * (top - bottom), top + 0.02 * (top - bottom), _LEVELS + 1)
    low, high = np.tile(_cut_state(certificate), (2, _LEVELS, 1))
    low[:, axis], high[:, axis] = levels[:-1], levels[1:]
    groups = region_styles(certificate.spec, system.domain, system.state_dim, system.angles)
    for label, readings, style in groups:
        labels = iter([label])
        for reading in readings:
            moves = isinstance(reading.region, Moving)
            steps = np.array(_drawn_steps(certificate) if moves else [0])
            sides = np.array([-2, *(steps[1:] + steps[:-1]) / 2, certificate.steps + 2])
            inside = np.array([reading.may_touch(low, high, int(step)) for step in steps])
            inside &= np.array([[reading.region.counts_at(step)] for step in steps])
            if inside.any():
                patch = raster_patch(inside, sides, levels)
                patch.set(label=next(labels, None), **style)
                axes.add_artist(patch)


def _draw_history(axes: Axes, certificate: Certificate, samples: Array, axis: int) -> None:
    steps = certificate.steps
    bottom, top = _limits(certificate, samples, axis)
    axes.set(xlim=(-0.5, steps + 0.5), ylim=(bottom, top), xlabel="step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _draw_timed_regions(axes, certificate, axis)
    times, values = samples[:, [-1, axis]].T
    axes.scatter(times, values, s=4, lw=0, c=GREY, alpha=0.5, label="nominal samples")
    band = np.clip([certificate.mean_low, certificate.mean_high], bottom, top)[:, :, axis]
    axes.fill_between(range(steps + 1), *band, fc=(BLUE, 0.3), ec=BLUE, label="mean", zorder=3)
    path = np.array([certificate.path_low, certificate.path_high])[:, :, axis]
    if (known := np.isfinite(path).any(axis=0)).any():
        look: dict[str, Any] = {"fc": (BLUE, 0.08), "ec": (BLUE, 0.5), "ls": "--"}
        band, label = path.clip(2 * bottom - top, 2 * top - bottom), _path_label(certificate)
        axes.fill_between(range(steps + 1), band[0], band[1], where=known, **look, label=label)


def _draw_counterexample(axes: Axes, certificate: Certificate, shown: list[int]) -> None:
    if (run := certificate.counterexample) is None:
        return
    points = np.column_stack([run.path, run.path_steps]).clip(-_FARTHEST, _FARTHEST)
    columns = shown if len(shown) == 2 else [-1, *shown]
    axes.plot(*points[:, columns].T, c="black", lw=1.2, label="counterexample", zorder=4)
    if run.region != "reach":
        place = np.append(run.state, run.step)[columns]
        axes.plot(*place, "X", c=RED, mec="black", ms=9, label="its violation", zorder=5)


def _draw_radius(axes: Axes, certificate: Certificate, marker: str) -> None:
    radii = np.array([ball.radius for ball in certificate.tube])
    sources = certificate.tube.sources
    if sources is not None and radii.max() < _FARTHEST:
        shares = {name: [split[name] for split in sources] for name in sources[0]}
        colours = dict(zip(shares, matplotlib.color_sequences["Pastel1"], strict=False))
        used = [name for name, share in shares.items() if max(share) > 0.005 * radii.max()]
        if used:
            layers, fills = [shares[name] for name in used], [colours[name] for name in used]
            axes.stackplot(range(len(radii)), layers, labels=used, colors=fills)
    curves = [(radii, BLUE, "ball")]
    if certificate.cells is not None:
        halves = 0.5 * (certificate.mean_high - certificate.mean_low).max(axis=1)
        curves.append((halves, GREY, "mean's half-width"))
    for values, colour, label in curves:
        axes.plot(np.where(values < _FARTHEST, values, np.nan), marker, c=colour, label=label)
    axes.set(ylabel="radius", ylim=(0, None))


def _draw_risk(axes: Axes, certificate: Certificate, marker: str) -> None:
    curves = [(certificate.risks, RED, "violation so far")]
    if certificate.spec.reach:
        curves.append((1 - certificate.reach_probabilities, GREEN, "no safe arrival yet"))
    values = np.concatenate([curve for curve, _, _ in curves] + [[certificate.max_risk, 1.0]])
    floor = max(1e-12, 0.3 * values.min())  # Smaller bounds are drawn on the axis.
    for curve, colour, label in curves:
        axes.plot(np.maximum(curve, floor), marker, c=colour, label=label, clip_on=False)
    axes.axhline(max(certificate.max_risk, floor), c="black", ls="--", lw=1, label="max_risk")
    axes.set(yscale="log", ylim=(floor, 2), ylabel="probability, at most")


def _draw_curves(panels: Sequence[Axes], certificate: Certificate) -> None:
    marker = ".-" if certificate.steps <= _MOST_STEPS_DRAWN else "-"
    for axes, draw in zip(panels, (_draw_radius, _draw_risk), strict=False):
        draw(axes, certificate, marker)
        axes.set_xlim(-0.5, certificate.steps + 0.5)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=8)
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel("step")


def _verdict(certificate: Certificate) -> str:
    if not has_regions(certificate):
        return f"The radius at step {certificate.steps} is {round_up(certificate.tube[-1].radius)}"
    text = f"risk at most {round_up(certificate.risk)}"
    if certificate.spec.reach:
        text += f", reach probability at least {round_down(certificate.reach_probability)}"
    if certificate.failure is None:
        return f"Holds: {text}"
    if (run := certificate.counterexample) is not None:
        place = f"{run.region}, step {run.step:.4g}"
        return f"Refuted ({place}): it fails with a chance of at least {round_down(run.chance)}"
    return f"Not proved ({certificate.failure.region}, step {certificate.failure.step}): {text}"


def plot_certificate(
    certificate: Certificate,
    path: StrPath | None = None,
    *,
    coordinates: Sequence[int] | None = None,
    title: str | None = None,
    names: Sequence[str] | None = None,
) -> Figure:
    """Draw a certificate, write it to `path` (.png or .svg) if given, and return the figure.

    Args:
        coordinates: Two coordinates to draw against each other (default: the first two), or one
            to draw against time. Regions are cut at fixed values of the others.
        title: A heading, shown as it is.
        names: A label for each coordinate of the state.
    """
    require_type(certificate, Certificate, "certificate", "certify(system, initial, spec, steps)")
    dim = certificate.system.state_dim
    shown = _read_coordinates(coordinates, dim)
    labels = [f"x[{axis}]" for axis in range(dim)] if names is None else list(map(plain, names))
    if len(labels) != dim:
        raise ValueError(f"names must have one entry for each of {dim} coordinates, got {names}")
    if path is not None:
        picture_format(path)
    figure, layout = new_figure(11.0, 6.0), "sr;sp" if has_regions(certificate) else "sr"
    states, *panels = figure.subplot_mosaic(layout, width_ratios=(4, 3)).values()
    samples = _samples(certificate)
    if len(shown) == 2:
        _draw_plane(states, certificate, samples, shown)
        states.set_xlabel(labels[shown[0]])
    else:
        _draw_history(states, certificate, samples, shown[0])
    _draw_counterexample(states, certificate, shown)
    states.set_ylabel(labels[shown[-1]])
    if len(shown) < dim and has_regions(certificate):
        cut = "the violation" if certificate.counterexample else "the mean at the riskiest step"
        states.set_title(f"regions are cut through {cut}", fontsize="small")
    named = {label: each for each, label in zip(*states.get_legend_handles_labels(), strict=True)}
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.1), "ncols": 4}
    states.legend(named.values(), named, **below, frameon=False, fontsize=9)
    _draw_curves(panels, certificate)
    verdict = _verdict(certificate) + ESTIMATED * certificate.estimated
    figure.suptitle(verdict if title is None else f"{plain(title)}\n{verdict}")
    if path is not None:
        save_figure(figure, path)
    return figure
