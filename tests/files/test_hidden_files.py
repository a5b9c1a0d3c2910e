"""A sensor, parameters, noise inside `f` and a delay, in system files and scenarios."""

import json

import numpy as np
import pytest

import wassprop_gym as wp
from wassprop_gym.dynamics.graph.evaluation import evaluate

ROWS = np.random.default_rng(0).normal(size=(40, 5))
LINEAR = """
steps = 20
state_names = ["place", "speed"]

[dynamics]
kind = "linear"
A = [[1, 0.1], [0, 0.9]]
B = [[0], [0.2]]
G = [[0], [0.5]]
P = [[0.01], [0.1]]
clip_action = { low = [-1], high = [1] }
additive = false
state_dim = 2
delay = 2

[parameters]
low = [-0.1]
high = [0.2]

[noise]
mean = [0]
covariance = 1e-4
radius = 1e-3

[sensor]
h = { kind = "linear", A = [[1, 0]] }
missed = 3

[sensor.noise]
mean = [0]
covariance = 1e-6
radius = 1e-4

[policy]
kind = "linear"
A = [[-0.3]]

[initial]
low = [-0.1, 0]
high = [0.1, 0]

[stay_in]
low = [-1]
high = [1]
dims = [0]
"""


def ball(dim, variance=1e-4, radius=1e-3):
    return wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(dim), variance), radius)


def cart(x, u, w=(0.0,), p=(1.0,)):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0] * (1 + w[0]) / p[0]])


def whole(system, rows):
    return evaluate(system.whole, rows[:, : system.whole.state_dim + 1].copy())


def scenario(folder, text, **options):
    (folder / "s.toml").write_text(text)
    return wp.load_scenario(folder / "s.toml", **options)


START, MASS = wp.Box([-1, 0], [1, 0]), wp.Box([0.8], [1.2])
SENSOR = wp.Sensor(lambda x: np.sin(x[:1]), ball(1), missed=4, initial=START)
SPELLINGS = {
    "sensor": lambda: wp.System(lambda x, u: cart(x, u), ball(2), action_dim=1, sensor=SENSOR),
    "whole state": lambda: wp.System(
        wp.ode(lambda x, u: cart(x, u), 0.1),
        ball(2),
        action_dim=1,
        sensor=wp.Sensor(None, ball(2), initial=ball(2)),
        delay=1,
    ),
    "parameters": lambda: wp.System(
        lambda x, u, p: cart(x, u, p=p), ball(2), action_dim=1, parameters=MASS, error=1e-3
    ),
    "all": lambda: wp.System(
        cart,
        ball(1),
        action_dim=1,
        sensor=SENSOR,
        parameters=MASS,
        additive=False,
        state_dim=2,
        delay=2,
        error=lambda x, u: 0.01 * u[0],
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_loaded_system_equals_the_saved_one(tmp_path, name):
    system = SPELLINGS[name]()
    wp.save_system(system, tmp_path / "a.json")
    wp.save_system(loaded := wp.load_system(tmp_path / "a.json"), tmp_path / "b.json")
    assert (tmp_path / "a.json").read_text() == (tmp_path / "b.json").read_text()
    assert repr(loaded) == repr(system)
    assert np.array_equal(whole(loaded, ROWS), whole(system, ROWS))
    points = ROWS[:, :2], ROWS[:, 2:3]
    assert np.array_equal(loaded.error_at(*points), system.error_at(*points))
    if system.sensor:
        assert np.array_equal(loaded.sensor(points[0]), system.sensor(points[0]))
        assert repr(loaded.sensor.initial) == repr(system.sensor.initial)


def test_a_sensors_fitted_noise_keeps_its_claim(tmp_path):
    noise = wp.fit_noise(0.01 * ROWS[:, :2], components=1)
    system = wp.System(lambda x: x / 2, ball(2), sensor=wp.Sensor(None, noise))
    wp.save_system(system, tmp_path / "a.json")
    loaded = wp.load_system(tmp_path / "a.json")
    assert loaded.estimated and loaded.sensor.noise.claim == noise.claim


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": None}, "state has dimension|returns shape|state_dim|takes"),
        ({"delay": 10**9}, "delay is 1,000,000,000, above the limit"),
        ({"additive": True}, "noise: has dimension 1"),
        ({"delay": 1}, "damaged or was edited"),
    ],
)
def test_an_edited_system_file_is_refused(tmp_path, change, message):
    wp.save_system(SPELLINGS["all"](), path := tmp_path / "a.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        wp.load_system(path)


def test_a_scenario_spells_them_all(tmp_path):
    loaded = scenario(tmp_path, LINEAR)
    system, (place, speed, w, p, u) = loaded.system, ROWS.T
    wanted = [place + 0.1 * speed + 0.01 * p, 0.9 * speed + 0.2 * u.clip(-1, 1) + 0.5 * w + 0.1 * p]
    assert np.allclose(whole(system, ROWS), np.transpose(wanted))
    assert (system.delay, system.additive, system.sensor.missed) == (2, False, 3)
    assert system.parameters == wp.Box([-0.1], [0.2]) and system.sensor.noise.radius == 1e-4
    assert loaded.reading_names == ("place",) and loaded.problem().policy.state_dim == 1
    assert scenario(tmp_path, 'reading_names = ["sonar"]' + LINEAR).reading_names == ("sonar",)


def test_a_scenario_takes_them_from_python_or_from_a_system_file(tmp_path):
    (tmp_path / "m.py").write_text("def f(x, u, w, p):\n    return x + u * (1 + w) / (1 + p)\n")
    before, after = LINEAR[: LINEAR.index("kind")], LINEAR[LINEAR.index("additive") :]
    code = 'kind = "python"\nfunction = "m.py:f"\naction_dim = 1\n'
    system, rows = scenario(tmp_path, before + code + after, allow_python=True).system, ROWS / 9
    wanted = rows[:, :2] + rows[:, 4:] * (1 + rows[:, 2:3]) / (1 + rows[:, 3:4])
    assert np.allclose(whole(system, rows), wanted)
    wp.save_system(SPELLINGS["all"](), tmp_path / "a.json")
    loaded = scenario(tmp_path, before + 'kind = "system"\nfile = "a.json"\n')
    assert (loaded.system.delay, loaded.reading_names) == (2, ("y0",))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("state_dim = 2", "", "give both .noise. and, under .dynamics., state_dim"),
        ("G = [[0], [0.5]]", "", r"with additive = false, G must be a matrix of shape \(2, 1\)"),
        ("[parameters]\nlow = [-0.1]\nhigh = [0.2]", "", "P is only for dynamics with parameters"),
        ("A = [[1, 0]] }", "A = [[1, 0], [0, 1]] }", "noise has dimension 1, but h returns 2"),
        ("A = [[-0.3]]", "A = [[-0.3, -1]]", "the sensor's reading: A must be .* rows of 1"),
        ("[sensor.noise]", "", r"put it under \[sensor.noise\]"),
        ("[initial]\nlow = [-0.1, 0]\nhigh = [0.1, 0]", "", r"give an \[initial\] table"),
        ("delay = 2", "delay = 0.5", "delay: must be a whole number"),
        ("steps = 20", 'reading_names = ["a", "b"]', "reading_names must list 1"),
    ],
)
def test_a_scenarios_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        scenario(tmp_path, LINEAR.replace(old, new))
