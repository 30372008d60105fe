"""``musik show``: an episode of a saved policy, as a GIF."""

import json

from musik import redaction
from musik.analysis.states.film import film
from musik.analysis.states.maps import MAPPED, state_map
from musik.errors import InputError
from musik.store import outputs
from musik.store.folder import Store
from musik.store.policies import is_saved, read_saved
from musik.sweep.cases import merge
from musik.sweep.saved import call
from musik.trial.showing.episode import replay

_FILE = "policy.gif"


def _best(store: Store) -> str | None:
    """Where there was no single run, the saved trial with the highest return."""
    if store.read_json("run.json"):
        return None
    rows = store.table("trials", ["trial_id", "mean_return"]).to_pylist()
    saved = [r for r in rows if r["mean_return"] is not None and is_saved(store, r["trial_id"])]
    return max(saved, key=lambda row: row["mean_return"])["trial_id"] if saved else None


def show(
    folder: str, trial_id: str | None, env_args: list[str] | None = None, trust: bool = False
) -> str:
    """Write ``policy.gif`` into the folder, and say what it shows."""
    store = Store.open(folder)
    trial_id, saved = read_saved(folder, trial_id or _best(store), trust)
    if saved["policy"] is None:
        raise InputError(f"{trial_id} is reward-free: it has no final policy to show")
    outputs.check(store.path, [_FILE])
    config = json.loads(saved["config"])
    config["env_args"] |= merge({"env_args": env_args}).get("env_args", {})
    redaction.refuse_marks(config["env_args"])
    with redaction.hiding(redaction.secrets_in(config["env_args"])):
        episode = call(replay, store, saved | {"config": json.dumps(config)})
    mapped = config["algorithm"] == MAPPED and saved.get("graph") is not None
    chart = state_map(saved["graph"], saved.get("examples")) if mapped else None
    outputs.write(store.path, {_FILE: film(episode, chart)})
    path = store.path / _FILE
    return f"{trial_id}: {len(episode) - 1:,} steps, return {episode[-1].earned:.4g}\n{path}"
