"""musik-deep: new layouts, continuous states and memory. See docs/deep.md.

Only its fits and its policies need torch, so listing its settings imports none.
"""

from musik.algorithms.deep.loop import musik_deep
from musik.algorithms.deep.settings import DeepSettings
from musik.algorithms.interface import Algorithm

ALGORITHM = Algorithm(
    musik_deep,
    {"tuned": DeepSettings()},
    datasets=lambda *_: 0,
    memory=DeepSettings.replay_bytes,
    takes_steps=True,
)
