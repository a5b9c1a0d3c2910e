"""A short use of each dependency, in one process and with few compiles."""

import importlib
import pkgutil
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
from typer.testing import CliRunner

import wassprop_gym as wp
from wassprop_gym.cli import app
from wassprop_gym.envs.episodes import noisy_pendulum

for module in pkgutil.walk_packages(wp.__path__, "wassprop_gym."):
    if not any(part in module.name for part in ("__main__", "sb3")):
        importlib.import_module(module.name)

assert "navigation" in CliRunner().invoke(app, ["scenarios"]).output

draws = np.random.default_rng(0).normal(0, 0.01, (300, 2))
assert wp.fit_noise(draws) is not None

with tempfile.TemporaryDirectory() as folder:
    env = wp.envs.monitor(noisy_pendulum(), record=f"{folder}/run.csv")
    assert env.reset(seed=0)[1]["safety"]["certified"]
    reports = [env.step(np.float32([2]))[4]["safety"] for _ in range(15)]
    assert reports[0]["certified"] and reports[-1]["violated"] and not reports[-1]["certified"]
    env.close()
    plot = f"{folder}/tank.png"
    result = CliRunner().invoke(app, ["certify", "quadruple-tank", "--plot", plot])
    assert Path(plot).exists(), result.output

many = wp.envs.monitor(gym.vector.SyncVectorEnv([noisy_pendulum] * 2))
many.reset(seed=0)
assert many.step(np.full((2, 1), 2, np.float32))[4]["safety"]["risk"][0] == reports[0]["risk"]
print("oldest: passed")
