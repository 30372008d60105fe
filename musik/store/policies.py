"""Saved policies and covers. Loading reads arrays and JSON, and never unpickles."""

import contextlib
import io
import json
import logging
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

import musik.algorithms
import musik.store.legacy  # noqa: F401 (these two register every record)
from musik import imports, parsing, records
from musik.algorithms.interface import Outcome
from musik.envs.actions import permitted
from musik.envs.spaces import Spaces
from musik.errors import InputError, describe
from musik.learning.decoders.forms import Decoder
from musik.learning.policies import Cover, Situation
from musik.store.code import named_code
from musik.store.code.named_code import Code
from musik.store.code.trust import is_signed_archive, refusal
from musik.store.folder import Store

Folder = str | PathLike[str]
log = logging.getLogger("musik")
MAX_EXAMPLES = 1000


@records.record("examples")
@dataclass(frozen=True, eq=False)
class Examples:
    """An observation of each of ``states``: small ``[state, height, width, 3]`` images, or text."""

    states: np.ndarray
    images: np.ndarray | None = None
    texts: tuple[str, ...] = ()


def most_visited(graph: np.ndarray) -> np.ndarray:
    """The states of a graph that all layers share, in order. State 0 is whatever is not known."""
    visits = np.bincount(graph[:, 1], graph[:, 4])[1:]
    return 1 + np.argsort(-visits, kind="stable")[: np.count_nonzero(visits)]


class Policy:
    """A learned policy for layers 0 to ``horizon`` − 1.

    Attributes:
        rng: What a stochastic policy draws from. Put a seeded generator here to repeat its draws.
    """

    def __init__(self, spaces: Spaces, cover: Cover, member: int = 0, code: Code = None) -> None:
        self._spaces, self._cover, self._member, self._code = spaces, cover, member, code
        passes = any(getattr(rule, "next_index", None) is not None for rule in cover.rules)
        self._markov = not (passes or cover.remembers)
        self._passed: tuple[int, np.ndarray] = 0, np.zeros(0, np.int64)
        self._memory: dict[str, Any] = {}
        self.horizon, self.rng = len(cover.rules), np.random.default_rng()

    def _allowed(self, observations: Any, mask: Any) -> np.ndarray | None:
        own = self._spaces.mask
        if mask is None and own and own.place != "observation":
            raise InputError(
                f"mask: this policy was learned under {own}, and may take a forbidden action "
                "without it; pass it as mask=, or learn a policy with --action-mask off"
            )
        if mask is None and own is None:
            return None
        given = own.within(observations) if own and mask is None else mask
        return self._spaces.listed.allowed_in_batch(given, self._spaces.count(observations))

    def act(self, observations: Any, layer: int, mask: Any = None) -> Any:
        """Actions for a batch of observations, both as a vector environment has them.

        ``mask`` has a row for each observation, as the environment gives it, and no action that it
        forbids is returned. A mask inside the observation needs no argument.

        A stochastic policy draws afresh at each call. One with a memory keeps it for each row, and
        starts it anew at layer 0. Call that, or a member of a ``musik`` cover, on one batch, layer
        after layer.
        """
        layer = parsing.integer("layer", layer, 0, self.horizon - 1)
        allowed = self._allowed(observations, mask)
        encoded = self._spaces.encode(observations, allowed)
        index = members = np.full(len(encoded), self._member)
        if layer and not self._markov:
            expected, index = self._passed
            if (expected, len(index)) != (layer, len(members)):
                raise InputError(
                    "this policy is not Markov: act on one batch, at layers 0, 1, … in turn"
                )
        self._memory = self._memory if layer else {}
        situation = Situation(self.rng, allowed, self._memory)
        with imports.within(self._code):
            actions, index = self._cover.act(layer, encoded, members, index, situation)
        self._passed = layer + 1, index
        return self._spaces.listed.batch(
            actions if allowed is None else permitted(actions, allowed)
        )


@dataclass(frozen=True, eq=False)
class SavedCover:
    """A trial's covers and decoders, with the configuration that they were learned under."""

    trial_id: str
    config: dict[str, Any]
    spaces: Spaces
    covers: tuple[Cover, ...]
    decoders: dict[int, Decoder]


def _path(store: Store, trial_id: str) -> Path:
    return store.path / "policies" / f"{trial_id}.npz"


def is_saved(store: Store, trial_id: str) -> bool:
    """Whether the trial's policy and cover were kept."""
    return _path(store, trial_id).exists()


def is_damaged(store: Store, trial_id: str) -> bool:
    """Whether the trial's file is there, and is cut short or fails its checksums."""
    try:
        with open(_path(store, trial_id), "rb") as file:
            records.check(file)
    except (FileNotFoundError, PermissionError, InputError):  # The last is a newer format.
        return False
    except Exception:  # A damaged archive can fail in zipfile, NumPy or JSON.
        return True
    return False


