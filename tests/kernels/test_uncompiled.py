"""The product runs with Numba turned off."""

import os
import subprocess
import sys

WITHOUT_JIT = """
import gymnasium as gym, wassprop_gym as wp

env = wp.envs.shield(gym.make("wassprop/Navigation-v0"), horizon=3)
env.reset(seed=0, options={"start": [0.25, 5]})
model = wp.envs.model_of(env)
print(env.step([-1.0, 0.0])[4]["safety"]["action_certified"])
print(wp.certify(model.system, env.ball, model.spec, 2, policy=model.backup).certified)
"""


def test_it_runs_without_the_compiler():
    variables = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", WITHOUT_JIT]
    run = subprocess.run(command, capture_output=True, text=True, env=variables)
    assert run.stdout == "True\nTrue\n", run.stderr
