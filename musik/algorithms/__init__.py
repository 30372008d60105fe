"""The algorithms by name."""

from musik.algorithms import briee, comp, homer, ikdp, tabular
from musik.algorithms.interface import Algorithm

PRESETS = ("tuned", "paper")

ALGORITHMS: dict[str, Algorithm] = {
    "musik-comp": comp.ALGORITHM,
    "musik": ikdp.ALGORITHM,
    "musik-tab": tabular.ALGORITHM,
    "homer": homer.ALGORITHM,
    "briee": briee.ALGORITHM,
}
