"""From the declarations: each key of a built-in algorithm changes what it learns, or is refused."""

import dataclasses
import functools
import hashlib
import io
import tempfile

import numpy as np
import pytest
from support import results

import musik
from musik import records
from musik.algorithms import ALGORITHMS
from musik.settings import offered
from musik.store.policies import read_saved

# A setting of a fallback acts only where that runs, so each key is tried in several trials.
_DESCENT = {"clustering": False, "gradient": "always", "search_steps": 12, "restarts": 2}
_NETWORK = {"planner": "psdp-network", "planner_updates": 4, "planner_hidden": 8, "batch_size": 64}
_LOCK = {"horizon": 3, "episodes": 600, "env_args": {"actions": 3, "noise": 0.3}}
_DISCRETE = {"env_args": {"actions": 3, "observations": "discrete"}}
_SYMBOLS = _LOCK | _DISCRETE
_COVERS = [
    _LOCK,
    _LOCK | {"set": {"clustering": False, "gradient": "never"}},
    _LOCK | {"set": _DESCENT},
    _LOCK | {"set": _DESCENT | {"closed_form": False, "warm_starts": False, "polish": False}},
    _LOCK | {"set": _NETWORK},
]
_UNEVEN = {"horizon": 3, "episodes": 900, "env": "random-mdp"}
_HEADS = _LOCK | {"set": _NETWORK | {"model": "network", "updates": 4, "hidden": 8}}
_LAKE = {"horizon": 10, "episodes": 60, "env": "FrozenLake-v1", "target_return": -1}
_OFTEN = {"n_steps": 32, "batch_size": 16, "n_epochs": 2, "learning_starts": 16, "width": 8}
_OFTEN |= {"target_update_interval": 20, "n_envs": 1}
_MAZE = {"horizon": 6, "episodes": 150, "env": "maze", "env_args": {"side": 2}}
_CLEAR = {"horizon": 3, "episodes": 200, "env_args": {"actions": 3, "noise": 0.02}}
TRIALS = {
    "musik-comp": [*_COVERS, _HEADS, _UNEVEN | {"set": _DESCENT | {"closed_form": False}}],
    "musik": _COVERS,
    "homer": _COVERS,
    "musik-tab": [_SYMBOLS, _SYMBOLS | {"set": _NETWORK}, _UNEVEN | _DISCRETE],
    "briee": [_LOCK | {"episodes": 1500, "target_return": 0.2}, _UNEVEN],
    "musik-online": [_CLEAR, _LAKE, _CLEAR | {"set": {"encoder": "mlp"}}, _UNEVEN, _LOCK, _MAZE],
}
for name, algorithm in ALGORITHMS.items():
    own = {key: x for key, x in _OFTEN.items() if hasattr(algorithm.presets["tuned"], key)}
    TRIALS.setdefault(name, [_LAKE | {"set": own}, _LOCK | {"episodes": 60, "set": own}])


def others(field, value):
    """Values that are far from ``value``. The first makes a limit one that a small trial meets."""
    about = field.metadata
    if isinstance(value, bool) or about["choices"]:
        return [x for x in about["choices"] or (True, False) if x != value]
    scaled = value / 10**5, value / 20, 4 * value or 1, 20 * value
    return list(
        dict.fromkeys(type(value)(min(max(x, about["low"]), about["high"])) for x in scaled)
    )


@functools.cache
def learned(name, number, *changed):
    """A digest of what is saved, with the losses and the audit; or None if it is refused."""
    trial = TRIALS[name][number]
    with tempfile.TemporaryDirectory() as folder:
        try:
            given = trial | {"set": trial.get("set", {}) | dict(changed)}
            row = musik.run_trial(algorithm=name, out=folder, **given)
        except musik.InputError:
            return None
        if changed and "diverged" in (row["error"] or ""):  # That value was too far out.
            return None
        assert row["status"] == "ok", row["error"]
        saved = read_saved(folder, row["trial_id"])[1]
        records.dump([saved[key] for key in ("policy", "covers", "decoders")], file := io.BytesIO())
        arrays = np.load(io.BytesIO(file.getvalue())).values()
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
        audit = results(folder, "layers")[["loss", "alpha", "decoder_agreement"]]
        return digest, audit.to_csv(), row["episodes_used"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "field"),
    [
        pytest.param(name, field, id=f"{name}.{field.name}")
        for name, algorithm in ALGORITHMS.items()
        for field in dataclasses.fields(algorithm.presets["tuned"])
    ],
)
def test_a_key_acts_in_some_trial_or_is_always_refused(name, field, in_process):
    defaults, key = ALGORITHMS[name].presets["tuned"], field.name
    if key not in offered(defaults):
        assert learned(name, 0, (key, field.default)) is None
    else:
        assert any(
            learned(name, number, (key, value)) not in (None, learned(name, number))
            for number, trial in enumerate(TRIALS[name])
            for value in others(field, trial.get("set", {}).get(key, getattr(defaults, key)))
        )
