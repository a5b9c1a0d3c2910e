"""Compute one path certificate as usual and on plain Numba, and compare their bounds."""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

import wassprop_gym as wp
from wassprop_gym._jit.compilers import links_once

BOUNDS = "step_risks", "risks", "mean_low", "mean_high", "path_low", "path_high"


def pendulum(x):
    return np.array([x[0] + 0.1 * x[1], 0.8 * x[1] - 0.3 * np.sin(x[0])])


def bounds():
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 0.02**2), radius=1e-3)
    start = wp.AmbiguityBall(wp.GaussianMixture.normal([0.3, 0], 0.01**2), radius=1e-3)
    spec = wp.ReachAvoid(stay_in=wp.Box([-0.4], [0.4], dims=[0]), avoid=[wp.Circle([0, 0.4], 0.1)])
    certificate = wp.certify(wp.System(pendulum, noise), start, spec, 10, method="path")
    assert 0 < certificate.risk < 0.1
    return {name: getattr(certificate, name).tolist() for name in BOUNDS}


def plain_bounds():
    """Unoptimised code takes half as long to compile. Numba warns that it cannot cache it."""
    with tempfile.TemporaryDirectory() as cache:
        variables = {"WASSPROP_PLAIN_NUMBA": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-W", "ignore", __file__, "--print"]
        return json.loads(subprocess.check_output(command, env=os.environ | variables))


if "--print" in sys.argv:
    assert not links_once()
    print(json.dumps(bounds()))
else:
    assert links_once(), "the check of wassprop_gym/_jit/linking.py fails on this Numba"
    plain = plain_bounds()
    for name, usual in bounds().items():
        np.testing.assert_allclose(usual, plain[name], rtol=1e-9, atol=1e-14, err_msg=name)
    print("plain Numba: the same bounds")
