"""The columns of a store."""

import functools
from dataclasses import asdict
from typing import Any

import pyarrow as pa

from musik.envs.builtin import PROBLEMS

Row = dict[str, Any]

_TEXT, _INT, _FLOAT = pa.string(), pa.int64(), pa.float64()
_KEY = [
    ("trial_id", _TEXT),
    ("algorithm", _TEXT),
    ("preset", _TEXT),
    ("env", _TEXT),
    ("horizon", _INT),
    ("seed", _INT),
    ("episodes", _INT),
]
SCHEMAS = {
    "trials": pa.schema(
        [
            *_KEY,
            ("planning_episodes", _INT),
            ("episodes_used", _INT),
            ("eval_episodes", _INT),
            ("env_steps", _INT),
            ("mean_return", _FLOAT),
            ("optimal_return", _FLOAT),
            ("policy_value", _FLOAT),
            ("min_alpha", _FLOAT),
            ("solved", pa.bool_()),
            ("status", _TEXT),
            ("error", _TEXT),
            ("wall_seconds", _FLOAT),
            ("config", _TEXT),
            ("return_low", _FLOAT),
            ("return_high", _FLOAT),
            ("diagnosis", _TEXT),
            ("notes", _TEXT),
            ("problem_version", _TEXT),
            ("algorithm_version", _TEXT),
            ("steps", _INT),
            ("return_std", _FLOAT),
            ("success_rate", _FLOAT),
            ("states_visited", _INT),
            ("state_purity", _FLOAT),
            ("stage", _TEXT),
            ("search", _TEXT),
            ("candidate", _INT),
            ("score", _FLOAT),
            ("area", _FLOAT),
        ]
    ),
    "layers": pa.schema(
        [
            *_KEY,
            ("phase", _TEXT),
            ("layer", _INT),
            ("episodes_used", _INT),
            ("loss", _FLOAT),
            ("alpha", _FLOAT),
            ("decoder_agreement", _FLOAT),
            ("collect_seconds", _FLOAT),
            ("fit_seconds", _FLOAT),
            ("device", _TEXT),
            ("gpu_share", _FLOAT),
        ]
    ),
    "curves": pa.schema(
        [
            *_KEY,
            ("episodes_used", _INT),
            ("eval_episodes", _INT),
            ("mean_return", _FLOAT),
            ("return_low", _FLOAT),
            ("return_high", _FLOAT),
            ("solved", pa.bool_()),
            ("env_steps", _INT),
            ("return_std", _FLOAT),
            ("success_rate", _FLOAT),
            ("states_visited", _INT),
        ]
    ),
    # Here, ``episodes`` are those used so far.
    "metrics": pa.schema([*_KEY, ("env_steps", _INT), ("name", _TEXT), ("value", _FLOAT)]),
}
_ADDED_LATER = {
    "trials": (
        *("return_low", "return_high", "diagnosis"),
        *("notes", "problem_version", "algorithm_version"),
        *("steps", "return_std", "success_rate", "states_visited", "state_purity"),
        *("stage", "search", "candidate", "score", "area"),
    ),
    "curves": ("env_steps", "return_std", "success_rate", "states_visited"),
}
_FORMERLY = {"stage": "report"}  # Any other column that a file lacks is null.


def schema_of(name: str, columns: list[str] | None) -> pa.Schema:
    """The schema of the table ``name``, or of some of its columns."""
    return SCHEMAS[name] if columns is None else pa.schema(map(SCHEMAS[name].field, columns))


@functools.lru_cache(maxsize=256)
def _filler(name: str, column: str, rows: int) -> pa.Array:
    if column not in _ADDED_LATER.get(name, ()):
        raise KeyError(column)
    return pa.repeat(pa.scalar(_FORMERLY.get(column), SCHEMAS[name].field(column).type), rows)


def migrate(name: str, table: pa.Table, schema: pa.Schema) -> pa.Table:
    """A file of the table ``name``, from any format, in today's ``schema``."""
    if table.schema.equals(schema):
        return table
    own, rows = dict(zip(table.column_names, table.columns, strict=True)), len(table)
    columns = [own[key] if key in own else _filler(name, key, rows) for key in schema.names]
    return pa.Table.from_arrays(columns, schema=schema)


def env_args(config: dict[str, Any]) -> dict[str, Any]:
    """All of a trial's. Its ``config`` leaves out a built-in's that are at their defaults."""
    problem = PROBLEMS.get(config.get("env", ""))
    return (asdict(problem) if problem else {}) | config.get("env_args", {})
