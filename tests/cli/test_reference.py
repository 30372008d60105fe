"""The reference is complete and up to date, and the site stands alone."""

import inspect
import re
import runpy
import subprocess
import sys
import tomllib

import pytest
import yaml
from support import ROOT, returns_store

import musik
from musik.algorithms import ALGORITHMS
from musik.cli.commands import _HANDLERS
from musik.envs.builtin import PROBLEMS
from musik.store.schema import SCHEMAS

REFERENCE = ROOT / "docs" / "reference"


def section(page, title):
    text = (REFERENCE / f"{page}.md").read_text()
    return text.partition(f"\n## {title}\n")[2].partition("\n## ")[0]


def entries(text):
    """The names in the first column of its tables."""
    return set(re.findall("`(.*?)`", "".join(re.findall(r"^\| (.*?) \|", text, re.MULTILINE))))


def test_the_committed_pages_are_those_that_the_code_gives():
    pages = runpy.run_path(str(ROOT / "docs/tools/reference.py"))["pages"]()
    assert set(pages) == set(REFERENCE.iterdir())
    stale = [file.name for file, text in pages.items() if file.read_text() != text]
    assert not stale, "run `make reference`"


def test_each_flag_of_the_help_is_there_and_the_readme_links_to_them(cli):
    for command in _HANDLERS:
        usage, text = (
            cli(f"{command} --help").out.partition("\n\n")[0],
            section("commands", f"musik {command}"),
        )
        assert entries(text) >= set(re.findall(r"\[(--[a-z-]+)", usage)) and entries(text)
    assert "](docs/reference/commands.md)" in (ROOT / "README.md").read_text()


def test_each_spec_key_that_is_accepted_is_there(cli):
    listed = entries((REFERENCE / "specs.md").read_text())
    for spec in {"unheard_of": 1}, {"tune": {"unheard_of": 1}}:
        with pytest.raises(musik.InputError, match="Accepted: ") as refusal:
            musik.run_sweep(spec)
        assert listed >= set(str(refusal.value).partition("Accepted: ")[2].split(", "))


def test_each_setting_and_argument_that_is_listed_is_there(cli):
    for page, names in ("settings", ALGORITHMS), ("environments", PROBLEMS):
        for name in names:
            keys = re.findall(r"^(\w+)  ", cli(f"settings {name}").out, re.MULTILINE)[1:]
            assert section(page, name) and entries(section(page, name)) == set(keys)


def test_each_column_is_there():
    shared = entries(section("columns", "In every table"))
    for name, schema in SCHEMAS.items():
        assert shared | entries(section("columns", name)) == set(schema.names)


def test_each_column_of_a_reports_files_is_explained(no_figures):
    folder = returns_store("out", 2, 2, 1)
    musik.write_report(folder, x="env", target_return=0.5)
    heads = [file.read_text().partition("\n")[0] for file in folder.glob("*.csv")]
    columns = {name for name in ",".join(heads).split(",") if not name.endswith("_bound")}
    text = (ROOT / "docs" / "report.md").read_text().partition("## Columns of the CSV files")[2]
    assert len(heads) == 8
    assert columns - set(re.findall("`(.*?)`", text.partition("\n## ")[0])) == set()


def test_each_public_name_is_there_and_its_methods_have_docstrings():
    for module in musik, musik.envs:
        names = set(module.__all__) - {"envs", "__version__"}
        assert entries(section("python", module.__name__)) == names
    for kind in musik.Lab, musik.Policy:
        assert all(inspect.getdoc(x) for name, x in vars(kind).items() if name[0] != "_")


def test_the_citation_is_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert (citation["version"], citation["license"]) == (musik.__version__, project["license"])


@pytest.mark.slow
def test_the_site_builds_strictly_and_loads_nothing_from_another_host(tmp_path):
    words = "-m", "sphinx", "--quiet", "--fail-on-warning", ROOT / "docs", tmp_path
    subprocess.run([sys.executable, *words], check=True)
    assert 'id="musik.Lab.collect"' in (tmp_path / "reference" / "python.html").read_text()
    assert 'href="reference/commands.html"' in (tmp_path / "index.html").read_text()
    loads = r"""(?:\bsrc=|<link[^>]* href=|url\(|@import )["']?(?:https?:)?//"""
    for file in (*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")):
        assert not re.search(loads, file.read_text()), file
