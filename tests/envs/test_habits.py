"""Environments as researchers write them: the right row, or a message with the remedy."""

import inspect
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import gymnasium
import habits
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

import musik
from musik import parsing
from musik.envs.outside import checks, episodes
from musik.envs.simulator import Simulator, shard_sizes
from musik.envs.source import EnvSource, Form
from musik.envs.spaces import Spaces

RUN = "run --json --horizon 2 --episodes 120 --set gradient=never --env"


def row_of(cli, line, *words):
    result = cli(f"{RUN} {line}", *words)
    assert result.status == 0, result.err
    return json.loads(result.out) | {"said": result.err}


@pytest.mark.slow_except(
    "HandsOn --seed 3",
    "Told-v0 --seed 5",
    "Boxed",
    "Sized",
    "habits:Timestamps",
    "kind=Rounded",
    "habits:RandomMap",
    "wrapped",
)
@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("habits:Cue", 2),
        ("habits:one --env-arg prize=.5", 1),
        ("habits:HandsOn --seed 3 --env-arg seed=5", 5),
        ("habits:Told-v0 --seed 3 --env-arg seed=5", 5),
        ("habits:Told --seed 5", 5),
        ("habits:HandsOn --seed 5", 5),
        ("habits:Told-v0 --seed 5", 5),
        ("habits:Boxed", 2),
        ("habits:Sized --env-arg size=(2,3) --env-arg double=No", 12),
        ("habits:Timestamps", 2),
        ("habits:Timestamps --env-arg offset=1 --env-arg size=1e-10", 2),
        ("habits:Rounded", 2),
        ("habits:vector --env-arg kind=Rounded", 2),
        ("habits:RandomMap", 2),
        ("habits:vector --env-arg kind=RandomMap", 2),
        ("habits:vector --env-arg kind=RandomMap --env-arg wrapped=yes", 2),
        ("habits:processes --env-arg kind=RandomMap", 2),
    ],
)
def test_every_form_reaches_its_optimum_without_a_warning(cli, line, value):
    row = row_of(cli, line)
    assert row["mean_return"] == value
    assert "warning" not in row["said"]


def test_each_seed_has_its_own_offset(tmp_path):
    options = {"horizons": 2, "episodes": 120, "seeds": "1-3", "backend": "local", "out": tmp_path}
    assert list(musik.run_sweep(env=habits.Timestamps, **options)["mean_return"]) == [2] * 3


@pytest.mark.parametrize(
    "name", ["comblock", "random-mdp", "habits:RandomMap", "deep-sea", "MiniGrid-DoorKey-5x5-v0"]
)
def test_the_argument_seed_lays_out_one_problem_for_every_trial(name):
    def layout(seed, /, **args):
        found = checks.declared(EnvSource.find(name, args), 6, seed)
        simulator = Simulator(found.source, 6, seed)
        played = episodes.scripts(found.spaces, 6)
        return [episodes.play(simulator, found.spaces, script).mark for script in played]

    assert layout(1, seed=0) == layout(2, seed=0) == layout(0) != layout(2)


def test_the_argument_seed_is_an_axis_and_a_whole_number(cli):
    sweep = "sweep --backend local --env random-mdp --horizons 2 --episodes 99 --seeds 1,2 --out a"
    assert cli(f"{sweep} --vary-env-arg seed=0,7").status == 0
    assert list(musik.load_trials("a")["optimal_return"].value_counts()) == [2, 2]
    assert "env_args: seed" in cli(f"{sweep} --env-arg seed=-1").err


def test_gymnasiums_random_lake_is_one_lake(cli):
    result = cli("check --env FrozenLake-v1 --env-arg map_name=None --horizon 30")
    assert "seeds         honoured" in result.out


@pytest.mark.slow_except("Parts")
@pytest.mark.parametrize("kind", [habits.Parts, habits.Pair, habits.Timestamps])
def test_a_saved_policy_takes_batches_as_a_vector_environment_emits_them(tmp_path, kind):
    musik.run_trial(2, 120, env=kind, out=tmp_path)
    args = {"seed": 1} if kind is habits.Timestamps else {}
    env = gymnasium.vector.SyncVectorEnv([lambda: kind(**args)] * 20)
    observations, policy = env.reset(seed=0)[0], musik.load_policy(tmp_path)
    for layer in range(2):
        observations, rewards, *_ = env.step(policy.act(observations, layer))
        assert rewards.min() == 1


