"""How far the sweep in a folder has got."""

from collections import Counter
from os import PathLike

from musik.store.folder import Store
from musik.sweep.progress import summary

_LISTED = 20


def status(folder: str | PathLike[str]) -> str:
    """A few lines on the stored trials, and on what the latest sweep has still to do."""
    store = Store.open(folder)
    scanned = list(store.scan("trials"))
    rows = [row for _, table in scanned if table is not None for row in table.to_pylist()]
    planned = (store.read_json("plan.json") or {}).get("trials", [])
    pending = set(planned) - {row["trial_id"] for row in rows}
    resumable = sum((store.path / "checkpoints" / key).is_dir() for key in pending)
    ok = [row for row in rows if row["status"] == "ok"]
    solved = Counter(row["solved"] for row in ok)
    state = (
        "running"
        if store.in_use()
        else "stopped; run it again to resume"
        if pending
        else "finished"
    )
    lines = [
        f"{store.path}: {state}",
        f"  done     {len(ok):,} ({solved[True]:,} solved, {solved[False]:,} not solved"
        + (f", {solved[None]:,} without a target)" if solved[None] else ")"),
        f"  failed   {len(rows) - len(ok):,}",
        f"  pending  {len(pending):,}"
        + (f" ({resumable:,} with a checkpoint)" if resumable else ""),
    ]
    problems = [summary(row) for row in rows if row["status"] != "ok"]
    problems += [
        f"{file} is damaged; run the sweep again to redo it" for file, t in scanned if t is None
    ]
    more = [f"and {len(problems) - _LISTED:,} more"] if len(problems) > _LISTED else []
    return "\n".join(lines + problems[:_LISTED] + more)
