"""Write docs/reference/ from the code's own declarations. `make reference` runs this.

The pages are committed, so that they can be read in the repository. A test keeps them up to date.
"""

import argparse
import dataclasses
import inspect
import math
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import musik
from musik import settings
from musik.algorithms import ALGORITHMS
from musik.algorithms.own.lab import StepRows
from musik.cli.commands import _HANDLERS
from musik.cli.flags import parser_for
from musik.envs.builtin import PROBLEMS
from musik.options import declared, flag_of
from musik.store.graphs import Graph
from musik.store.schema import SCHEMAS
from musik.sweep.specs.options import GROUPS, Execution
from musik.sweep.tuning import request

FOLDER = Path(__file__).resolve().parent.parent / "reference"
NOTICE = "<!-- `make reference` writes this page from the code. Do not edit it. -->"
_written = Path(__file__).with_name("meanings.toml").read_text()
MEANINGS = tomllib.loads(_written.replace("](", "](../"))
_TYPES = {"string": "text", "int64": "integer", "double": "number", "bool": "boolean"}


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join(f"| {' | '.join(x.replace('|', '&#124;') for x in row)} |" for row in lines)


def code(text: object) -> str:
    """A bar would end a table's cell even between backticks, so it stands outside them."""
    return "|".join(f"`{part}`" for part in str(text).split("|"))


def sentence(text: str) -> str:
    """A line of help, with its flags as code."""
    parts = text.split("`")
    parts[::2] = (re.sub(r"--[a-z-]+", r"`\g<0>`", part) for part in parts[::2])
    text = "`".join(parts)
    start = text[0].upper() if re.match("(a|[a-z]{2,})[ ,]", text) else text[0]
    return start + text[1:].removesuffix(".") + "."


def explained(help: str, flag: str) -> str:
    page = MEANINGS["see"].get(flag)
    return sentence(help) + (f" [Details](../{page})" if page else "")


def meanings(written: Mapping[str, str], names: Iterable[str]) -> dict[str, str]:
    """Those of ``names``, in their order. There must be no others."""
    if odd := written.keys() ^ set(names := list(names)):
        raise SystemExit(f"docs/tools/meanings.toml and the code differ in: {sorted(odd)}")
    return {name: written[name] for name in names}


def _flag_rows(actions: Iterable[argparse.Action]) -> Iterator[list[str]]:
    for action in actions:
        if action.dest != "help":
            name = ", ".join(map(code, action.option_strings or [action.metavar]))
            value = code(action.metavar) if action.option_strings and action.metavar else ""
            yield [name, value, explained(action.help, [*action.option_strings, ""][0])]


def commands() -> Iterator[str]:
    parsers = parser_for(_HANDLERS)._subparsers._group_actions[0].choices
    yield "# Commands and flags"
    yield (
        "`musik COMMAND --help` prints the same, and `musik --version` the release. "
        "[Sweeps](../sweeps.md#resuming-and-faults) has the exit statuses."
    )
    rows = [[f"[`musik {x}`](#musik-{x})", each.description] for x, each in parsers.items()]
    yield table(["Command", "What it does"], rows)
    for name, parser in parsers.items():
        yield f"## musik {name}"
        yield parser.description
        general, options, *titled = parser._action_groups
        groups = {"": [*general._group_actions, *options._group_actions]}
        for title, actions in (groups | {g.title: g._group_actions for g in titled}).items():
            if title:
                yield f"**{title.capitalize()}**"
            yield table(["Argument", "Value", "Meaning"], _flag_rows(actions))


