"""Compare our enclosures of networks with auto_LiRPA's CROWN, in width and in time.

Run `python -m benchmarks.enclosures`. Widths are in units of the width that sampling finds, which
no sound enclosure is below. CROWN's time is for one batch of all boxes, with its own tracing.
`--gains` also compares the gains that follow from either.
"""

import importlib.util
import itertools
import sys
import time
from functools import partial

import numpy as np
import torch
from safetensors.torch import load_file

import wassprop_gym as wp
from benchmarks.measure import report, seconds
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.enclosures.lirpa import crown
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.tracing import trace
from wassprop_gym.envs.paper import NETWORK_WEIGHTS, nn_pendulum

BOXES = 200
HALF_WIDTHS = (0.01, 0.1, 1.0)


def perceptron(sizes: list[int], activation: type[torch.nn.Module]) -> torch.nn.Sequential:
    torch.manual_seed(0)
    pairs = [(torch.nn.Linear(*shape), activation()) for shape in itertools.pairwise(sizes)]
    return torch.nn.Sequential(*list(itertools.chain(*pairs))[:-1])


def compare_widths(name: str, module: torch.nn.Sequential, dim: int) -> list[tuple[float, float]]:
    """Return our width and time over CROWN's, for each of `HALF_WIDTHS`."""
    graph, rng, ratios = trace(module, dim), np.random.default_rng(0), []
    for half in HALF_WIDTHS:
        centers = rng.uniform(-2, 2, (BOXES, dim))
        points = centers + half * rng.uniform(-3, 3, (500, BOXES, dim)).clip(-1, 1)
        sampled = np.ptp(module(torch.tensor(points).float()).detach().numpy(), axis=0)
        row, found = f"{name:<22}{half:>6}", []
        for method in (partial(enclose, graph), partial(crown, module)):
            work = partial(method, centers - half, centers + half)
            found.append((np.median(np.diff(work(), axis=0)[0] / sampled), seconds(work, 3)))
            row += f"{found[-1][0]:>11.2f}{found[-1][1] / BOXES * 1e6:>7.0f}"
        print(row, flush=True)
        ratios.append((found[0][0] / found[1][0], found[0][1] / found[1][1]))
    return ratios


def compare_gains(name: str, module: torch.nn.Sequential, dim: int, half: float) -> None:
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(dim), 0.0), 0.0)
    domain, row = wp.Box([-half] * dim, [half] * dim), f"{name:<22}{half:>6}"
    for source in ("builtin", "auto_lirpa"):
        system = wp.System(module, noise, domain=domain, enclosures=source)
        start = time.process_time()
        row += f"{system.gains().gain:>11.3f}{time.process_time() - start:>7.2f}"
    points = np.random.default_rng(0).uniform(-half, half, (5000, dim))
    jacobians = linearize(system.graph, points)[1]
    weights = [part.detach().numpy() for part in module.parameters() if part.ndim == 2]
    product = float(np.prod([np.linalg.norm(matrix, 2) for matrix in weights]))
    product *= 0.25 ** sum(isinstance(layer, torch.nn.Sigmoid) for layer in module)
    print(f"{row}{np.linalg.norm(jacobians, 2, axis=(1, 2)).max():>11.3f}{product:>11.3f}")


def report_paths(system: wp.System, horizon: int = 50) -> None:
    """Bound a network plant's paths, with no domain, within 1.5 times their simulated range."""
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-4), 1e-4)
    rng, states, reached = np.random.default_rng(0), np.zeros((2000, 2)), np.zeros(2000)
    for _ in range(horizon):
        states = system(states) + noise.center.sample(len(states), rng)
        reached = np.maximum(reached, np.abs(states[:, 0]))
    wall = 1.5 * np.quantile(reached, 0.99)
    spec = wp.ReachAvoid(stay_in=wp.Box([-wall], [wall], dims=[0]))
    monitor = wp.Monitor(wp.System(system.graph, noise), spec, horizon=horizon, method="path")
    look = partial(monitor.reset, [0.0, 0.0])
    report("pendulum network: path risk at 1.5 times the range", look()["risk"], at_most=0.01)
    report("  microseconds for each step ahead", seconds(look, 5) / horizon * 1e6)


def main(gains: bool) -> bool:
    task = nn_pendulum()
    enclose(task.system.graph, [[0, 0]], [[1, 1]])  # compiles
    report("pendulum network: set-up, s", seconds(task.system.gains), at_most=20)
    report_paths(task.system)
    if importlib.util.find_spec("auto_LiRPA") is None:
        print("To compare with CROWN: pip install --no-deps auto_LiRPA==0.3 appdirs tqdm")
        return True
    pendulum = perceptron([2, 64, 64, 2], torch.nn.Sigmoid)
    pendulum.load_state_dict(load_file(NETWORK_WEIGHTS))
    networks = [
        ("pendulum network", pendulum, 2, 4.0),
        ("ReLU 2-64-64-2", perceptron([2, 64, 64, 2], torch.nn.ReLU), 2, 2.0),
        ("ReLU 8-64-64-64-8", perceptron([8, 64, 64, 64, 8], torch.nn.ReLU), 8, 0.1),
        ("tanh 8-64-64-64-8", perceptron([8, 64, 64, 64, 8], torch.nn.Tanh), 8, 0.1),
    ]
    print(f"\n{'width, us per box':<22}{'half':>6}{'ours':>18}{'CROWN':>18}")
    ratios = np.array([compare_widths(*network[:3]) for network in networks])
    if gains:
        print(f"\n{'gain, CPU s':<22}{'half':>6}{'builtin':>18}{'auto_lirpa':>18}", end="")
        print(f"{'sampled':>11}{'norms':>11}")
        for network in networks:
            compare_gains(*network)
    width, duration = ratios[:, :2].max(axis=(0, 1))
    narrow = report("width over CROWN's at 0.01 and 0.1, worst", width, at_most=1.5)
    return report("time over CROWN's there, worst", duration, at_most=1) and narrow


if __name__ == "__main__":
    sys.exit(not main("--gains" in sys.argv))
