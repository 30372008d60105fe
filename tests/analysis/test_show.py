"""Seeing what was learned: the map of states, their examples, and ``musik show``."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence
from support import ROOT

import musik
from musik.analysis.states.maps import state_map
from musik.envs import make
from musik.envs.maze import _carve
from musik.store.policies import Examples, read_saved
from musik.trial.showing.episode import replay

CORRIDOR = """
import gymnasium, numpy as np

class Blind(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Discrete(4), gymnasium.spaces.Discrete(2)
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}
    def step(self, action):
        self.place += int(action)
        return self.place, float(self.place == 3), self.place == 3, False, {}

class Declared(Blind):
    metadata = {"render_modes": ["rgb_array"]}
    def render(self):
        assert self.render_mode == "rgb_array"
        return np.full((6, 9, 3), 60 * self.place, np.uint8)

class Asked(Declared):
    metadata = {}
    def __init__(self, render_mode=None):
        self.render_mode = render_mode

class Broken(Declared):
    def render(self):
        raise RuntimeError("no paint")

def wrapped():
    return gymnasium.wrappers.TimeLimit(Declared(), 9)
"""


def graph_of(leads):
    """Rows of layer, state, action, next state and count. States count from 1."""
    state, action = np.indices(leads.shape).reshape(2, -1)
    return np.c_[state > 0, state + 1, action, leads.ravel() + 1, np.full(len(state), 10)]


def cells(chart):
    return chart.states.sort_index()[["row", "column"]].to_numpy()


def test_a_maze_is_laid_out_as_itself_however_its_actions_are_numbered():
    leads, _ = _carve(15, np.random.default_rng(0))
    numbers = Examples(1 + np.arange(225), texts=tuple(map(str, range(225))))
    for order in ([0, 1, 2, 3], [3, 0, 2, 1]):
        chart = state_map(graph_of(leads[:, order]), numbers)
        assert cells(chart).tolist() == np.c_[np.divmod(np.arange(225), 15)].tolist()


def test_a_maze_before_and_after_a_key_is_two_mazes_side_by_side():
    leads, _ = _carve(6, np.random.default_rng(0))
    both = np.vstack([np.where(leads == 20, 56, leads), leads + 36])
    first, second = np.split(cells(state_map(graph_of(both), None)), 2)
    offsets, counts = np.unique(second - first, axis=0, return_counts=True)
    assert counts.max() >= 30 and np.abs(offsets[counts.argmax()]).max() > 6


def test_any_other_graph_keeps_neighbours_close_and_no_two_states_in_a_cell():
    rng, place = np.random.default_rng(0), np.arange(300)
    leads = rng.permuted(np.c_[place + 1, place + 2, place + 3] % 300, axis=1)
    chart = state_map(graph_of(leads), None)
    at = cells(chart)
    assert not chart.lattice and len(np.unique(at, axis=0)) == 300
    assert np.hypot(*(at[leads] - at[:, None]).T).max() < np.ptp(at, axis=0).max() / 8


def test_a_moves_chance_counts_the_tries_that_ended_the_episode_but_not_the_last_layers():
    graph = np.array([[0, 1, 0, 2, 2], [0, 1, 0, -1, 9], [1, 2, 0, 1, 3], [2, 1, 0, -1, 50]])
    outcomes = state_map(graph, None, horizon=3).outcomes.query("state == 1")
    assert outcomes[["next", "count", "tries"]].values.tolist() == [[-1, 9, 11], [2, 2, 11]]


def test_each_state_has_an_example_and_the_film_shows_the_episode(cli):
    maze = {"side": 3, "distractors": 0, "slip": 0}
    row = musik.run_trial(12, 100, algorithm="musik-online", env="maze", env_args=maze, out="out")
    assert row == musik.run_trial(12, 100, algorithm="musik-online", env="maze", env_args=maze) | {
        "wall_seconds": row["wall_seconds"]
    }
    saved = read_saved("out", None)[1]
    examples, decoder = saved["examples"], dict(saved["decoders"])[0]
    assert set(examples.states) == set(saved["graph"][:, 1]) - {0}
    assert list(decoder(saved["spaces"].encode(examples.images))) == list(examples.states)

    chart, agents = state_map(saved["graph"], examples), examples.images[..., 0] == 255
    places = np.array([np.argwhere(agent)[0] // 8 for agent in agents])
    assert chart.states.loc[examples.states, ["row", "column"]].values.tolist() == places.tolist()

    assert f"12 steps, return {row['mean_return']:g}" in cli("show out").out
    with Image.open("out/policy.gif") as film:
        frames = [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(film)]
    first = make("maze", horizon=12, seed=1, **maze).reset(seed=0)[0][0]
    assert len(frames) == 13 and np.abs(frames[0][16:352:14, 16:352:14] - 1.0 * first).max() < 9
    assert (frames[0][16:352, 368:] != frames[1][16:352, 368:]).any()


@pytest.mark.parametrize("name", ["Declared", "Asked", "wrapped"])
def test_an_environments_own_rendering_is_used(cli, name):
    Path("corridor_film.py").write_text(CORRIDOR)
    cli(f"run --env corridor_film:{name} --horizon 5 --episodes 200 --out out")
    episode = replay(read_saved("out", None)[1])
    shades = [int(moment.picture[0, 0, 0]) for moment in episode]
    assert shades == [0, *60 * np.cumsum([moment.action for moment in episode[:-1]])]
    assert episode[-1].earned == 1 and None not in [moment.state for moment in episode[:-1]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--env corridor_film:Blind", "nothing to show"),
        ("--env corridor_film:Broken", "no paint"),
        ("--env comblock", "observations are not images"),
        ("--reward-free", "reward-free"),
    ],
)
def test_with_nothing_to_show_it_says_so(cli, flags, message):
    Path("corridor_film.py").write_text(CORRIDOR)
    cli(f"run --horizon 2 --episodes 100 --out out {flags}")
    result = cli("show out")
    assert result.status == 2 and message in result.err and not Path("out/policy.gif").exists()


@pytest.mark.system
def test_a_sweep_shows_its_best_saved_trial_or_the_one_named(cli):
    sweep = "sweep --env FrozenLake-v1 --env-arg is_slippery=false --algorithms musik-online"
    sweep += " --horizons 3,7 --seeds 1 --episodes 100 --backend local --out out"
    cli(sweep)
    assert "--save-policies" in cli("show out").err
    cli(f"{sweep} --save-policies")
    short, long = musik.load_trials("out").sort_values("horizon")["trial_id"]
    assert cli("show out").out.startswith(long)
    assert cli("show out --trial", short).out.startswith(short)


def test_a_trial_that_cannot_be_drawn_gives_way_to_one_that_can(cli):
    Path("corridor_film.py").write_text(CORRIDOR)
    for name, horizon in (("Asked", 1), ("Declared", 2), ("Blind", 5)):
        cli(f"run --env corridor_film:{name} --horizon {horizon} --episodes 100 --out out")
    ids = musik.load_trials("out").set_index("horizon")["trial_id"]
    Path(f"out/policies/{ids[1]}.npz").write_bytes(b"cut short")
    said, shown, _ = cli("show out").out.splitlines()
    assert said.startswith(f"{ids[5]} cannot be drawn") and shown.startswith(ids[2])
    assert cli("show out --trial", ids[5]).status == 2


def test_a_graph_of_format_2_has_a_map(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "stored" / "format-2.zip", tmp_path)
    for file in tmp_path.glob("policies/musik-online-*"):
        saved = read_saved(tmp_path, file.stem)[1]
        chart = state_map(saved["graph"], saved.get("examples"))
        assert set(chart.states.index) == set(saved["graph"][:, 1]) - {0}
