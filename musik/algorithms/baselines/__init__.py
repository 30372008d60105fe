"""The rivals: PPO and DQN as Stable-Baselines3 trains them, and forms of each that explore.

Only training needs that library. Settings can be listed, and saved policies run, without it.
"""

from musik.algorithms.baselines.settings import (
    AgentSettings,
    BootDqnSettings,
    DqnSettings,
    E3bSettings,
    PpoSettings,
    RndSettings,
)
from musik.algorithms.interface import Algorithm, Lab, Outcome
from musik.envs.spaces import Spaces


def _learn(lab: Lab, settings: AgentSettings) -> Outcome:
    from musik.algorithms.baselines.loop import learn

    return learn(lab, settings)


def _memory(settings: AgentSettings, horizon: int, episodes: int, spaces: Spaces) -> int:
    """Its buffer, which keeps an observation and the next for each step."""
    inputs = settings.largest_inputs(spaces, horizon)
    return settings.kept_steps(horizon * episodes) * (2 * inputs.width * inputs.dtype.itemsize + 32)


def _algorithm(defaults: AgentSettings) -> Algorithm:
    return Algorithm(
        _learn,
        {"tuned": defaults},
        datasets=lambda *_: 0,
        memory=_memory,
        revision=lambda _: 2,
        takes_steps=True,
        extra=("baselines", "stable-baselines3"),
    )


PPO, PPO_RND, PPO_E3B = map(_algorithm, (PpoSettings(), RndSettings(), E3bSettings()))
DQN, BOOTDQN = map(_algorithm, (DqnSettings(), BootDqnSettings()))