_leaves = st.one_of(
    st.builds(spaces.Discrete, st.integers(1, 40), start=st.integers(-5, 5)),
    st.builds(lambda start: spaces.MultiDiscrete([[2, 3]], start=[[start, 0]]), st.integers(-5, 5)),
    st.builds(spaces.MultiBinary, st.sampled_from([1, (2, 2)])),
    st.builds(
        spaces.Box,
        st.just(0),
        st.just(255),
        st.sampled_from([(), (2, 1)]),
        st.sampled_from([np.uint8, np.int32, np.float32]),
    ),
)
_nested = st.recursive(
    _leaves,
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3).map(spaces.Tuple)
        | st.dictionaries(st.sampled_from("abc"), inner, min_size=1).map(spaces.Dict)
    ),
    max_leaves=5,
)


@given(_nested)
def test_encoding_loses_nothing_of_any_space(space):
    described, batched = Spaces.of(space, spaces.Discrete(2)), batch_space(space, 4)
    batched.seed(0)
    encoded = described.encode(batch := batched.sample())
    np.testing.assert_equal(described.decode(encoded), batch)
    np.testing.assert_equal(
        described.narrow(described.exact_each(list(iterate(batched, batch)))), encoded
    )


@pytest.mark.slow_except("run --json", "Pendulum")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("habits:Fractions", "it declares int32, and gave float64"),
        ("habits:vector --env-arg kind=Fractions --env-arg wrapped=on", "int32, and gave float64"),
        ("habits:vector --env-arg kind=Rounded --env-arg wrapped=on", "float32, and gave float64"),
        ("habits:Scalar", "does not fit its declared space"),
        ("habits:OutOfRange", "values from -1 to 1, and gave 2"),
        ("habits:Worded", "FilterObservation"),
        ("habits:FourValues", "four values, as in old Gym"),
        ("habits:FourValues-v0", "terminated, truncated, info) from step"),
        ("habits:OldReset", "takes no seed"),
        ("Pendulum-v1", "DiscretizeAction"),
    ],
)
@pytest.mark.parametrize(
    "command", [RUN, "check --env", "sweep --horizons 2 --episodes 99 --out a --env"]
)
def test_what_would_be_wrong_is_refused_with_its_remedy(cli, command, line, message):
    result = cli(f"{command} {line}")
    assert (result.status, result.out) == (2, "")
    assert message in result.err


@pytest.mark.slow_except("habits:GlobalNoise", "Torch", "NoSuper")
@pytest.mark.parametrize(
    "line",
    [
        "habits:GlobalNoise",
        "habits:TorchNoise",
        "habits:SampledSlip",
        "habits:NoSuper",
        "habits:processes --env-arg kind=GlobalNoise",
    ],
)
def test_a_row_repeats_and_the_callers_generators_are_left_alone(cli, line):
    import torch

    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    rows = []
    for _ in range(2):
        random.random(), np.random.random(), torch.rand(1)  # noqa: NPY002
        before = states()
        rows.append(row_of(cli, line))
        assert states() == before
    assert rows[0]["mean_return"] == rows[1]["mean_return"]
    assert rows[0]["return_high"] - rows[0]["return_low"] > 0.3  # The episodes differ.


@pytest.mark.slow_except("habits:OwnG", "Opaque")
@pytest.mark.parametrize(
    "line", ["habits:OwnGenerator", "habits:vector --env-arg kind=OwnGenerator", "habits:Opaque"]
)
def test_repeats_of_one_episode_are_no_evidence(cli, line):
    row = row_of(cli, f"{line} --target-return 1.5")
    assert row["solved"] is False
    assert row["return_low"] < 1 < row["return_high"]
    assert "ignores its reset seed" in row["said"]
    assert "not honoured" in cli(f"check --env {line}").out


