"""A secret among the arguments reaches the trial, and no file."""

import itertools
import json
import zlib
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import musik
from musik.redaction import append_scrubbed, hiding, marks_in, redact, scrub, secrets_in

RUN = "run --horizon 1 --episodes 10 --env keyholders:Keyed --algorithm keyholders:careless"
URL = "https://me:made-up-pw@example.invalid/v1?size=3"
TOKEN = "made-up-0123456789-abcdefgh"


def holding(text, folder="."):
    """The files that hold ``text``, raw or decoded."""
    files = [file for file in Path(folder).rglob("*") if file.is_file()]
    decoded = {f: str(pq.read_table(f).to_pylist()) for f in files if f.suffix == ".parquet"}
    return [f for f in files if text in decoded.get(f, "") or text.encode() in f.read_bytes()]


@pytest.mark.parametrize(
    ("values", "stays"),
    [
        ({"password": "made-up"}, "password"),
        ({"HF_TOKEN": "made-up"}, "HF_TOKEN"),
        ({"clientSecret": "made-up"}, "clientSecret"),
        ({"aws_secret_access_key": "made-up"}, "aws"),
        ({"api_key_2": "made-up"}, "api_key_2"),
        ({"wandb_key": "made-up-1"}, "wandb_key"),
        ({"auth": ("me", "made-up")}, "auth"),
        ({"db": {"host": "here", "login": [{"pwd": "made-up"}]}}, "here"),
        ({"headers": {"Authorization": "Bearer made-up"}}, "Authorization"),
        ({"headers": [["X-Api-Key", "made-up"]]}, "X-Api-Key"),
        ({"header": "Authorization: Basic made-up"}, "Basic"),
        ({"header": "Bearer made-up"}, "Bearer"),
        ({"url": URL}, "@example.invalid/v1?size=3"),
        ({"url": "redis://:made-up@made-up@example.invalid:1"}, "@example.invalid:1"),
        ({"url": "https://me:made-up/made-up@example.invalid/"}, "https://me:"),
        ({"url": "https://example.invalid/?a=1&access_token=made-up&b=2"}, "&b=2"),
        ({"url": "https://example.invalid/?sig=made-up-1"}, "?sig="),
        ({"dsn": "Server=here;Pwd={made-up;made-up};Port=1"}, "Port=1"),
        ({"dsn": "host=here password='made-up made-up' port=1"}, "port=1"),
        ({"dsn": "me:made-up@tcp(here)/db"}, "tcp(here)"),
        ({"options": '{"db": {"password": "made-up"}, "n": 2}'}, "db"),
        ({"command": ["serve", "--token", "made-up", "--port", "1"]}, "--port"),
        ({"command": "serve --password made-up --port 1"}, "--port 1"),
        ({"model": "sk-made-up-made-up-1"}, "model"),
    ],
)
def test_a_secret_is_found_by_its_name_or_its_form(values, stays):
    redacted = redact(values)
    assert "made-up" not in json.dumps(redacted) and stays in json.dumps(redacted)
    assert redact(redacted) == redacted and not secrets_in(redacted) and marks_in(redacted)
    assert "made-up" not in scrub(repr(values), secrets_in(values))


def test_what_is_no_secret_stays():
    values = {
        "key": 3,
        "state_key": "cell",
        "obs_key": "camera_12",
        "door_key": "red",
        "keys": 2,
        "max_tokens": 100,
        "token_dim": 8,
        "use_token": True,
        "eos_token": "</s>",
        "password": "",
        "api_key": None,
        "token_file": "token.txt",
        "n_secrets": 2,
        "url": "https://example.invalid:8080/@me?key=3",
        "encoder": "secret:make",
        "monkey": "grey",
        "items": ["token", "door"],
        "task": "task-reach-the-far-door",
    }
    assert redact(values) == values and not secrets_in(values)


