"""``musik show``: an episode of a saved policy, as a GIF."""

import json

from musik import redaction
from musik.analysis.states.film import film
from musik.analysis.states.maps import MAPPED, state_map
from musik.errors import InputError
from musik.numerals import format_return
from musik.store import outputs
from musik.store.folder import Store
from musik.store.policies import is_saved, read_saved
from musik.store.schema import Row
from musik.store.searches import TUNE
from musik.sweep.repeating.saved import call
from musik.sweep.specs.cases import merge
from musik.trial.showing.episode import replay

_FILE = "policy.gif"
_TRIES = 5  # Of one environment's trials, if each is refused for a reason of its own.


def _candidates(store: Store) -> list[Row]:
    """The saved trials with a policy: the latest run, and then by falling return."""
    latest = (store.read_json("run.json") or {}).get("trial_id")
    if latest and not is_saved(store, latest):  # No earlier policy may pass for a failed run's.
        return []
    rows = store.table("trials", ["trial_id", "mean_return", "stage", "config"]).to_pylist()
    rows = [r for r in rows if r["mean_return"] is not None and is_saved(store, r["trial_id"])]
    return sorted(
        rows, key=lambda r: (r["trial_id"] != latest, r["stage"] == TUNE, -r["mean_return"])
    )


def show(
    folder: str, trial_id: str | None, env_args: list[str] | None = None, trust: bool = False
) -> str:
    """Write ``policy.gif`` into the folder, and say what it shows.

    Unless a trial is named, one that cannot be drawn gives way to the next.
    """
    store, refusals, blind = Store.open(folder), list[InputError](), list[object]()
    outputs.check(store.path, [_FILE])
    if trial_id or not (candidates := _candidates(store)):
        return _draw(store, trial_id, env_args, trust)
    for row in candidates:
        config = json.loads(row["config"])
        if blind.count(problem := (config["env"], config["env_args"])) >= _TRIES:
            continue
        try:
            text = _draw(store, row["trial_id"], env_args, trust)
        except InputError as error:
            refusals.append(error)
            blind += [problem] * (_TRIES if "nothing to show" in str(error) else 1)
        else:
            passed = (f"{candidates[0]['trial_id']} cannot be drawn: {e}\n" for e in refusals[:1])
            return "".join(passed) + text
    raise refusals[0]


def _draw(store: Store, trial_id: str | None, env_args: list[str] | None, trust: bool) -> str:
    trial_id, saved = read_saved(store.path, trial_id, trust)
    if saved["policy"] is None:
        raise InputError(f"{trial_id} is reward-free: it has no final policy to show")
    config = json.loads(saved["config"])
    config["env_args"] |= merge({"env_args": env_args}).get("env_args", {})
    redaction.refuse_marks(config["env_args"])
    with redaction.hiding(redaction.secrets_in(config["env_args"])):
        episode = call(replay, store, saved | {"config": json.dumps(config)})
    mapped = config["algorithm"] == MAPPED and saved.get("graph") is not None
    chart = state_map(saved["graph"], saved.get("examples")) if mapped else None
    outputs.write(store.path, {_FILE: film(episode, chart)})
    path = store.path / _FILE
    earned = format_return(episode[-1].earned)
    return f"{trial_id}: {len(episode) - 1:,} steps, return {earned}\n{path}"
