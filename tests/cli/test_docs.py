"""The examples in the docs run as they are written."""

import itertools
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from inprocess import Here
from stores import add, runs
from support import ROOT, assert_same_results

import musik
from musik.analysis.report import write
from musik.store import checkpoints
from musik.trial.lab import reporter

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines]


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.system
def test_the_tutorial_leads_to_a_figure(cli):
    factory, use, _ = blocks("tutorial.md", "python")
    Path("corridor.py").write_text(factory)
    check, run, sweep, report = commands("tutorial.md")[:4]
    assert "seeds         honoured" in cli("", *check).out
    assert ", solved" in cli("", *run).out
    assert cli("", *sweep, "--backend", "local", "--seeds", "1", "--tolerance", "0.5").status == 0
    assert cli("", *report).status == 0
    assert list(musik.episodes_to_optimal("runs/corridor")["solved"]) == [1, 1, 1, 1]
    assert Path("runs/corridor/horizon-scaling.png").read_bytes().startswith(b"\x89PNG")
    assert "last reward: 1.0" in python(use)


@pytest.mark.slow
def test_the_tutorial_compares_with_ppo(cli):
    sweep, report, show = commands("tutorial.md")[4:7]
    assert cli("", *sweep, "--backend", "local").status == 0
    assert cli("", *report).out.startswith("Final return")
    ours, ppo = pd.read_csv("runs/lake/returns.csv").itertuples()
    assert (ours.seeds, ppo.seeds, ppo.algorithm) == (
        5,
        5,
        "ppo",
    ) and ours.mean_return > ppo.mean_return
    assert cli("", *show).out.startswith("musik-online")
    assert "Episodes to a return of 0.2" in cli("", *report, "--target-return", 0.2).out


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_tutorial_ends_in_a_figure_against_difficulty_and_a_table_that_compiles(cli):
    corridor, _, agent = blocks("tutorial.md", "python")
    Path("corridor.py").write_text(corridor)
    Path("linear.py").write_text(agent)
    Path("rooms.toml").write_text(*blocks("tutorial.md", "toml"))
    sweep, report = commands("tutorial.md")[7:]
    smaller = "--backend", "local", "--seeds", "1-2", "--tune", "2"
    assert cli("", *sweep, *smaller).status == cli("", *report).status == 0
    table = pd.read_csv("paper/final-return.csv")
    assert list(table["line"]) == ["MusIK tuned", "Linear Q tuned"] * 4
    assert list(table["env.noise"][::2]) == [0.1, 0.4, 0.8, 1.2]
    assert Path("paper/final-return.pdf").exists() and len(pd.read_csv("paper/tuning.csv")) == 16
    words = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables"]
    assert subprocess.run(words, cwd="paper", capture_output=True).returncode == 0


def test_the_page_on_papers(cli, monkeypatch):
    monkeypatch.setattr(write, "_images", lambda *_: ({}, []))
    monkeypatch.setattr(write, "page", lambda *_: b"")
    for algorithm, size in itertools.product(("musik-online", "ppo"), (4, 8)):
        add(runs(algorithm, [1], config={"env_args": {"size": size}}, env_steps=9), "runs/rooms")
    assert cli("", *commands("paper.md")[0]).status == 0
    exec("".join(blocks("paper.md", "python")), {"musik": musik})
    assert Path("rooms.pdf").exists() and len(pd.read_csv("paper/final-return.csv")) == 2


@pytest.mark.slow
def test_the_page_on_sweeps(cli):
    reward, use = blocks("sweeps.md", "python")
    Path("goals.py").write_text(reward)
    for name, text in zip(("spec.toml", "two.toml"), blocks("sweeps.md", "toml"), strict=True):
        Path(name).write_text(text)
    for words in commands("sweeps.md"):
        result = cli("", *words, *["--backend", "local"] * (words[0] == "sweep"))
        assert result.status == 0, result.err
    assert "mean return 1," in result.out
    assert python(use).startswith("True")
    assert "15 trials" in cli("sweep two.toml --dry-run").out
    assert "160 trials" in cli("sweep spec.toml --dry-run").out


def test_the_page_on_your_code(cli):
    results = [cli("", *words) for words in commands("your-code.md")]
    assert results[-1].out == "2 rows are the same, and 0 differ\n"


def test_a_block_mdp_of_ones_own_is_audited(cli):
    Path("own_mdp.py").write_text(*blocks("environments.md", "python"))
    assert musik.run_trial(3, 3000, env="own_mdp:make")["min_alpha"] > 0.25


