"""Formats 1 to 3 stored secrets as they were given. Their rows lose them as they are read."""

import functools
import json

import pyarrow as pa

from musik import redaction

LAST_FORMAT = 3
_FREE_TEXT = ("error", "diagnosis")


@functools.lru_cache(maxsize=1024)
def _secrets(arguments: str) -> list[str]:
    return redaction.secrets_in(json.loads(arguments))


def _secrets_of(config: str | None) -> list[str]:
    values = json.loads(config or "{}")
    return _secrets(json.dumps({key: values.get(key) for key in ("env_args", "settings")}))


def redacted(trials: pa.Table) -> pa.Table:
    """A file of ``trials``, with all its columns."""
    if not any(map(_secrets_of, trials["config"].to_pylist())):
        return trials
    rows = trials.to_pylist()
    for row in rows:
        if secrets := _secrets_of(row["config"]):
            row["config"] = json.dumps(redaction.redact(json.loads(row["config"])), sort_keys=True)
            row |= {key: redaction.scrub(row[key], secrets) for key in _FREE_TEXT if row.get(key)}
    return pa.Table.from_pylist(rows, trials.schema)
