"""`save_system` and `load_system`."""

import json

import numpy as np
import pytest

import wassprop_gym as wp

NOISE = wp.AmbiguityBall(
    wp.GaussianMixture([0.3, 0.7], [[0, 0.1], [0, 0]], [np.eye(2) * 1e-4] * 2),
    0.01,
    shape=[1e-6, 1],
)
POINTS = np.random.default_rng(0).normal(size=(50, 2)), np.linspace(-2, 2, 50)[:, None]


def swing(x, u):
    speed = np.clip(x[1] + 0.3 * np.sin(x[0]) + np.where(u[0] > 0, u[0] ** 2, u[0]), -8, np.inf)
    return np.array([x[0] + 0.05 * speed, speed])


def pendulum(noise=NOISE):
    domain, error = wp.Box([-8], [np.inf], dims=[1]), lambda x, u: [0, 0.01 * x[1] * u[0]]
    return wp.System(swing, noise, action_dim=1, domain=domain, error=error, angles=[0])


def copied(system, folder):
    wp.save_system(system, folder / "system.json")
    return wp.load_system(folder / "system.json")


def test_every_part_comes_back_exactly(tmp_path):
    system = pendulum()
    loaded = copied(system, tmp_path)
    assert np.array_equal(loaded(*POINTS), system(*POINTS))
    assert np.array_equal(loaded.error_at(*POINTS), system.error_at(*POINTS))
    assert (loaded.domain, loaded.angles, loaded.estimated) == (system.domain, (0,), False)
    assert np.array_equal(loaded.noise.shape, NOISE.shape) and loaded.noise.radius == 0.01
    assert np.array_equal(loaded.noise.center.covariances, NOISE.center.covariances)


def test_a_bare_system_and_a_foreign_report(tmp_path):
    bare = wp.System(lambda x: 0.5 * x, NOISE)
    loaded = copied(bare, tmp_path)
    assert (loaded.action_dim, loaded.error, loaded.domain, loaded.report) == (0, None, None, None)
    loaded = copied(bare.as_estimate({"by": "bench test"}), tmp_path)
    assert loaded.estimated and loaded.report == "{'by': 'bench test'}"


@pytest.mark.parametrize("options", [{}, {"bound": 1.0}, {"bound": [1, 1], "shaped": True}])
def test_a_fitted_ball_keeps_its_claim(tmp_path, options):
    ball = wp.fit_noise(0.01 * POINTS[0], components=1, **options)
    loaded = copied(pendulum(ball), tmp_path)
    assert loaded.noise.claim == ball.claim and loaded.estimated == (not options)


def test_a_file_may_be_laid_out_and_encoded_anew(tmp_path):
    wp.save_system(pendulum(), path := tmp_path / "system.json")
    text = json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True)
    path.write_text(text.replace("1.0,", "1,"), encoding="utf-16", newline="\r\n")
    assert np.array_equal(wp.load_system(path)(*POINTS), pendulum()(*POINTS))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 2', '"version": 3', "upgrade wassprop-gym"),
        ("gym system", "gym certificate", "not a system file"),
        ('"sin"', '"exec"', "dynamics: unknown operation 'exec'"),
        ('"arguments": [0]', '"arguments": [99]', "does not come before it"),
        ('"radius": 0.01', '"radius": NaN', "NaN is not JSON"),
        ('"angles": [0]', '"angles": [2]', "angles must list coordinates"),
        ('"error"', '"eror"', "did you mean 'error'"),
        ("0.05]", "0.06]", "changed since it was written"),
        ("\n}\n", "", "cut off"),
    ],
)
def test_damage_is_named(tmp_path, old, new, message):
    wp.save_system(pendulum(), path := tmp_path / "system.json")
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"system.json.*{message}"):
        wp.load_system(path)
