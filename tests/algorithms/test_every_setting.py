"""From the declarations: each key of a built-in algorithm changes what it learns, or is refused."""

import dataclasses
import hashlib
import itertools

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
_OFTEN |= {"target_update_interval": 20}
_MAZE = {"horizon": 6, "episodes": 150, "env": "maze", "env_args": {"side": 2}}
TRIALS = {
    "musik-comp": [*_COVERS, _HEADS, _UNEVEN | {"set": _DESCENT | {"closed_form": False}}],
    "musik": _COVERS,
    "homer": _COVERS,
    "musik-tab": [_SYMBOLS, _SYMBOLS | {"set": _NETWORK}, _UNEVEN | _DISCRETE],
    "briee": [_LOCK | {"episodes": 1500, "target_return": 0.2}, _UNEVEN],
}
for name, algorithm in ALGORITHMS.items():
    own = {key: x for key, x in _OFTEN.items() if hasattr(algorithm.presets["tuned"], key)}
    lock = _LOCK | {"episodes": 60 if algorithm.extra else 600, "set": own}
    TRIALS.setdefault(name, [_LAKE | {"set": own}, lock, *[_MAZE] * (not algorithm.extra)])


def others(field, value):
    """Values that are far from ``value``, and no dearer."""
    about = field.metadata
    if isinstance(value, bool) or about["choices"]:
        return [x for x in about["choices"] or (True, False) if x != value]
    low, high = about["low"], about["high"]
    return [type(value)(min(max(x, low), high)) for x in (value / 20, 4 * value or 1, 20 * value)]


def learned(folder, name, trial, **changed):
    """A digest of the weights and the audit, or None if it is refused."""
    try:
        given = trial | {"set": trial.get("set", {}) | changed}
        row = musik.run_trial(algorithm=name, out=folder, **given)
    except musik.InputError:
        return None
    assert row["status"] == "ok", row["error"]
    saved = read_saved(folder, row["trial_id"])[1]
    arrays = records.arrays_in([saved[key] for key in ("policy", "covers", "decoders")])
    digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
    return digest, results(folder, "layers")[["loss", "alpha", "decoder_agreement"]].to_csv()


@pytest.mark.slow
@pytest.mark.parametrize("name", TRIALS)
def test_each_key_acts_in_some_trial_or_is_always_refused(name, in_process):
    defaults, folders = ALGORITHMS[name].presets["tuned"], map(str, itertools.count())
    trials = [(each, learned(next(folders), name, each)) for each in TRIALS[name]]
    idle = []
    for field in dataclasses.fields(defaults):
        outcomes = (
            learned(next(folders), name, trial, **{field.name: value}) not in (None, before)
            for trial, before in trials
            for value in others(
                field, trial.get("set", {}).get(field.name, getattr(defaults, field.name))
            )
        )
        if field.name not in offered(defaults):
            assert learned("refused", name, trials[0][0], **{field.name: field.default}) is None
        elif not any(outcomes):
            idle.append(field.name)
    assert not idle
