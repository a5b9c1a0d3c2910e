"""Every kind of region, moving or on a function, in scenarios, certificates and pictures."""

import numpy as np
import pytest

import wassprop_gym as wp
from tests.random_regions import MAKERS
from wassprop_gym.plots.canvas import draw_regions, new_figure
from wassprop_gym.plots.certificate import plot_certificate
from wassprop_gym.regions.kinds import KINDS

SCENARIO = """
steps = 3
dynamics = { kind = "linear", A = [[0.5, 0.0], [0.0, 0.5]] }
noise = { mean = [0, 0], covariance = 1e-4, radius = 0.001 }
initial = { mean = [0, 0], covariance = 1e-4, radius = 0.001 }
[[avoid]]
center = [3, 0]
radius = 0.5
"""


def scenario(tmp_path, more, **options):
    (tmp_path / "s.toml").write_text(SCENARIO + more)
    return wp.load_scenario(tmp_path / "s.toml", **options)


def test_a_scenario_gives_motion_and_functions(tmp_path):
    (tmp_path / "arm.py").write_text("def square(x):\n    return x**2\n")
    more = (
        'moves = [-1, 0]\ngrowth = [0.1, 0.2]\nof = { kind = "python", function = "arm.py:square" }'
    )
    circle = wp.Circle([3, 0], 0.5, of=lambda x: x**2)
    spec = scenario(tmp_path, more, allow_python=True).spec
    assert spec.avoid == (wp.Moving(circle, [-1, 0], growth=[0.1, 0.2]),)
    with pytest.raises(ValueError, match="avoid.0.: of: .*--allow-python"):
        scenario(tmp_path, more)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("moves = [1, 2, 3]", "moves and growth: offsets must have shape"),
        ("growth = -1", "non-negative"),
        ("velocity = [1, 0]", "did you mean 'moves'"),
        ('of = { kind = "linear", A = [[1, 0]] }', "has dimension 1"),
        ('of = { kind = "linear", A = [[1, 0]], B = [[1]] }', "of the state alone"),
        ('of = { kind = "linear" }', "of: the key 'A' is missing"),
        ("[domain]\nlow = [-1, -1]\nhigh = [1, 1]\nmoves = [1, 0]", "only for avoid, reach"),
    ],
)
def test_faults_are_named(tmp_path, more, message):
    with pytest.raises(ValueError, match=message):
        scenario(tmp_path, more)


@pytest.mark.parametrize("kind", KINDS)
def test_a_certificate_keeps_its_regions(tmp_path, kind):
    shape = MAKERS[kind](np.random.default_rng(0), 2)
    far = shape.moved(np.full(shape.size, -4.0), 0.0)
    spec = wp.ReachAvoid(
        [far, wp.Moving(far, np.full((2, shape.size), 0.1), growth=0.1)],
        wp.Moving(shape, np.full(shape.size, 0.01), growth=[0, 0.1]),
        shape.with_function(lambda x: x + np.sin(x)),
    )
    given = scenario(tmp_path, "")
    certificate = wp.certify(given.system, given.initial, spec, 3)
    assert certificate.certified and certificate.reach_certified
    wp.save_certificate(certificate, tmp_path / "c.json")
    assert wp.load_certificate(tmp_path / "c.json").problem.spec == spec
    assert wp.verify_certificate(tmp_path / "c.json").holds
    for coordinates in ([0, 1], [0]):
        legend = plot_certificate(certificate, coordinates=coordinates).axes[0].get_legend()
        assert "reach" in [text.get_text() for text in legend.get_texts()]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("of", [None, lambda x: x + 0.3 * np.sin(x[::-1])])
@pytest.mark.parametrize("angles", [(), (0,)])
def test_pictures_show_the_states_in_a_region(kind, of, angles):
    rng = np.random.default_rng(1)
    for shown in ([0, 1], [2, 0]):
        spec = wp.ReachAvoid(MAKERS[kind](rng, 3, bounded=True).with_function(of))
        turning, axes = () if of else angles, new_figure().subplots()
        axes.set(xlim=(-7, 7), ylim=(-7, 7))
        states = np.tile([0.2, -0.1, 0.3], (2000, 1))
        draw_regions(axes, spec, states[0], shown, angles=turning)
        states[:, shown] = rng.uniform(-7, 7, (2000, 2))
        inside = spec.violated(states, angles=turning)
        drawn = np.zeros(2000, dtype=bool)
        for loop in axes.patches[0].get_path().to_polygons():
            drawn |= type(axes.patches[0].get_path())(loop).contains_points(states[:, shown])
        assert (drawn != inside).sum() <= 0.1 * inside.sum() > 0