@given(st.lists(st.integers(0, 80), max_size=4))
def test_output_loses_a_secret_however_it_is_cut_into_parts(cuts):
    text = f"é {TOKEN}, and again {TOKEN}".encode()
    ends = [0, *sorted(cuts), len(text)]
    with hiding([TOKEN]), open("output", "a+b") as file:
        file.truncate(0)
        for start, end in itertools.pairwise(ends):
            append_scrubbed(file, text[start:end])
    mark = redact({"token": TOKEN})["token"]
    assert Path("output").read_text() == f"é {mark}, and again {mark}"


@pytest.mark.slow
def test_two_keys_are_two_trials_and_neither_is_in_a_file(cli):
    run = f"{RUN} --env-arg url={URL} --env-arg level=7 --set token={TOKEN} --out out --json"
    keys = ["made-up-1", "made-up-2", "made-up-1"]
    results = [cli(f"{run} --env-arg api_key={key} --tensorboard") for key in keys]
    for key, result in zip(keys, results, strict=True):
        assert json.loads(result.out)["mean_return"] == zlib.crc32((key + URL).encode()) % 100
    assert "already in" in results[2].err and len(musik.load_trials("out")) == 2
    assert json.loads(json.loads(results[0].out)["config"])["env_args"]["level"] == 7

    asked = cli("show out")
    assert asked.status == 2 and "--env-arg api_key=VALUE --env-arg url=VALUE" in asked.err
    shown = cli(f"show out --env-arg api_key=made-up-1 --env-arg url={URL}")
    assert f"return {json.loads(results[0].out)['mean_return']:g}" in shown.out

    failed = cli(f"{run} --set fails=true")
    assert "bad token <secret-" in failed.out and "made-up" not in failed.out
    assert cli("report out").status == 0
    assert holding("<secret-", "out/output") and holding("<secret-", "out/errors")
    assert not holding("made-up") and not holding("abcdefgh")


def test_a_careless_trial_leaves_no_secret_in_its_folder(cli):
    assert (
        cli(f"{RUN} --env-arg url={URL} --set token={TOKEN} --set fails=true --out out").status == 1
    )
    assert holding("<secret-", "out/output") and holding("<secret-", "out/errors")
    assert not holding("made-up") and not holding("abcdefgh")


def test_no_message_repeats_a_secret(cli):
    env = f"--env keyholders:Keyed --env-arg api_key=made-up-1 --env-arg url={URL}"
    for line in (
        f"run {env}",
        f"check {env}",
        f"check {env} --env-arg refuses=true",
        f"run {env} --horizon 1 --episodes 99 --env-arg refuses=true --out out",
        f"sweep {env} --horizons 1 --episodes 99 --vary-env-arg level=1,2 --dry-run",
    ):
        said = "".join(cli(line)[1:])
        assert "<secret-" in said and "made-up" not in said, line
    assert holding("rejects", "out") and not holding("made-up")


def test_planning_on_a_cover_asks_for_its_secret(cli):
    cli("run --horizon 2 --episodes 99 --env keyholders:Keyed --env-arg api_key=made-up --out a")
    asked = cli("run --cover a --episodes 99")
    assert asked.status == 2 and "--env-arg api_key=VALUE" in asked.err
    assert cli("run --cover a --episodes 99 --env-arg api_key=made-up").status == 0


def test_a_secret_that_an_earlier_format_stored_is_in_no_report(cli, no_figures):
    cli(f"{RUN} --out old --set fails=true")
    cli(f"{RUN} --out old")
    for file in Path("old/trials").glob("key*"):
        table = pq.read_table(file)
        (row,) = table.to_pylist()
        row["config"] = json.dumps(json.loads(row["config"]) | {"env_args": {"url": URL}})
        row["error"] = row["error"] and f"cannot reach {URL}"
        schema = table.schema.with_metadata({"musik": '{"format_version": 3}'})
        pq.write_table(table.from_pylist([row], schema), file)
    assert "made-up" not in musik.load_trials("old").to_csv()
    assert cli("report old --out new").status == 0 and not holding("made-up", "new")
