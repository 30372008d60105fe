"""Running a saved trial's code again, as ``musik show`` does, in a process of its own."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

from musik import imports
from musik.backends.isolation.isolate import Isolate
from musik.envs.source import built_in
from musik.errors import Failure, InputError
from musik.store.code import named_code, snapshots
from musik.store.folder import Store
from musik.usercode import sources, taking
from musik.usercode.snapshot import CodeSnapshot

T = TypeVar("T")


def _is_here(reference: str) -> bool:
    module = reference.partition(":")[0]
    return ":" not in reference or bool(sources.places(module.partition(".")[0]))


def _with_code(function: Callable[..., T], store: Store, saved: dict[str, Any], *args: Any) -> T:
    return function(saved, named_code.kept(store.path, saved), *args)


def _named(saved: dict[str, Any]) -> list[str]:
    config = json.loads(saved["config"])
    env = "" if built_in(config["env"]) else config["env"]
    return [*filter(None, [env, config["reward"]]), *imports.references_in(config["env_args"])]


def kept_environment(store: Store, saved: dict[str, Any]) -> CodeSnapshot | None:
    """The code that the folder kept for a saved trial, unless today's can build its problem."""
    kept = saved.get("snapshot")
    then = snapshots.load(store, str(kept)) if snapshots.is_kept(store, kept) else None
    gone = then and (then.objects or then.changes or not all(map(_is_here, _named(saved))))
    return then if gone else None


def call(function: Callable[..., T], store: Store, saved: dict[str, Any], *args: Any) -> T:
    """``function(saved, code, *args)``, where the policy must act ``within`` that ``code``.

    ``saved`` must have passed the check of trust. Its environment is today's, which may have
    learned to draw itself; if that is gone, it is the one that the folder kept.
    """
    with Isolate() as isolate:
        named = list(filter(_is_here, _named(saved)))
        isolate.adopt(kept_environment(store, saved) or taking.take(named, isolate.fresh_call))
        try:
            return isolate.call(_with_code, function, store, saved, *args)
        except Failure as failure:
            raise InputError(f"env {json.loads(saved['config'])['env']}: {failure}") from None
