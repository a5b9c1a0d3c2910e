"""auto_LiRPA's own CROWN narrows a network's gain, and is refused when it is wrong or absent."""

import importlib.util
import pickle
import subprocess
import sys
import types

import numpy as np
import pytest

from benchmarks.oracles.random_formulas import ACTIVATIONS, network, points_in
from wassprop_gym import AmbiguityBall, Box, GaussianMixture, ReachAvoid, System, certify
from wassprop_gym.dynamics.enclosures import lirpa
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.workflows.verification import save_certificate, verify_certificate

DIM = 8
NOISE = AmbiguityBall(GaussianMixture.normal(np.zeros(DIM), 1e-4), 1e-3)
DOMAIN = Box([-0.15] * DIM, [0.15] * DIM)


@pytest.fixture
def installed():
    if importlib.util.find_spec("auto_LiRPA") is None:
        pytest.skip("auto_LiRPA is not installed")


def perceptron(activation):
    return network(np.random.default_rng(0), [DIM, 24, 24, 24, DIM], activation)[0]


@pytest.mark.usefixtures("installed")
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_crown_narrows_the_slopes_and_they_still_hold(activation):
    f = perceptron(activation)
    system = System(f, NOISE, domain=DOMAIN, enclosures="auto_lirpa")
    gains, plain = (
        pickle.loads(pickle.dumps(system)).gains(),
        System(f, NOISE, domain=DOMAIN).gains(),
    )
    points = points_in(np.random.default_rng(1), system.low, system.high, 5000)
    jacobians = linearize(system.graph, points)[1]
    assert ((gains.slopes[0] <= jacobians) & (jacobians <= gains.slopes[1])).all()
    assert np.linalg.norm(jacobians, 2, axis=(1, 2)).max() <= gains.gain <= plain.gain
    assert activation != "relu" or gains.gain < 0.99 * plain.gain


@pytest.mark.usefixtures("installed")
def test_a_network_is_found_inside_a_closed_loop():
    def plant(x, u):
        return 0.5 * np.sin(x) + u

    systems = [
        System(plant, NOISE, action_dim=DIM, domain=DOMAIN, **options)
        for options in ({"enclosures": "auto_lirpa"}, {})
    ]
    narrow, wide = (system.close_loop(perceptron("relu")).gains().gain for system in systems)
    assert narrow < 0.99 * wide


@pytest.mark.usefixtures("installed")
@pytest.mark.parametrize("factor", [0.1, np.nan])
def test_wrong_bounds_are_refused(monkeypatch, factor):
    real = lirpa.crown

    def shrunk(*arguments):
        bounds = real(*arguments)
        return bounds.mean(axis=0) + factor * (bounds - bounds.mean(axis=0))

    monkeypatch.setattr(lirpa, "crown", shrunk)
    with pytest.raises(RuntimeError, match="sampled points"):
        System(perceptron("relu"), NOISE, domain=DOMAIN, enclosures="auto_lirpa").gains()


_FRESH_PROCESS = """
import logging, sys, warnings
import numpy as np, torch, torch.onnx.symbolic_helper
from wassprop_gym.dynamics.enclosures.lirpa import crown

def settings():
    return (
        "numpy.lib.arraysetops" in sys.modules, "auto_LiRPA" in sys.modules,
        dir(torch.onnx.symbolic_helper), dir(torch._C.Node), list(logging.root.handlers),
        sys.getrecursionlimit(), list(warnings.filters), list(sys.meta_path),
    )

layers = torch.nn.Linear(1, 3), torch.nn.ReLU(), torch.nn.Linear(3, 1)
before = settings()
low, high = crown(torch.nn.Sequential(*layers), np.zeros((1, 1)), np.ones((1, 1)))
assert low <= high and settings() == before and torch._C._jit_set_profiling_mode(True)
"""


@pytest.mark.slow
@pytest.mark.usefixtures("installed")
def test_it_runs_as_installed_and_changes_nothing_else():
    done = subprocess.run([sys.executable, "-c", _FRESH_PROCESS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_without_the_package_asking_for_it_explains_the_installation(monkeypatch):
    monkeypatch.setitem(sys.modules, "auto_LiRPA", None)
    with pytest.raises(ImportError, match="pip install --no-deps auto_LiRPA"):
        System(np.tanh, NOISE, domain=DOMAIN, enclosures="auto_lirpa")


def test_a_release_that_cannot_run_explains_the_installation(monkeypatch):
    monkeypatch.setitem(sys.modules, "auto_LiRPA", types.ModuleType("auto_LiRPA"))
    with pytest.raises(RuntimeError, match=r"auto_LiRPA failed.*pip install"):
        System(perceptron("relu"), NOISE, domain=DOMAIN, enclosures="auto_lirpa").gains()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"enclosures": "crown"}, "enclosures must be"), ({"enclosures": "auto_lirpa"}, "domain")],
)
def test_bad_options_are_refused(monkeypatch, options, words):
    monkeypatch.setitem(sys.modules, "auto_LiRPA", types.ModuleType("auto_LiRPA"))
    with pytest.raises(ValueError, match=words):
        System(np.tanh, NOISE, **options)


@pytest.mark.usefixtures("installed")
def test_a_certificate_is_saved_only_if_it_verifies_without_the_package(tmp_path):
    start, path = AmbiguityBall(GaussianMixture.normal(np.zeros(DIM), 0), 0.01), tmp_path / "a.json"

    def save(f):
        system = System(f, NOISE, domain=DOMAIN, enclosures="auto_lirpa")
        save_certificate(certify(system, start, ReachAvoid(), 1, method="linearized"), path)

    with pytest.raises(ValueError, match=r"not written.*rest on auto_LiRPA.*certify again"):
        save(perceptron("relu"))
    assert not path.exists()
    save(lambda x: 0.5 * np.sin(x))
    assert verify_certificate(path).valid