def specs() -> Iterator[str]:
    yield "# Spec keys"
    yield (
        "These are the keys of a [TOML spec](../sweeps.md#specs), and the keyword arguments of "
        "`musik.run_sweep`. A flag overrides its key. Where a flag takes values with commas, its "
        "key takes an array. Where a flag takes `KEY=VALUE`, its key takes a table. A switch is "
        "`true` or `false`."
    )
    for title, options in GROUPS.items():
        yield f"## {title.capitalize()}"
        if options.keys() == declared(Execution).keys():
            yield "These are for the whole sweep, so they cannot stand in a case."
        rows = []
        for key, option in options.items():
            flag = option.flag or flag_of(key)
            rows.append([code(key), code(flag), explained(option.help, flag)])
        yield table(["Key", "Flag", "Meaning"], rows)
    yield "## Cases"
    yield table(
        ["Key", "Meaning"],
        [
            ["`case`", "Tables `[[case]]`, whose keys [override](../sweeps.md#cases) those above."],
            ["`name`", "Within a case: what `--only` and error messages call it."],
        ],
    )
    yield "## The table `[tune]`"
    keys = [field.name for field in dataclasses.fields(request.Tuning)]
    usual = {"candidates": request.DEFAULT_CANDIDATES, "seeds": request.DEFAULT_SEEDS}
    usual |= {"score": request.SCORES[0]}
    rows = [
        [code(key), code(usual[key]) if key in usual else "", text]
        for key, text in meanings(MEANINGS["tune"], keys).items()
    ]
    yield table(["Key", "Default", "Meaning"], rows)
    yield "A range in `[tune.space]` is a table with these keys."
    ends = meanings(MEANINGS["range"], request.RANGE_KEYS)
    yield table(["Key", "Meaning"], ([code(key), text] for key, text in ends.items()))


def _accepted(default: object, about: Mapping[str, Any]) -> str:
    if choices := about["choices"]:
        *first, last = map(code, [*choices, *["module:name"] * about["importable"]])
        return f"{', '.join(first)} or {last}"
    if isinstance(default, bool) or not isinstance(default, int | float):
        return ""
    low, high = (f"{x:,.0f}" if abs(x) >= 1 else f"{x:g}" for x in (about["low"], about["high"]))
    return f"{low} or more" if about["high"] == math.inf else f"{low} to {high}"


def _settings_table(presets: Mapping[str, Any], head: str) -> str:
    first, rows = next(iter(presets.values())), []
    fields, space = (
        {x.name: x.metadata for x in dataclasses.fields(first)},
        settings.own_space(first),
    )
    for key in settings.offered(first):
        text = [sentence(fields[key]["help"])]
        if accepted := _accepted(getattr(first, key), fields[key]):
            text.append(f"Takes {accepted}.")
        if only := [each.text for each in settings.conditions(first, key) if "=" in each.text]:
            text.append(sentence(f"Applies only {'; '.join(only)}"))
        if isinstance(tried := space.get(key), list):
            text.append(f"`--tune` tries {', '.join(code(settings._shown(x)) for x in tried)}.")
        elif tried:
            text.append(f"`--tune` tries {str(tried).replace(', log', ', on a log scale')}.")
        values = (code(settings._shown(getattr(each, key))) for each in presets.values())
        rows.append([code(key), *values, " ".join(text)])
    return table(
        [head, *(map(code, presets) if len(presets) > 1 else ["Default"]), "Meaning"], rows
    )


def algorithms() -> Iterator[str]:
    yield "# Algorithms' settings"
    yield (
        "`--set KEY=VALUE` changes a setting, and `musik settings ALGORITHM` prints this list. "
        "Where there are two [presets](../algorithms.md#presets), each has a column. A setting "
        "that would do nothing in a trial is [refused](../sweeps.md#settings), with the reason."
    )
    yield ", ".join(f"[`{name}`](#{name})" for name in ALGORITHMS)
    for name, page in meanings(MEANINGS["algorithms"], ALGORITHMS).items():
        yield f"## {name}"
        yield f"[How `{name}` works](../{page})"
        presets = ALGORITHMS[name].presets
        offered = settings.offered(next(iter(presets.values())))
        yield _settings_table(presets, "Setting") if offered else "It has no settings."


def environments() -> Iterator[str]:
    yield "# Environments' arguments"
    yield (
        "`--env-arg KEY=VALUE` changes an argument of a "
        "[built-in environment](../environments.md#built-in), and `musik settings NAME` prints "
        "this list."
    )
    for name, problem in PROBLEMS.items():
        yield f"## {name}"
        yield _settings_table({"default": problem}, "Argument")