@pytest.mark.system
def test_a_plain_loop_and_a_librarys_agent_become_plug_ins(cli):
    for name, code in zip(("agent", "loop"), blocks("own-algorithm.md", "python"), strict=False):
        Path(f"{name}.py").write_text(code)
    agent, loop = (cli("", *words) for words in commands("own-algorithm.md")[:2])
    assert ": mean return 1" in loop.out and ", solved, 1,000 episodes" in loop.out
    assert agent.status == 0 and "mean return" in agent.out


@pytest.mark.slow
def test_a_model_behind_wrappers_is_saved_with_them(cli):
    Path("stacked.py").write_text(*blocks("stable-baselines3.md", "python"))
    assert cli("", *commands("stable-baselines3.md")[0]).status == 0
    assert musik.load_policy("runs/stacked")._cover.remembers


@pytest.mark.system
@pytest.mark.ray
def test_an_algorithm_of_ones_own(in_process, cli, drivers, monkeypatch):
    Path("greedy.py").write_text(blocks("own-algorithm.md", "python")[-2])
    listing, sweep, report = commands("own-algorithm.md")[-4:-1]
    driver = drivers.start("", *sweep)
    assert "explore" in cli("", *listing).out

    # Stopped at every tenth checkpoint and resumed, in this process, it gives the rows of Ray.
    save, saved = checkpoints.save, []

    def save_then_stop(*args):
        saved.append(save(*args))
        if len(saved) in (10, 20):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Here, "report_seconds", 0)
        patch.setattr(reporter, "_CHECKPOINT_DUTY", 1e9)
        patch.setattr(checkpoints, "save", save_then_stop)
        for _ in range(2):
            assert cli("", *sweep[:-1], "here", "--backend", "local").status == 130
    assert "resuming" in cli("", *sweep[:-1], "here", "--backend", "local", "--save-policies").err
    driver.finish(0)
    assert_same_results("runs/greedy", "here")

    own = musik.load_trials("here").query("algorithm == 'greedy:learn'")
    assert own.groupby("horizon")["solved"].sum().to_dict() == {2: 4, 6: 0}
    assert len(musik.load_policy("here", own["trial_id"].iloc[0]).act([0, 1], 0)) == 2
    assert "greedy:learn, explore=0.9" in cli("", *report).out


@pytest.mark.slow
@pytest.mark.ray
def test_the_dqn_learns_on_ray_and_survives_a_kill_with_the_same_row(drivers, tmp_path):
    (tmp_path / "dqn.py").write_text(blocks("own-algorithm.md", "python")[-1])
    *run, _ = commands("own-algorithm.md")[-1]
    killed = drivers.start("", *run, tmp_path / "ray", "--backend", "ray")
    killed.wait_for(lambda: list(tmp_path.glob("ray/checkpoints/*/*[1-9]-snapshot.npz")))
    drivers.end()
    resumed = drivers.start("", *run, tmp_path / "ray", "--backend", "ray")
    here = drivers.start("", *run, tmp_path / "here")
    for driver in (resumed, here):
        driver.process.wait(1000)  # Training may outlast the usual patience.
        driver.finish(0)
    assert "resuming" in resumed.output
    assert_same_results(tmp_path / "ray", tmp_path / "here")
    assert musik.load_trials(tmp_path / "ray")["mean_return"].item() > 150  # Chance gives 22.


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        ("def learn(lab, rate): ...", 2, "rate cannot be a setting"),
        ("def learn(lab): ...", 1, "must return its final policy"),
        ("def learn(lab): return (lambda *_: 0), {}", 1, "at the top of a module"),
        ("def learn(lab): return learn, {'a': None}", 1, "dict of NumPy arrays"),
        ("def act(*_): return [99]\ndef learn(lab): lab.collect(act, {}, 1)", 1, "from 0 to 9"),
        ("def learn(lab): 1 / 0", 1, "faulty_learner.py, line 1)"),
    ],
)
def test_a_fault_in_ones_own_algorithm_is_named(cli, monkeypatch, body, status, message):
    monkeypatch.setattr(sys, "path", list(sys.path))
    sys.modules.pop("faulty_learner", None)
    Path("faulty_learner.py").write_text(body)
    result = cli("run --horizon 2 --episodes 9 --algorithm faulty_learner:learn")
    assert result.status == status
    assert message in result.err


@pytest.mark.slow_except(
    "briee",
    "homer",
    "paper",
    "demo",
    "tuned",
    "distractors",
    "comparison",
    "least",
    "objectives",
    "robustness",
    "lake",
)
@pytest.mark.parametrize("spec", sorted((ROOT / "sweeps").glob("*.toml")), ids=lambda p: p.stem)
def test_the_ready_specs_expand(cli, spec):
    assert "episodes in all" in cli("sweep --dry-run", spec).out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
