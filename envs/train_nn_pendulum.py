"""Train the network of the `nn_pendulum` benchmark.

    python -m wassprop_gym.envs.train_nn_pendulum nn_pendulum.safetensors

The run is seeded, so it repeats on one machine; other builds of PyTorch round differently.
"""

import argparse
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor, nn

STEP_SECONDS = 0.25
TRAINING_LIMIT = 3.0
WEIGHT_DECAY = 3e-8


def pendulum_step(states: Tensor) -> Tensor:
    """Take one Runge-Kutta step of `x0' = x1`, `x1' = -sin x0 - 0.5 x1`, for rows of states."""

    def slope(x: Tensor) -> Tensor:
        return torch.stack([x[:, 1], -torch.sin(x[:, 0]) - 0.5 * x[:, 1]], dim=1)

    first = slope(states)
    second = slope(states + STEP_SECONDS / 2 * first)
    third = slope(states + STEP_SECONDS / 2 * second)
    fourth = slope(states + STEP_SECONDS * third)
    return states + STEP_SECONDS / 6 * (first + 2 * second + 2 * third + fourth)


def new_network() -> nn.Sequential:
    """Return an untrained 2-64-64-2 sigmoid network."""
    layers = nn.Linear(2, 64), nn.Sigmoid(), nn.Linear(64, 64), nn.Sigmoid(), nn.Linear(64, 2)
    return nn.Sequential(*layers).double()


def _grid(points: int) -> Tensor:
    axis = torch.linspace(-TRAINING_LIMIT, TRAINING_LIMIT, points, dtype=torch.float64)
    return torch.cartesian_prod(axis, axis)


def rms_error(network: nn.Module) -> float:
    """Return the root mean square length of the error, on a grid finer than the training one."""
    states = _grid(200)
    with torch.no_grad():
        return float((network(states) - pendulum_step(states)).square().sum(dim=1).mean().sqrt())


def train(seed: int = 0, adam_steps: int = 2000, lbfgs_steps: int = 3000) -> nn.Sequential:
    """Fit the network with Adam, then L-BFGS. A little weight decay keeps it smooth."""
    torch.manual_seed(seed)
    network, states = new_network(), _grid(25)
    targets = pendulum_step(states)

    def loss() -> Tensor:
        network.zero_grad()
        decay = sum(weights.square().sum() for weights in network.parameters())
        # The factor keeps L-BFGS's curvature estimates above its built-in cut-off.
        value = 1e4 * (nn.functional.mse_loss(network(states), targets) + WEIGHT_DECAY * decay)
        value.backward()
        return value

    adam = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(adam_steps):
        loss()
        adam.step()
    torch.optim.LBFGS(
        network.parameters(), max_iter=lbfgs_steps, history_size=50, line_search_fn="strong_wolfe"
    ).step(loss)
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description="Train the network of the nn_pendulum benchmark.")
    parser.add_argument("output", type=Path, help="the safetensors file to write")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    network = train(arguments.seed)
    save_file(network.state_dict(), arguments.output)
    print(f"RMS error {rms_error(network):.5f}; wrote {arguments.output}")


if __name__ == "__main__":
    main()
