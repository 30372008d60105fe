"""Which codes make musik-deep's bonus pay: in four rooms, with a television, and on DoorKey.

Name problems to run only those.
"""

import sys

import gymnasium
import numpy as np

import musik

SIDE, CHANNELS = 15, 16
SEEDS = range(101, 106)
MOVES = (-1, 0), (0, 1), (1, 0), (0, -1)
VARIANTS = {
    "no bonus": {"bonus": "none"},
    "untrained codes": {"objective": "none"},
    "one-step inverse": {"objective": "inverse"},
    "multi-step inverse": {"objective": "multistep"},
}


class Rooms(gymnasium.Env):
    """It shows a one-hot row and column. Nothing pays.

    A ``television`` in the first room shows fresh noise, which cannot be seen from the others.
    """

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2 * SIDE + CHANNELS,))
    action_space = gymnasium.spaces.Discrete(len(MOVES))

    def __init__(self, television):
        self.television = television

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0, 0
        return self.observe()

    def observe(self):
        watching = self.television and max(self.cell) < SIDE // 2
        screen = watching * self.np_random.normal(size=CHANNELS)
        seen = np.r_[np.eye(SIDE)[list(self.cell)].ravel(), screen]
        return seen.astype(np.float32), {"cell": self.cell}

    def step(self, action):
        cell = tuple(np.clip(np.add(self.cell, MOVES[action]), 0, SIDE - 1).tolist())
        if SIDE // 2 not in cell or {SIDE // 4, 3 * SIDE // 4} & set(cell):  # A wall, or its door.
            self.cell = cell
        seen, info = self.observe()
        return seen, 0.0, False, False, info


ROOMS = {"env": Rooms, "horizon": 60, "steps": 4800, "state_key": "cell"}
DOOR_KEY = {"env": "MiniGrid-DoorKey-6x6-v0", "horizon": 360, "steps": 6000}
PROBLEMS = {
    "rooms": ("states_visited", ROOMS | {"env_args": {"television": False}}),
    "television": ("states_visited", ROOMS | {"env_args": {"television": True}}),
    "door-key": ("mean_return", DOOR_KEY | {"env_args": {"view": "agent"}}),
}


def main() -> None:
    for problem in sys.argv[1:] or PROBLEMS:
        column, options = PROBLEMS[problem]
        for name, chosen in VARIANTS.items():
            given = options | {"algorithm": "musik-deep", "set": chosen}
            values = [musik.run_trial(seed=seed, **given)[column] for seed in SEEDS]
            print(f"{problem}, {name}: {column} {np.round(values, 2).tolist()}", flush=True)


if __name__ == "__main__":
    main()
