"""The examples in the docs run as they are written."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import musik

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.ray
def test_the_tutorial_leads_to_a_figure(cli, drivers):
    factory, use = blocks("tutorial.md", "python")
    Path("corridor.py").write_text(factory)
    outputs = [drivers.start("", *words).finish(0) for words in commands("tutorial.md")]
    assert ", solved" in outputs[0]
    assert list(musik.episodes_to_optimal("runs/corridor")["solved"]) == [3, 3, 3]
    assert Path("runs/corridor/horizon-scaling.png").read_bytes().startswith(b"\x89PNG")
    assert "last rewards: [1. 1. 1. 1.]" in python(use)


def test_the_page_on_sweeps(cli):
    reward, use = blocks("sweeps.md", "python")
    Path("goals.py").write_text(reward)
    for words in commands("sweeps.md"):
        result = cli("", *words, *["--backend", "local"] * (words[0] == "sweep"))
        assert result.status == 0, result.err
    assert "mean return 1," in result.out
    assert python(use).startswith("True")
    Path("spec.toml").write_text(*blocks("sweeps.md", "toml"))
    assert "80 trials" in cli("sweep spec.toml --dry-run").out


def test_a_block_mdp_of_ones_own_is_audited(cli):
    Path("own_mdp.py").write_text(*blocks("environments.md", "python"))
    assert musik.run_trial(3, 3000, env="own_mdp:make")["min_alpha"] > 0.25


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
