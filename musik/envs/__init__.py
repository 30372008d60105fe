"""Environments. Importing this package registers the built-in ones with Gymnasium."""

import gymnasium

from musik.envs.block_mdp import BlockMDP, Dynamics
from musik.envs.builtin import GYM_IDS, CombLock, make, make_single
from musik.envs.emissions import Emission, RotatedOneHot, Symbols

__all__ = [
    "BlockMDP",
    "CombLock",
    "Dynamics",
    "Emission",
    "RotatedOneHot",
    "Symbols",
    "make",
    "make_single",
]

for _id, _name in GYM_IDS.items():
    gymnasium.register(
        _id,
        entry_point="musik.envs:make_single",
        vector_entry_point="musik.envs:make",
        kwargs={"name": _name},
    )
gymnasium.register("musik/Signpost-v0", entry_point="musik.envs.signpost:Signpost")
