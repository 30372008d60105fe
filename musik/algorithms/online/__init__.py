"""musik-online: many states, and the same rules at every step. See docs/online.md."""

from musik.algorithms.interface import Algorithm
from musik.algorithms.online.loop import musik_online
from musik.algorithms.online.settings import OnlineSettings

ALGORITHM = Algorithm(
    musik_online,
    {"tuned": OnlineSettings()},
    datasets=lambda settings, horizon, spaces: 1,
    memory=lambda settings, horizon, episodes, spaces: 128 * horizon * episodes,
    revision=lambda settings: 4,
    takes_steps=True,
)