@pytest.mark.slow_except("habits:Licensed", "vector")
@pytest.mark.parametrize(
    ("line", "most"),
    [
        ("habits:Licensed --episodes 5000", 256),
        ("habits:vector --env-arg kind=Licensed --episodes 5000", 256),
        ("habits:Licensed --max-copies 3", 3),
        ("habits:processes --env-arg kind=Licensed", 9),  # Gymnasium builds one more, to look at.
    ],
)
def test_copies_are_few_reused_and_closed(cli, line, most):
    assert row_of(cli, line)["mean_return"] == 2
    changes = np.loadtxt("licences")
    assert changes.cumsum().max() <= most
    assert changes.sum() == 0
    assert (changes > 0).sum() <= 2 * most + 24  # Each check before a trial builds its own.


def test_vectors_of_any_size_stay_within_the_limit():
    for most in (1, 2, 3, 100, 256):
        source = EnvSource("a:b", max_copies=most, form=Form.VECTOR)
        sizes = [
            size for episodes in (*range(1, 300), 10**5) for size in shard_sizes(source, episodes)
        ]
        assert np.bitwise_or.reduce(sizes) <= most  # The sum of the powers of two that are kept.


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        *((word, False) for word in ("no", "OFF", "False")),
        *((word, None) for word in ("None", "NULL")),
        ("Yes", True),
        (".5", 0.5),
        ("-.5", -0.5),
        ("1E-3", 0.001),
        ("1_000", 1000),
        ("(3,3)", (3, 3)),
        ("[(1, .5), off, left]", [(1, 0.5), False, "left"]),
        ('{"a": null}', {"a": None}),
        ("'no'", "no"),
        ('"1.5"', "1.5"),
        *((text, text) for text in ("4x4", "007", "1,2", "60k", "nan", "(", "[a b]", "it's", "")),
    ],
)
def test_arguments_arrive_as_they_are_meant(written, meant):
    assert repr(parsing.literal(written)) == repr(meant)


def test_a_flag_given_twice_keeps_its_last_value_and_warns(cli):
    row = row_of(cli, "habits:Cue --env-arg prize=1 --env-arg prize=3 --seed 1 --seed 2")
    assert (row["mean_return"], row["seed"]) == (6, 2)
    assert "--vary-env-arg prize=" in row["said"]
    assert "--seeds A,B" in row["said"]


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_environments_and_their_arguments_are_axes(cli):
    sweep = "sweep --backend local --horizons 2 --episodes 80 --set gradient=never --seeds 1"
    sweep += " --target-return 1 --out"
    cli(
        f"{sweep} a --env habits:Sized --vary-env-arg size=(1,2),(2,3) --vary-env-arg double=no,yes"
    )
    assert sorted(musik.load_trials("a")["mean_return"]) == [4, 8, 12, 24]
    assert musik.episodes_to_optimal("a")["series"].nunique() == 4

    Path("spec.toml").write_text(
        'envs = ["habits:Cue", "habits:one"]\n[vary_env_args]\nprize = [1, 2]'
    )
    assert cli(f"{sweep} b spec.toml").status == 0
    assert sorted(musik.load_trials("b")["mean_return"]) == [2, 2, 4, 4]
    assert "env=habits:one, env.prize=2" in cli("report b").out
    assert (
        "1 trials" in cli(f"{sweep} c spec.toml --env habits:Cue --env-arg prize=3 --dry-run").out
    )
    cli(f"{sweep} d --vary-env-arg noise=0.1,0.2")
    assert musik.seed_results("d")["series"].str.endswith(("noise=0.1", "noise=0.2")).all()
    assert "give one" in cli(f"{sweep} c --env comblock --envs comblock").err


FILES = {
    "edited.py": (
        "import habits\ndef make():\n    import edited_part\n"
        "    return habits.Cue(1 * edited_part.FACTOR * int(open('prize.txt').read()))\n"
    ),
    "edited_part.py": "FACTOR = 1\n",
    "prize.txt": "1",
    "edited_reward.py": "def pay(observations, actions, layer):\n    return 1 * actions\n",
}


