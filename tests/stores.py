"""Results folders whose rows are laid down here, and not run."""

import hashlib
import json

import numpy as np

from musik.store import searches
from musik.store.folder import Store

FAILED = {"status": "failed", "mean_return": None, "solved": None}


def runs(algorithm, earned, envs="x", first_seed=0, config=None, **more):
    """A trial on each of ``envs`` for each of ``earned``, in which None is a failure."""
    usual = {"algorithm": algorithm, "preset": "tuned", "horizon": 5, "episodes": 100}
    usual |= {"status": "ok", "config": json.dumps(config or {}), "eval_episodes": 50} | more
    rows = [
        usual | {"env": env, "seed": seed, "mean_return": value} | (FAILED if value is None else {})
        for env in envs
        for seed, value in enumerate(earned, first_seed)
    ]
    return [{"trial_id": hashlib.sha256(repr(row).encode()).hexdigest()[:12]} | row for row in rows]


def add(rows, out="out", curves=(), used=(), metrics=()):
    with Store(out).writing() as store:
        store.write_rows("trials", stem := f"part{len(list(store.path.glob('trials/*')))}", rows)
        store.write_rows("curves", stem, curves)
        store.write_rows("metrics", stem, metrics)
        times = {
            label: {"subject": "{}", "parts": {}, "used": time}
            for time, label in enumerate(used, 1)
        }
        store.write_json("versions.json", {"versions": times})
    return out


def difficulties(out="out", measured=False):
    """Three methods at three sizes, on six seeds. If ``measured``, with every measure and logs."""
    rng, rows = np.random.default_rng(0), []
    methods = ("ours", {"depth": 1}, 99), ("rival", {"rate": 0.1}, 9), ("rival", {"rate": 0.5}, 3)
    for size in (4, 16, 64):
        for algorithm, settings, skill in methods:
            config = {"env_args": {"size": size, "walls": True}, "settings": settings}
            more = {"success_rate": 0.5, "states_visited": size, "state_purity": 0.9}
            more = (more if measured else {}) | {"episodes_used": 100, "env_steps": 300}
            rows += runs(
                algorithm, skill / (skill + size) + rng.normal(0, 0.01, 6), config=config, **more
            )
    early = {"episodes_used": 50, "env_steps": 150, "mean_return": 0}
    curves = [row | point for row in rows for point in (early, {})]
    metrics = [
        point | {"episodes": (used := point["episodes_used"]), "name": name, "value": 1 / used}
        for point in curves * measured
        for name in ("loss/td", "bonus")
    ]
    return add(rows, out, curves, metrics=metrics)


def searched(scores=(1, 3, 2), winners=(1,), search="s", horizon=5, envs="x"):
    """A search of ``ppo`` with these candidates, and report seeds for each of its ``winners``."""
    rows = []
    for number, score in enumerate(scores):
        for stage in ("tune", *["report"] * (number in winners)):
            values = {"rate": number / 10}
            entry = searches.Entry(f"{search}{horizon}", stage, number, values, "return", [7, 8])
            config = {"settings": values, "tuning": entry._asdict()}
            earned, seed = ([score] * 2, 7) if stage == "tune" else ([score - 0.5] * 2, 0)
            more = {"horizon": horizon, "steps": None, "episodes_used": 100, "env_steps": 300}
            for row in runs("ppo", earned, envs, first_seed=seed, config=config, **more):
                rows.append(row | searches.columns(entry, row, [row | {"solved": None}]))
    return rows
