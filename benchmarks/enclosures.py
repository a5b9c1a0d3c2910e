"""Compare our enclosures of networks with auto_LiRPA's CROWN, and time the analysis of gains.

Run `python -m benchmarks.enclosures`. Widths are in units of the width that sampling finds, which
no sound enclosure is below. CROWN's time is for one batch of all boxes, with its own tracing.
"""

import importlib.util
import itertools
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from safetensors.torch import load_file

import wassprop_gym as wp
from benchmarks.measure import report, seconds
from tests.lirpa_shims import old_interfaces
from wassprop_gym._checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose, enclose_slopes
from wassprop_gym.dynamics.enclosures.lirpa import crown
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.tracing import trace
from wassprop_gym.envs.paper import NETWORK_WEIGHTS, nn_pendulum

BOXES = 200


def perceptron(sizes: list[int], activation: type[torch.nn.Module]) -> torch.nn.Sequential:
    torch.manual_seed(0)
    pairs = [(torch.nn.Linear(*shape), activation()) for shape in itertools.pairwise(sizes)]
    return torch.nn.Sequential(*list(itertools.chain(*pairs))[:-1])


def compare_widths(name: str, module: torch.nn.Sequential, dim: int) -> None:
    graph, rng = trace(module, dim), np.random.default_rng(0)

    def by_slopes(low: Array, high: Array) -> Array:
        found = enclose_slopes(graph, low, high)
        return np.einsum("bij,bj->bi", np.maximum(-found.low, found.high), high - low)

    methods: dict[str, Callable[[Array, Array], Array]] = {
        "intervals": lambda low, high: np.diff(enclose(graph, low, high), axis=0)[0],
        "slopes": by_slopes,
        "CROWN": lambda low, high: np.diff(crown(module, low, high), axis=0)[0],
    }
    for half in (0.01, 0.1, 1.0):
        centers = rng.uniform(-2, 2, (BOXES, dim))
        points = centers + half * rng.uniform(-3, 3, (500, BOXES, dim)).clip(-1, 1)
        sampled = np.ptp(module(torch.tensor(points).float()).detach().numpy(), axis=0)
        row = f"{name:<22}{half:>6}"
        for method in methods.values():
            work = partial(method, centers - half, centers + half)
            row += f"{np.median(work() / sampled):>11.2f}{seconds(work, 3) / BOXES * 1e6:>7.0f}"
        print(row, flush=True)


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


def main() -> None:
    task = nn_pendulum()
    enclose(task.system.graph, [[0, 0]], [[1, 1]])  # compiles
    report("pendulum network: set-up, s", seconds(task.system.gains), at_most=20)
    tube = wp.propagate(task.system, task.initial, 20)
    report("pendulum network: radius at step 20", tube[20].radius, at_most=0.16)
    if importlib.util.find_spec("auto_LiRPA") is None:
        print("To compare with CROWN: pip install --no-deps auto_LiRPA==0.3 appdirs tqdm")
        return
    pendulum = perceptron([2, 64, 64, 2], torch.nn.Sigmoid)
    pendulum.load_state_dict(load_file(NETWORK_WEIGHTS))
    networks = [
        ("pendulum network", pendulum, 2, 4.0),
        ("ReLU 2-64-64-2", perceptron([2, 64, 64, 2], torch.nn.ReLU), 2, 2.0),
        ("ReLU 8-64-64-64-8", perceptron([8, 64, 64, 64, 8], torch.nn.ReLU), 8, 0.1),
        ("tanh 8-64-64-64-8", perceptron([8, 64, 64, 64, 8], torch.nn.Tanh), 8, 0.1),
    ]
    with old_interfaces():
        print(f"\n{'width, us per box':<22}{'half':>6}{'intervals':>18}{'slopes':>18}{'CROWN':>18}")
        for name, module, dim, _ in networks:
            compare_widths(name, module, dim)
        print(f"\n{'gain, CPU s':<22}{'half':>6}{'builtin':>18}{'auto_lirpa':>18}", end="")
        print(f"{'sampled':>11}{'norms':>11}")
        for network in networks:
            compare_gains(*network)


if __name__ == "__main__":
    main()
