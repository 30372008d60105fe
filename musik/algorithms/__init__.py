"""The algorithms by name."""

from musik.algorithms import baselines, briee, comp, deep, homer, ikdp, online, own, tabular
from musik.algorithms.baselines import uniform
from musik.algorithms.interface import Algorithm

PRESETS = ("tuned", "paper")

ALGORITHMS: dict[str, Algorithm] = {
    "musik-comp": comp.ALGORITHM,
    "musik-online": online.ALGORITHM,
    "musik-deep": deep.ALGORITHM,
    "musik": ikdp.ALGORITHM,
    "musik-tab": tabular.ALGORITHM,
    "homer": homer.ALGORITHM,
    "briee": briee.ALGORITHM,
    "ppo": baselines.PPO,
    "dqn": baselines.DQN,
    "ppo-rnd": baselines.PPO_RND,
    "ppo-e3b": baselines.PPO_E3B,
    "bootdqn": baselines.BOOTDQN,
    "random": uniform.RANDOM,
}


def find(name: str) -> Algorithm:
    """One of ours, or the user's ``module:name``."""
    return ALGORITHMS[name] if name in ALGORITHMS else own.described(name)
