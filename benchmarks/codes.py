"""Which codes make musik-deep's bonus pay: cells visited in four rooms, beside a television."""

import gymnasium
import numpy as np

import musik

SIDE, CHANNELS, HORIZON, STEPS = 15, 16, 60, 4800
MOVES = (-1, 0), (0, 1), (1, 0), (0, -1)
VARIANTS = {
    "no bonus": {"bonus": "none"},
    "untrained codes": {"objective": "none"},
    "one-step inverse": {"objective": "inverse"},
    "multi-step inverse": {"objective": "multistep"},
}


class Rooms(gymnasium.Env):
    """It shows a one-hot row and column, and channels of fresh noise. Nothing pays."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2 * SIDE + CHANNELS,))
    action_space = gymnasium.spaces.Discrete(len(MOVES))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0, 0
        return self.observe()

    def observe(self):
        seen = np.r_[np.eye(SIDE)[list(self.cell)].ravel(), self.np_random.normal(size=CHANNELS)]
        return seen.astype(np.float32), {"cell": self.cell}

    def step(self, action):
        cell = tuple(np.clip(np.add(self.cell, MOVES[action]), 0, SIDE - 1).tolist())
        if SIDE // 2 not in cell or {SIDE // 4, 3 * SIDE // 4} & set(cell):  # A wall, or its door.
            self.cell = cell
        seen, info = self.observe()
        return seen, 0.0, False, False, info


def main() -> None:
    options = {"algorithm": "musik-deep", "env": Rooms, "steps": STEPS, "state_key": "cell"}
    for name, chosen in VARIANTS.items():
        rows = [musik.run_trial(HORIZON, seed=seed, set=chosen, **options) for seed in (1, 2, 3)]
        print(f"{name}: {[row['states_visited'] for row in rows]} cells of 200", flush=True)


if __name__ == "__main__":
    main()