def columns() -> Iterator[str]:
    written, heads = MEANINGS["columns"], ["Column", "Type", "Meaning"]
    shared = [
        name for name in SCHEMAS["trials"].names if all(name in x.names for x in SCHEMAS.values())
    ]

    def rows(name: str, texts: Mapping[str, str]) -> list[list[str]]:
        kinds = {field.name: _TYPES[str(field.type)] for field in SCHEMAS[name]}
        return [[code(column), kinds[column], text] for column, text in texts.items()]

    yield "# Columns"
    yield (
        "A [results folder](../results.md) holds these tables as Parquet. "
        "[The report](../report.md#columns-of-the-csv-files) has the columns of its CSV files."
    )
    yield "## In every table"
    yield table(heads, rows("trials", meanings(written["all"], shared)))
    yield (
        "The loaders add `env.NAME` for each argument of the environment, and `set.NAME` for each "
        "setting, that [differs among the trials](../paper.md#columns-for-what-was-swept)."
    )
    for name, about in meanings(MEANINGS["tables"], SCHEMAS).items():
        own = [x for x in SCHEMAS[name].names if x not in shared or x in written[name]]
        yield f"## {name}"
        yield f"{about} `musik.load_{name}(DIR)` loads it."
        yield table(heads, rows(name, meanings(written[name], own)))


def _summary(each: object) -> str:
    first = " ".join(inspect.getdoc(each).split("\n\n")[0].split())
    return re.sub(r":\w+:", "", first).replace("``", "`")


def _directive(name: str, each: object) -> str:
    if not inspect.isclass(each):
        return f".. autofunction:: {name}"
    if issubclass(each, Exception):
        return f".. autoexception:: {name}"
    return f".. autoclass:: {name}\n   :members:"


def python() -> Iterator[str]:
    sections = {
        module.__name__: {
            f"{module.__name__}.{name}": each
            for name in module.__all__
            if callable(each := getattr(module, name))
        }
        for module in (musik, musik.envs)
    }
    sections["What they return"] = {f"{x.__module__}.{x.__name__}": x for x in (Graph, StepRows)}
    yield "# Python"
    yield (
        "The public interface is what `musik` and `musik.envs` export, and `musik.__version__` is "
        "the release. The site that `make docs` builds has each docstring in full, and so has "
        "Python's `help`."
    )
    for title, named in sections.items():
        yield f"## {title}"
        rows = ([code(name.rpartition(".")[2]), _summary(each)] for name, each in named.items())
        yield table(["Name", "Summary"], rows)
        directives = (_directive(name, each) for name, each in named.items())
        yield "```{eval-rst}\n" + "\n".join(directives) + "\n```"


PAGES = {
    "commands": (commands, "Every command, with its flags"),
    "specs": (specs, "Every key of a TOML spec"),
    "settings": (algorithms, "What `--set` takes, for each algorithm"),
    "environments": (environments, "What `--env-arg` takes, for each built-in environment"),
    "columns": (columns, "Every column of the stored tables"),
    "python": (python, "Every public function and class"),
}


def index() -> Iterator[str]:
    yield "# Reference"
    yield "These pages are generated from the code. The [glossary](../glossary.md) has the terms."
    rows = (
        [f"[{next(write()).removeprefix('# ')}]({name}.md)", about]
        for name, (write, about) in PAGES.items()
    )
    yield table(["Page", "Lists"], rows)
    yield "```{toctree}\n:hidden:\n\n" + "\n".join(PAGES) + "\n```"


def pages() -> dict[Path, str]:
    writers = {"index": index} | {name: write for name, (write, _) in PAGES.items()}
    return {
        FOLDER / f"{x}.md": "\n\n".join([NOTICE, *write()]) + "\n" for x, write in writers.items()
    }


if __name__ == "__main__":
    for file, text in pages().items():
        file.write_text(text)
