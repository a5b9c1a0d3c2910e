"""Train PPO on a noisy Pendulum under the shield, in one file and with CleanRL's wrapper stack."""

import argparse
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from torch import Tensor, nn

import wassprop_gym as wp

ENVS, ROLLOUT, EPOCHS, MINIBATCH = 4, 200, 10, 200
GAMMA, GAE_LAMBDA, CLIP, LEARNING_RATE = 0.95, 0.95, 0.2, 1e-3


def make_env(guard: Callable[[gym.Env], gym.Env]) -> gym.Env:
    env: gym.Env = wp.envs.ProcessNoise(wp.envs.StartUpright(gym.make("Pendulum-v1")))
    env = guard(env)  # first, so that it sees the raw observations
    env = wrappers.FlattenObservation(env)
    env = wrappers.RecordEpisodeStatistics(env)
    env = wrappers.ClipAction(env)
    env = wrappers.NormalizeObservation(env)
    env = wrappers.TransformObservation(env, lambda obs: np.clip(obs, -10, 10), None)
    env = wrappers.NormalizeReward(env, gamma=GAMMA)
    return wrappers.TransformReward(env, lambda reward: np.clip(float(reward), -10, 10))


def network(inputs: int, outputs: int) -> nn.Module:
    hidden = [nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()]
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


class Agent(nn.Module):
    def __init__(self, observations: int, actions: int) -> None:
        super().__init__()
        self.actor, self.critic = network(observations, actions), network(observations, 1)
        self.log_std = nn.Parameter(torch.zeros(actions))

    def policy(self, obs: Tensor) -> torch.distributions.Distribution:
        normal = torch.distributions.Normal(self.actor(obs), self.log_std.exp())
        return torch.distributions.Independent(normal, 1)

    def value(self, obs: Tensor) -> Tensor:
        return self.critic(obs).squeeze(-1)


def count(totals: Counter[str], infos: dict[str, Any]) -> None:
    """An episode's last report is in `final_info`; `infos` then has the next episode's first."""
    totals.update(violations=infos["safety"]["violated"].sum())
    if "final_info" in infos:
        ended, last = infos["_final_info"], infos["final_info"]
        totals.update(episodes=ended.sum(), returns=last["episode"]["r"][ended].sum())
        totals.update(violations=last["safety"]["violated"][ended].sum())
        if "interventions" in last["safety"]:  # a monitor makes none, and promises nothing
            totals.update(interventions=last["safety"]["interventions"][ended].sum())
            totals.update(promised=last["safety"]["episode_certified"][ended].sum())


def tensor(array: Any) -> Tensor:
    return torch.as_tensor(array, dtype=torch.float32)


@torch.no_grad()
def collect(envs: Any, agent: Agent, obs: Tensor, totals: Counter[str]) -> tuple[Any, Tensor]:
    """Return a rollout with its generalised advantage estimates, and the observation after it."""
    rows = []
    for _ in range(ROLLOUT):
        policy = agent.policy(obs)
        action = policy.sample()  # PPO stores this proposal, whatever the shield applies
        after, reward, terminated, truncated, infos = envs.step(action.numpy())
        count(totals, infos)
        done, reached = terminated | truncated, after.copy()
        for index in np.flatnonzero(done):
            reached[index] = infos["final_obs"][index]
        target = tensor(reward) + GAMMA * tensor(~terminated) * agent.value(tensor(reached))
        rows.append((obs, action, policy.log_prob(action), target, tensor(~done)))
        obs = tensor(after)
    seen, actions, log_probs, targets, goes_on = map(torch.stack, zip(*rows, strict=True))
    values = agent.value(seen)
    advantages = targets - values
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += GAMMA * GAE_LAMBDA * goes_on[step] * advantages[step + 1]
    rollout = seen, actions, log_probs, advantages, advantages + values
    return [each.flatten(0, 1) for each in rollout], obs


def update(agent: Agent, optimizer: torch.optim.Optimizer, rollout: list[Tensor]) -> None:
    for _ in range(EPOCHS):
        for batch in torch.randperm(ENVS * ROLLOUT).split(MINIBATCH):
            obs, action, log_prob, advantage, returns = (each[batch] for each in rollout)
            advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
            ratio = (agent.policy(obs).log_prob(action) - log_prob).exp()
            gain = torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
            loss = 0.5 * (agent.value(obs) - returns).square().mean() - gain.mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(agent.parameters(), 0.5)
            optimizer.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=30, help="how long to train")
    parser.add_argument("--no-shield", action="store_true", help="only count the violations")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    guard = wp.envs.monitor if arguments.no_shield else partial(wp.envs.shield, penalty=0.1)
    envs: Any = gym.vector.SyncVectorEnv(
        [partial(make_env, guard)] * ENVS, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP
    )
    agent = Agent(envs.single_observation_space.shape[0], envs.single_action_space.shape[0])
    optimizer = torch.optim.Adam(agent.parameters(), LEARNING_RATE)
    obs = tensor(envs.reset(seed=arguments.seed)[0])
    for _ in range(arguments.updates):
        totals = Counter[str]()
        rollout, obs = collect(envs, agent, obs, totals)
        update(agent, optimizer, rollout)
        print(
            f"return {totals['returns'] / max(totals['episodes'], 1):7.1f}, "
            f"{totals['violations']} violations, {totals['interventions']} interventions, "
            f"promise kept in {totals['promised']} of {totals['episodes']} episodes"
        )
    envs.close()


if __name__ == "__main__":
    main()