@pytest.mark.slow_except("edited_part", "prize")
@pytest.mark.filterwarnings("ignore:.*Overriding environment")
@pytest.mark.parametrize("name", FILES)
def test_after_an_edit_old_rows_are_kept_and_never_returned(cli, monkeypatch, name):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for file, text in FILES.items():
        Path(file).write_text(text)
        sys.modules.pop(Path(file).stem, None)
    line = "edited:make --out out" + " --reward edited_reward:pay" * ("reward" in name)
    first = row_of(cli, line)
    Path("edited.py").write_text("# A remark.\n" + FILES["edited.py"])
    assert "already" in row_of(cli, line)["said"]
    Path(name).write_text(FILES[name].replace("1", "3"))
    assert (first["mean_return"], row_of(cli, line)["mean_return"]) == (2, 6)
    assert sorted(musik.load_trials("out")["mean_return"]) == [2, 6]


@pytest.mark.slow
def test_a_file_that_is_read_once_counts_for_every_horizon(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("cached.py").write_text(
        "import functools, habits\n"
        "prize = functools.cache(lambda: int(open('prize.txt').read()))\n"
        "def make():\n    return habits.Cue(prize())\n"
    )
    for prize in "13":
        Path("prize.txt").write_text(prize)
        cli(
            "sweep --backend local --env cached:make --horizons 1,2 --episodes 99 --seeds 1 --out a"
        )
    assert sorted(musik.load_trials("a")["mean_return"]) == [1, 2, 3, 6]


def test_a_function_that_is_defined_again_is_another_environment(tmp_path):
    def returned(prize):
        return musik.run_trial(2, 200, env=lambda: habits.Cue(prize), out=tmp_path)["mean_return"]

    assert [returned(1), returned(3), returned(1)] == [2, 6, 2]
    assert len(musik.load_trials(tmp_path)) == 2


@pytest.mark.parametrize(("command", "status"), [("run --horizon", 1), ("sweep --horizons", 2)])
def test_a_failure_shows_the_users_line_and_its_traceback_is_kept(cli, command, status):
    result = cli(f"{command} 2 --episodes 200 --env habits:Typo --out out")
    line = inspect.getsourcelines(habits.Typo.pay)[1] + 1
    assert result.status == status
    assert f"({habits.__file__}, line {line})" in result.err
    assert "Traceback" not in result.err
    (kept,) = Path("out/errors").iterdir()
    assert str(kept) in result.err
    assert "return self.prise" in kept.read_text()


@pytest.mark.slow
def test_a_time_limit_below_the_horizon_is_noted_with_a_remedy_that_works(cli):
    row = row_of(cli, "habits:Brief-v0")
    assert (row["mean_return"], row["said"].count("its own time limit is below the horizon")) == (
        1,
        1,
    )
    assert "--env-arg max_episode_steps=2" in row["said"]
    assert row_of(cli, "habits:Brief-v0 --env-arg max_episode_steps=2")["mean_return"] == 2


@pytest.mark.parametrize("name", ["test", "random", "numpy"])
def test_a_shadowed_file_is_named(cli, name):
    Path(f"{name}.py").write_text("from habits import Cue")
    result = cli(f"{RUN} {name}:Cue")
    assert f"your {name}.py is shadowed by the" in result.err or '"mean_return": 2' in result.out


def test_native_output_never_reaches_the_json():
    done = subprocess.run(
        [sys.executable, "-m", "musik", *RUN.split(), "habits:Chatty"],
        env=os.environ | {"PYTHONPATH": str(ROOT / "tests")},
        capture_output=True,
        text=True,
    )
    assert json.loads(done.stdout)["mean_return"] == 2
    assert "\nbuffered banner" in done.stderr
    assert "unbuffered banner" in done.stderr


def test_check_reports_spaces_speed_and_seeds(cli):
    result = cli("check --env habits:Parts --horizon 3")
    assert result.status == 0
    for fact in ("MultiDiscrete", "9 numbers", "steps a second", "seeds         honoured"):
        assert fact in result.out