def is_whole(store: Store, trial_id: str, wanted: bool, repair: bool) -> bool:
    """Whether a finished trial need not run again for its policy, which may be ``wanted``."""
    path, damaged = _path(store, trial_id), is_damaged(store, trial_id)
    if repair and damaged and wanted:
        store.set_aside(path)
    elif repair and damaged:
        log.warning("warning: %s is damaged; --save-policies makes it again", path)
    elif repair and wanted and not path.exists():
        log.info("%s has no saved policy, so it runs again", trial_id)
    return not wanted or (path.exists() and not damaged)


def policy_file(
    trial_id: str,
    config: str,
    spaces: Spaces,
    outcome: Outcome,
    path: np.ndarray | None,
    examples: Examples | None,
    snapshot: str | None = None,
    inputs: Mapping[str, str | None] | None = None,
) -> dict[str, bytes]:
    """A trial's policy and cover, for :meth:`Store.write`.

    ``snapshot`` names the user's code that it ran on, and ``inputs`` are what its policy read.
    """
    content = {
        "config": config,
        "spaces": spaces,
        "policy": outcome.policy,
        "covers": outcome.covers,
        "decoders": list(outcome.decoders.items()),
        "graph": outcome.graph,
        "path": path,
        "examples": examples,
        "snapshot": snapshot,
        "inputs": dict(inputs or {}),
    }
    records.dump(content, file := io.BytesIO())
    return {f"policies/{trial_id}.npz": file.getvalue()}


def read_saved(
    folder: Folder, trial_id: str | None, trust: bool = False, builds: bool = True
) -> tuple[str, dict[str, Any]]:
    """A trial's id and the content of its file. Earlier formats lack some of its keys.

    Without ``trust``, a file that names code must be signed. That of its environment counts only
    for a caller that ``builds`` it.
    """
    store = Store.open(folder)
    saved = [file.stem for file in (store.path / "policies").glob("[!.]*.npz")]
    trial_id = trial_id or (store.read_json("run.json") or {}).get("trial_id")
    trial_id = trial_id or (saved[0] if len(saved) == 1 else None)
    if trial_id and trial_id not in saved and (store.path / f"errors/{trial_id}.txt").exists():
        raise InputError(f"{trial_id} failed, so it has no policy; see {store.path / 'errors'}")
    if trial_id not in saved:
        raise InputError(
            f"{store.path} has {len(saved)} saved policies"
            + (f", and none for {trial_id}" if trial_id else "")
            + "; use the --out of a run, or the trial_id of a sweep that had --save-policies"
        )
    with _reading(path := _path(store, trial_id)):
        content = records.load(io.BytesIO(archive := path.read_bytes()))
        names = named_code.in_records(content) | named_code.in_setup(content if builds else {})
    if names and not trust and not is_signed_archive(archive):
        raise refusal(path, names)
    return trial_id, content


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged archive can fail in zipfile, NumPy or JSON.
        raise InputError(f"cannot read {path}: {describe(error)}") from None


def read_parts(store: Store, trial_id: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """The content of a saved trial's file, or only these ``keys`` of it, which is much quicker."""
    with _reading(path := _path(store, trial_id)), open(path, "rb") as file:
        return records.load(file, keys)


def load_policy(folder: Folder, trial_id: str | None = None, *, trust: bool = False) -> Policy:
    """The final policy of the latest run into ``folder``, or of the trial ``trial_id``.

    One that has code of yours runs the copy that the folder kept. If someone else wrote the folder,
    that needs ``trust``.
    """
    trial_id, content = read_saved(folder, trial_id, trust, builds=False)
    if content["policy"] is None:
        raise InputError(f"{trial_id} is reward-free: it has a cover and no final policy")
    return Policy(content["spaces"], content["policy"], code=named_code.kept(folder, content))


def _cover(trial_id: str, content: dict[str, Any]) -> SavedCover:
    if not content["covers"]:
        raise InputError(f"cover: {trial_id} has none, as its algorithm does not learn one")
    config, decoders = json.loads(content["config"]), dict(content["decoders"])
    return SavedCover(trial_id, config, content["spaces"], content["covers"], decoders)


def read_cover(folder: Folder, trial_id: str | None = None, trust: bool = False) -> SavedCover:
    """A saved cover, for planning on."""
    return _cover(*read_saved(folder, trial_id, trust))


def load_cover(
    folder: Folder, trial_id: str | None = None, *, trust: bool = False
) -> list[list[Policy]]:
    """For each layer h, the policies that cover it. Each acts at layers 0 to h − 1."""
    trial_id, content = read_saved(folder, trial_id, trust, builds=False)
    saved, code = _cover(trial_id, content), named_code.kept(folder, content)
    return [[Policy(saved.spaces, c, i, code) for i in range(c.size)] for c in saved.covers]
