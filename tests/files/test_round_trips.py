"""What `certify` has just written verifies, also where a last digit decides the branch."""

import numpy as np
import pytest

import wassprop_gym as wp


def random_ball(rng, mean, size):
    """It may be a mixture, singular, a point, or shaped."""
    count, dim = rng.choice([1, 3]), len(mean)
    roots = rng.normal(0, size, (count, dim, dim)) * (rng.random(dim) < 0.7)
    means = mean + (count > 1) * rng.normal(0, size, (count, dim))
    center = wp.GaussianMixture(rng.dirichlet(np.ones(count)), means, roots @ roots.mT)
    radius, stretch = rng.choice([0, size / 10]), rng.normal(size=(dim, dim))
    shape = (stretch @ stretch.T + np.eye(dim)) * radius**2 / 3
    return wp.AmbiguityBall(center, radius, shape=shape if radius and rng.random() < 0.3 else None)


@pytest.mark.parametrize("seed", range(12))
def test_a_start_on_a_switching_line_verifies(tmp_path, seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 2
    (normal, shift, mean), offset = rng.normal(0, 0.3, (3, dim)), rng.normal(0, 0.1)
    first, second = rng.normal(0, 0.4, (2, dim, dim))
    f = wp.piecewise_affine([(wp.HalfSpace(normal, offset), first, shift)], second)
    mean -= normal * (normal @ mean - offset) / (normal @ normal)
    system = wp.System(f, random_ball(rng, np.zeros(dim), 0.01), error=rng.choice([None, 1e-3]))
    start = random_ball(rng, mean, 0.02) if seed % 3 else wp.Box(mean, mean + 0.01)
    spec = wp.ReachAvoid(stay_in=wp.Polytope(rng.normal(size=(3, dim)), np.full(3, 2.5)))
    method = ["auto", "path", "quantized", "grid"][seed // 3]
    found = wp.certify(system, start, spec, 3, method=method, locations=12, components=3, cells=20)
    wp.save_certificate(found, tmp_path / "proof.json")
    again = wp.verify_certificate(tmp_path / "proof.json")
    assert again.unsupported == () and again.holds == found.holds
