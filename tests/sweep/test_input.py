"""Flags and specs as people type and save them."""

import codecs
import json
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

import musik
from musik import parsing
from musik.sweep import driver
from musik.sweep.api import sweep_spec
from musik.sweep.expansion.expand import expand

CLEAN = """# Für Zoë
horizons = [10]
seeds = [1, 2, 3]
episodes = [60000, 1000000]
algorithms = ["musik-comp"]
preset = "paper"
"""


@pytest.fixture(autouse=True)
def no_ray(monkeypatch):
    monkeypatch.setattr(driver, "ray_backend", lambda *_: pytest.fail("Ray was started"))


def listed(cli, content):
    Path("spec.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return cli("sweep spec.toml --dry-run")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        (CLEAN + "[set] # “très” l'été").encode("cp1252"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("60000, 1000000", "6.0e4, 1e6"),
        CLEAN.replace("60000, 1000000", '"60k", 1_000_000'),
        CLEAN.replace("[60000, 1000000]", '"60K, 1M"'),
        CLEAN.replace("60000, 1000000", '60000, "60k", 1e6, 6e4'),
        CLEAN.replace("[10]", "10").replace('["musik-comp"]', '"musik-comp"'),
        CLEAN.replace("musik-comp", "MusIK-Comp").replace("paper", "PAPER"),
        CLEAN.replace("horizons", "Horizons"),
        CLEAN.replace("[1, 2, 3]", '"1-3"'),
        CLEAN.replace("[1, 2, 3]", '["1-2", 2, 3, 1]'),
        CLEAN.replace("episodes = [60000, 1000000]\n", "") + "[episodes]\n10 = [6e4, 1e6]",
    ],
)
def test_every_spelling_of_a_spec_gives_the_clean_trials(cli, content):
    clean = listed(cli, CLEAN)
    assert "6 trials, 3,180,000 episodes in all" in clean.out
    assert listed(cli, content) == clean


def test_flags_equal_and_override_a_spec(cli):
    clean = listed(cli, CLEAN)
    assert (
        cli("sweep --horizons 10 --seeds 1-3 --episodes 60k,1e6 --preset Paper --dry-run") == clean
    )
    assert "2 trials" in cli("sweep spec.toml --seeds 9 --dry-run").out
    assert [path.name for path in Path().iterdir()] == ["spec.toml"]


@given(st.integers(0, 10**9))
def test_a_number_reads_back_however_it_is_written(number):
    for written in (number, float(number), f"{number:_}", f"{number:.9e}", f"{number / 1000:.3f}k"):
        assert parsing.integer("n", written) == number


