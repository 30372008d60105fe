"""The columns of a store."""

from typing import Any

import pyarrow as pa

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
}
