"""Monitor a system that has no hand-written model.

Collect transitions from a noisy `Pendulum-v1`, train a small network on them, fit the noise ball to
the network's errors on fresh steps, and monitor controllers that lean toward a limit.

    python examples/learned_model.py [--transitions N] [--residuals N] [--episodes N]
"""

import argparse
from collections.abc import Callable

import gymnasium as gym
import numpy as np
import torch

import wassprop_gym as wp
from wassprop_gym.envs import ProcessNoise, StartUpright, collect_residuals, pendulum_state

REACH = np.array([0.8, 3.0])  # the angles and speeds that the network learns, and its domain
LIMIT = 0.3
HORIZON = 5
EPISODE_STEPS = 100


def make_env(steps: int, angle: float, speed: float) -> gym.Env:
    """The real system. Nothing below knows its equations or its noise."""
    env = StartUpright(gym.make("Pendulum-v1", max_episode_steps=steps), angle, speed)
    return ProcessNoise(env, wp.GaussianMixture.normal([0, 0], [0.003**2, 0.02**2]))


def collect_transitions(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return rows of (angle, speed, torque), and the change of state that each caused."""
    env = make_env(1, *REACH)
    env.action_space.seed(1)
    inputs, changes = [], []
    for index in range(count):
        state = pendulum_state(env.reset(seed=None if index else 0)[0])
        action = env.action_space.sample()
        inputs.append([*state, *action])
        changes.append(pendulum_state(env.step(action)[0]) - state)
    return torch.tensor(inputs), torch.tensor(np.array(changes))


def train(inputs: torch.Tensor, changes: torch.Tensor) -> Callable[..., torch.Tensor]:
    """Return `f(x, u)`: the state, plus the change that a 3-8-2 network predicts."""
    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)
    network = torch.nn.Sequential(*layers).double()
    input_scale, change_scale = 4 * inputs.std(0), changes.std(0)
    optimizer = torch.optim.LBFGS(network.parameters(), max_iter=300, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        error = (network(inputs / input_scale) - changes / change_scale).square().mean()
        error.backward()
        return error

    optimizer.step(loss)
    return lambda x, u: x + change_scale * network(torch.cat([x, u]) / input_scale)


def leaning_controller(lean: float) -> Callable[[np.ndarray], np.ndarray]:
    """Hold the pendulum at the angle `lean`."""
    return lambda x: np.clip(np.array([-5 * lean - 12 * (x[0] - lean) - 3 * x[1]]), -2, 2)


def monitor(system: wp.System, lean: float, episodes: int) -> tuple[np.ndarray, bool]:
    """Return what happened, and its bound, after each step that starts within the limit."""
    policy, spec = leaning_controller(lean), wp.ReachAvoid(stay_in=wp.Box([-LIMIT], [LIMIT], [0]))
    env = make_env(EPISODE_STEPS, 0.05, 0.05)
    env = wp.SafetyMonitor(env, system, spec, state=pendulum_state, policy=policy, horizon=HORIZON)
    rows = []
    for episode in range(episodes):
        observation, info = env.reset(seed=100 + episode)
        history = [info["safety"]]
        for _ in range(EPISODE_STEPS):
            action = policy(pendulum_state(observation)).astype(np.float32)
            observation, _, _, _, info = env.step(action)
            history.append(info["safety"])
        for now in range(len(history) - HORIZON):
            here, ahead = history[now], history[now + 1 : now + 1 + HORIZON]
            soon = any(later["violated"] for later in ahead)
            if not here["violated"]:
                rows.append([ahead[0]["violated"], ahead[0]["step_risk"], soon, here["risk"]])
    return np.mean(rows, axis=0), info["safety"]["assumptions_hold"]


def main(transitions: int, residuals: int, episodes: int) -> None:
    f = train(*collect_transitions(transitions))
    no_noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 0), 0)
    system = wp.System(f, no_noise, action_dim=1, domain=wp.Box(-REACH, REACH))

    # Fresh steps: on its training data a network's errors look smaller than they are.
    errors = collect_residuals(
        make_env(3, 0.4, 1.0), system, steps=residuals, state=pendulum_state, seed=2
    )
    ball = wp.fit_noise(errors)
    deviations = np.sqrt(ball.center.covariance.diagonal()).round(4)
    print(f"Noise ball: deviations {deviations}, radius {ball.radius:.4f}.")
    print(ball.claim)
    print(
        "A ball fitted on pooled residuals assumes that the model's error does not depend on the\n"
        "state. Where the network is worse than on average, the bounds below can be too low.\n"
    )

    print(f"Chance of passing the angle {LIMIT}, over {episodes} episodes of each controller:")
    print(f"{'':6}{'in the next step':>20}{f'within {HORIZON} steps':>20}")
    print(f"{'lean':6}{'observed':>10}{'bound':>10}{'observed':>10}{'bound':>10}  assumptions")
    for lean in (0.0, 0.25, 0.29, 0.3):
        rates, hold = monitor(system.with_noise(ball), lean, episodes)
        cells = "".join(f"{rate:10.4f}" for rate in rates)
        print(f"{lean:<6}{cells}  {'hold' if hold else 'contradicted'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--transitions", type=int, default=3000, help="steps to train on")
    parser.add_argument("--residuals", type=int, default=5000, help="steps to fit the noise to")
    parser.add_argument("--episodes", type=int, default=20, help="episodes for each controller")
    main(**vars(parser.parse_args()))