@given(
    st.sampled_from(["horizons", "seeds", "episodes", "set", "env_args", "cpus", "states"]),
    st.text() | st.floats() | st.lists(st.text() | st.integers() | st.none()),
)
def test_any_value_is_accepted_or_refused_with_a_message(key, value):
    try:
        assert sweep_spec({"horizons": 3, "episodes": 500, key: value}, {}).cases[0].horizons
    except musik.InputError as error:
        assert key in str(error)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--episodes 60,000", "ambiguous"),
        ("--episodes 12,500", "ambiguous"),
        ("--episodes 60.000", "ambiguous"),
        ("--episodes 1.5", "episodes: got '1.5', but it takes a whole number from 1"),
        ("--episodes 1e12", "to 1,000,000,000"),
        ("--episodes 20", "episodes: 20 is too few for musik-comp at horizon 5"),
        ("--episodes 1e9", "the limit for a trial is 16 GiB"),
        ("--horizons 0", "horizons: got '0'"),
        ("--horizons 1e9", "from 1 to 2,000"),
        ("--seeds 5-1", "from low to high"),
        ("--seeds 1-4000000000", "more than 100,000"),
        ("--seeds 1-90000 --horizons 1-2000", "the limit is 100,000"),
        ("--algorithms homr", "Did you mean 'homer'"),
        ("--algorithms musik-tab", "needs Discrete observations"),
        ("--preset fast", "Accepted: tuned, paper"),
        ("--horizon 5", "Did you mean '--horizons'"),
        ("--set restart=3", "Did you mean 'restarts'"),
        pytest.param(f"--env-arg x={'[' * 500}{']' * 500}", "more than 50 deep", id="deep"),
        ("--set restarts=0", "restarts: got '0'"),
        ("--set restarts", "KEY=VALUE"),
        ("--set search_rate=nan", "finite number"),
        ("--set decoder=cnn", "cnn needs images"),
        ("--set decoder=worlds:wrong_shape", "must give logits [2, 3]"),
        ("--env-arg nois=1", "Did you mean 'noise'"),
        ("--planning-episodes 501", "planning_episodes: got 501"),
        ("--target-return high", "target_return"),
        ("--cpus 0", "cpus: got '0'"),
        ("--gpu-share 2", "from 0 to 1"),
        ("--backend local --address auto", "needs the ray backend"),
        ("--search --env CartPole-v1", "--target-return"),
        ("--tolerance 0.1", "only with --search"),
        ("missing.toml", "No such file"),
    ],
)
def test_bad_flags_exit_2_before_anything_starts(cli, flags, message):
    result = cli(f"sweep --horizons 5 --episodes 500 --out out {flags}")
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("seeds", "seed"), "Did you mean 'seeds'"),
        (CLEAN.replace("[60000, 1000000]", "60,000"), "ambiguous"),
        (CLEAN.replace("60000,", "60,000,"), "ambiguous"),
        (CLEAN.replace("60000,", '"12,500",'), "ambiguous"),
        (CLEAN.replace("60000,", "60k,"), "need quotes"),
        (CLEAN.replace('"paper"', "“paper”"), "straight quotes"),
        (CLEAN + "Seeds = 4", "given twice"),
        (CLEAN + "[planning_episodes]\n25 = 100", "no entry for horizon 10"),
        ((CLEAN + "out = 'r#é'").encode("cp1252"), "line 7 is not UTF-8"),
        ("", "horizons: missing"),
        pytest.param("#" * (1 << 21), "larger than 1 MiB", id="huge"),
        pytest.param("a = " + "[" * 5000, "not valid TOML", id="deep"),
        pytest.param("a = " + "[" * 200 + "]" * 200, "not valid TOML", id="deep and closed"),
        pytest.param(CLEAN + "env_args" + ".a" * 3000 + " = 1", "not valid TOML", id="dotted"),
        pytest.param(CLEAN + "[set" + ' . "a"' * 10**5 + "]", "not valid TOML", id="dotted table"),
        ((CLEAN + "é = 1").encode("cp1252"), "not UTF-8"),
    ],
)
def test_bad_specs_name_the_cause(cli, content, message):
    result = listed(cli, content)
    assert result.status == 2
    assert message in result.err


def test_a_refusal_loads_neither_ray_nor_torch(tmp_path):
    code = (
        "import sys; from musik.cli import main; "
        "print(main('sweep --horizons 5 --episodes 9 --out x'.split()), "
        "'ray' in sys.modules, 'torch' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.stdout.split() == ["2", "False", "False"]
    assert done.stderr.startswith("musik: error: episodes")


@pytest.mark.usefixtures("no_figures")
def test_paths_with_spaces_accents_and_patterns_work(cli):
    out = "résultats [1] $HOME/50% #2"
    result = cli("run --horizon 3 --episodes 300 --json --out", out)
    assert json.loads(result.out)["solved"]
    assert "1 solved" in cli("status", out).out
    assert cli("report", out).status == 0
    assert musik.load_policy(out).horizon == 3


def test_the_papers_grid_has_its_horizons_and_seeds():
    trials = expand(sweep_spec(ROOT / "sweeps" / "paper.toml", {}))
    assert {trial.horizon for trial in trials} == {25, 50, 100}
    assert {trial.seed for trial in trials} == {1, 12, 123, 1234, 12345}
    assert {(73_000, 8000), (320_000, 20_000)} <= {(t.episodes, t.planning_part()) for t in trials}
