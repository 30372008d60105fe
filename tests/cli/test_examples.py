"""Every page's examples run, apart from those that test_docs.py follows step by step."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from support import ROOT

import musik
from musik.cli.commands import _HANDLERS
from musik.cli.flags import parser_for

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FOLLOWED = {"tutorial", "paper", "sweeps", "your-code", "environments", "own-algorithm"}
FOLLOWED |= {"stable-baselines3"}
ELSEWHERE = {"cluster", "gpu"}  # Their examples need other machines.
SOLVED = {"comp", "ikdp", "homer", "briee"}  # Their examples keep their budgets, and must succeed.
MOST = {"--episodes": 1000, "--steps": 1000}  # For the others, whose results take hours.


def blocks(page):
    """Each one's language and text, and the file that the paragraph before it says to save."""
    fenced = r"((?:^.+\n)*)\n^```(sh|python|toml)\n((?s:.*?))^```"
    for before, language, text in re.findall(fenced, page.read_text(), re.MULTILINE):
        yield language, text, [None, *re.findall(r"`(\w+\.(?:py|toml))`", before)][-1]


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines())
    return [words[1:] for words in lines if words[:1] == ["musik"]]


def smaller(words):
    for flag in MOST.keys() & set(words):
        at = words.index(flag) + 1
        words[at] = min(float(words[at].split(",")[0].replace("k", "e3")), MOST[flag])
    if words[0] == "sweep":
        words += ["--backend", "local", "--seeds", "1"]
        if not words[1].startswith("-") and words[1] != "demo":  # A spec has its own budgets.
            words += ["--dry-run"]
    return words


def test_every_command_has_flags_that_exist():
    found = [x for page in PAGES for _, text, _ in blocks(page) for x in commands(text)]
    parser = parser_for(_HANDLERS)
    assert len(found) > 40
    assert [words for words in found if parser.parse_known_args(words)[1]] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(blocks(page)) and page.stem not in FOLLOWED | ELSEWHERE],
    ids=lambda page: page.stem,
)
def test_a_pages_examples_run(cli, no_figures, page):
    if page.stem == "report":  # It starts from results.
        musik.run_sweep(
            horizons=3, episodes=300, seeds=1, backend="local", save_policies=True, out="a"
        )
        for folder in "runs/rooms", "runs/mine", "runs/demo", "from/colleague":
            shutil.copytree("a", folder)
    names = {}
    for language, text, file in blocks(page):
        if language == "sh":
            for words in commands(text):
                if "--rerun" not in words:  # That takes hours: see test_shipped.py.
                    result = cli("", *(words if page.stem in SOLVED else smaller(words)))
                    assert result.status == 0, (words, result.err)
                    assert page.stem not in SOLVED or ", solved" in result.out
        elif file:
            Path(file).write_text(text)
        elif language == "toml":
            Path("spec.toml").write_text(text)
            assert cli("sweep spec.toml --dry-run").status == 0
        else:
            exec(text, names)
