"""Polygons in a plane, for the outlines of regions. A view is `[[left, right], [bottom, top]]`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array

_PIXELS = 300


def view_corners(view: Array) -> Array:
    (left, right), (bottom, top) = view
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]])


def cut(corners: Array, normals: Array, offsets: Array) -> Array:
    """Return the part of a convex polygon where `normals @ x <= offsets`."""
    for normal, offset in zip(normals, offsets, strict=True):
        excess, kept = corners @ normal - offset, []
        if (excess <= 0).all():
            continue
        for index in range(len(corners)):
            before, here = excess[index - 1], excess[index]
            if (before > 0) != (here > 0):
                kept.append((here * corners[index - 1] - before * corners[index]) / (here - before))
            if here <= 0:
                kept.append(corners[index])
        corners = np.array(kept).reshape(-1, 2)
    return corners


def clip_to_view(corners: Array, view: Array) -> Array:
    limits = np.concatenate([view.max(axis=1), -view.min(axis=1)])
    return cut(corners, np.vstack([np.eye(2), -np.eye(2)]), limits)


def trace_contours(
    contains: Callable[[Array], Any], shown: list[int], through: Array, view: Array
) -> list[Array]:
    """Outline any set from its membership on a raster, whose rim is left out to close the lines."""
    from contourpy import contour_generator  # only pictures need it

    across, up = np.meshgrid(*(np.linspace(min(ends), max(ends), _PIXELS) for ends in view))
    states = np.tile(np.asarray(through, dtype=np.float64), (_PIXELS, _PIXELS, 1))
    states[..., shown[0]], states[..., shown[1]] = across, up
    inside = np.pad(contains(states[1:-1, 1:-1]), 1).astype(np.float64)
    return [np.asarray(line) for line in contour_generator(across, up, inside).lines(0.5)]
