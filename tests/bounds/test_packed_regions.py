"""The kernels of every kind, against membership as the Python classes tell it."""

import math

import numpy as np
import pytest

from tests.random_regions import MAKERS, near_boundary
from wassprop_gym._jit.compile import entry
from wassprop_gym.bounds import geometry as kernels
from wassprop_gym.regions import Box, Circle, Moving, ReachAvoid
from wassprop_gym.regions.kinds import KINDS


@entry
def _ask(geometry, step, point, scratch, normal, pulls, normals, margins):
    placed = kernels.at_step(geometry, step, point, scratch)
    margin = kernels.separate(placed, 0, point, normal, pulls)
    count = kernels.inner_faces(placed, 0, point, normals, margins)
    return kernels.depth(placed, 0, point), margin, count, kernels.violates(placed, point)


def ask(geometry, point, step=0):
    """Return the first region's depth, outer half-space and inner faces, and the verdict of all."""
    faces, scratch = kernels.most_faces(geometry), kernels.empty_like(geometry)
    normal, normals, margins = np.zeros(len(point)), np.zeros((faces, len(point))), np.zeros(faces)
    memory = scratch, normal, np.zeros(len(geometry.rows)), normals, margins
    depth, margin, count, violated = _ask(geometry, step, np.array(point, float), *memory)
    return depth, (normal, margin), (normals[:count], margins[:count]), violated


def test_every_kind_is_tried():
    assert set(MAKERS) == set(KINDS)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_half_spaces_hold_a_moved_region_and_inner_faces_lie_in_it(kind, dim):
    rng = np.random.default_rng(dim)
    for _ in range(8):
        moving = Moving(MAKERS[kind](rng, dim), rng.normal(0, 0.1, (3, dim)), growth=0.02)
        geometry, step = kernels.pack_regions(dim, [moving]), int(rng.integers(6))
        region, point = moving.at(step), rng.normal(0, 0.7, dim)
        depth, (normal, margin), (normals, margins), violated = ask(geometry, point, step)
        assert violated == region.contains(point) == (depth >= 0)
        assert len(margins) == kernels.most_faces(geometry)
        np.testing.assert_allclose(np.linalg.norm([normal, *normals], axis=1), 1)
        inside, outside = near_boundary(region, rng, dim)
        assert ((point - inside) @ normal >= margin - 1e-9).all()
        assert ((outside - point) @ normals.T > margins).any(axis=1).all()
        assert (np.linalg.norm(outside - point, axis=1) >= depth).all()


@pytest.mark.parametrize(("size", "share"), [(2, 0.97), (3, 0.85), (4, 0.5)])
@pytest.mark.parametrize("offset", [0.0, 0.5, 0.95])
def test_inner_faces_keep_most_of_a_points_depth(size, share, offset):
    geometry = kernels.pack_regions(size, stay_in=[Circle(np.zeros(size), 1)])
    depth, _, (_, margins), _ = ask(geometry, np.full(size, -offset / math.sqrt(size)))
    assert share * depth <= margins.min() <= depth


def test_a_target_that_has_narrowed_away_holds_nothing():
    for region in (Circle([0, 0], 1), Box([-1, -1], [1, 1])):
        geometry = kernels.pack_regions(2, targets=[Moving(region, [0, 0], growth=0.3)])
        depth, _, (_, margins), _ = ask(geometry, [0, 0], 4)
        assert depth == pytest.approx(-0.2)
        assert margins.max() < 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("angles", [(0,), (0, 2)])
@pytest.mark.parametrize("role", ["avoid", "stay_in"])
def test_kernels_and_python_read_angles_alike(kind, angles, role):
    rng = np.random.default_rng(1)
    region = Moving(MAKERS[kind](rng, 3, bounded=True), [0.4, 0, 0.1], growth=0.01)
    geometry = kernels.pack_regions(3, **{role: [region]}, angles=angles)
    points = rng.normal([2, 0, 0.5], 1, (80, 3))
    expected = ReachAvoid(**{role: region}).violated(points, 5, angles)
    points[:, angles] += math.tau * rng.integers(-9, 9, (80, len(angles)))
    assert [ask(geometry, point, 5)[3] for point in points] == list(expected)
    assert 0 < expected.sum() < 80


def test_an_unknown_kind_is_an_error():
    geometry = kernels.pack_regions(2, [Circle([0, 0], 1)])
    geometry.heads["kind"] = 99
    with pytest.raises(ValueError, match="unknown kind"):
        ask(geometry, [0, 0])
