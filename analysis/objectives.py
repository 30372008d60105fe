"""Train the CNN by each objective on random play in the maze, and print how well it shows states.

The figure is the share of new observations that linear discriminant analysis of their codes gives
the right state, averaged over the states that were met at least eight times in training. The true
states serve only for that.
"""

import argparse

import numpy as np

import musik
from musik.envs.spaces import Spaces
from musik.learning.batch import Context
from musik.learning.representation.runs import Transitions
from musik.learning.representation.settings import OBJECTIVES, PartSettings
from musik.learning.representation.training import train
from musik.learning.states.clustering import squared_distances
from musik.learning.states.projection import Ridge, standardiser

EPISODES, HORIZON, UPDATES = 64, 24, 250
Play = tuple[Transitions, np.ndarray, np.ndarray]
"""Steps, an episode after another, with the true state and the episode of each."""


def play(seed: int, draw: int) -> tuple[Spaces, Play]:
    """Random play in the maze of ``seed``."""
    env = musik.envs.make("maze", num_envs=EPISODES, horizon=HORIZON, seed=seed)
    actions = np.random.default_rng(draw).integers(4, size=(EPISODES, HORIZON))
    seen, states, rewards = [env.reset(seed=draw)[0].copy()], [], []
    for taken in actions.T:
        states.append(np.array(vars(env)["states"]))
        picture, reward = env.step(taken)[:2]
        seen.append(picture.copy())
        rewards.append(reward)
    following = np.arange(actions.size).reshape(actions.shape) + 1
    following[:, -1] = actions.size + np.arange(EPISODES)
    pictures = np.concatenate([*np.stack(seen[:-1], axis=1), seen[-1]])
    paid, never = np.ravel(rewards, "F"), np.zeros(actions.size, bool)
    steps = Transitions(
        pictures.reshape(len(pictures), -1), actions.ravel(), paid, never, following.ravel()
    )
    spaces = Spaces.of(env.single_observation_space, env.single_action_space)
    return spaces, (steps, np.ravel(states, "F"), np.arange(EPISODES).repeat(HORIZON))


def accuracy(spaces: Spaces, objective: str, old: Play, new: Play, seed: int) -> float:
    """Of the codes that ``objective`` learns from ``old``, on ``new``."""
    (steps, states, episode), settings = old, PartSettings("cnn", objective)
    context, even = Context(spaces, 1, np.random.default_rng(seed)), np.ones(len(states))
    trained = train(context, steps, even, episode % 8 == 0, settings, settings.run_length, UPDATES)
    codes, tested = (trained.encoder(x.observations[: len(true)]) for x, true, _ in (old, new))
    scaled, (met, labels, counts) = standardiser(codes), np.unique(states, False, True, True)
    fit = Ridge(scaled(codes), episode).discriminant(labels, held_out=False)
    read = met[squared_distances(scaled(tested) @ fit.projection, fit.centres).argmin(axis=1)]
    judged = np.intersect1d(met[counts >= 8], new[1])
    return float(np.mean([np.mean(read[new[1] == state] == state) for state in judged]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    for seed in parser.parse_args().seeds:
        (spaces, old), (_, new) = play(seed, 1), play(seed, 2)
        for objective in OBJECTIVES:
            print(
                f"seed {seed}, {objective}: {accuracy(spaces, objective, old, new, seed):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
