"""One trial: its whole configuration, and the identity that is derived from it."""

import copy
import dataclasses
import hashlib
import json
import math
import re
import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from musik import algorithms, redaction
from musik.algorithms.interface import Lab, Outcome
from musik.algorithms.planning import plan
from musik.algorithms.settings import CoverSettings, Settings
from musik.envs.source import MAX_COPIES, EnvSource
from musik.envs.spaces import Spaces
from musik.settings import identity
from musik.store.legacy.identity import former_settings
from musik.store.policies import SavedCover
from musik.store.searches import TUNE, Entry
from musik.sweep.expansion.budget import Demand
from musik.sweep.specs.options import Execution, Search
from musik.sweep.tuning.space import SearchPlan
from musik.sweep.versions.subjects import Lineage
from musik.trial.instance import Instance
from musik.trial.options import TrialOptions
from musik.trial.run import Setup
from musik.trial.verdict import DEFAULT_CAP, FIRST_ROUND
from musik.usercode import snapshot

MAX_MEMORY = 16 << 30


@lru_cache(maxsize=1024)
def _searched(arguments: str) -> tuple[dict[str, Any], list[str]]:
    """With marks for their secrets, and those secrets. A sweep has the same for many trials."""
    return redaction.redact(values := json.loads(arguments)), redaction.secrets_in(values)


@dataclass(frozen=True)
class Trial:
    """With a ``cover``, it only plans. With a ``search``, its result decides the next budget.

    ``warnings`` explain its row, and are stored with it. ``tuning`` is its place in a search for
    settings, or the plan of one if it is only a pattern for that search's trials.
    """

    algorithm: str
    preset: str
    settings: Settings
    source: EnvSource
    spaces: Spaces
    horizon: int
    seed: int
    episodes: int
    options: TrialOptions
    cover: SavedCover | None
    warnings: tuple[str, ...]
    search: Search | None
    steps: int | None = None
    tuning: SearchPlan | Entry | None = None
    lineage: Lineage = Lineage()

    @property
    def target_return(self) -> float | None:
        """The mean return that counts as solved, if one was given."""
        return self.options.target_return

    @property
    def states(self) -> int:
        """Abstract states a layer."""
        assert self.options.states is not None
        return self.options.states

    @property
    def entry(self) -> Entry | None:
        """Its place in a search for settings."""
        return self.tuning if isinstance(self.tuning, Entry) else None

    def keeps_policy(self, execution: Execution) -> bool:
        """Whether its policy is saved. Of a search's trials, only the winner's reports are."""
        tuning = self.entry and self.entry.stage == TUNE
        return bool(execution.out and execution.save_policies and not tuning)

    def _settings(self) -> dict[str, Any]:
        return former_settings(self.algorithm) | identity(self.settings)

    def _arguments(self) -> str:
        return json.dumps({"settings": self._settings(), "env_args": json.loads(self.source.args)})

    @property
    def secrets(self) -> list[str]:
        """Those among its arguments and settings, which no file may hold."""
        return _searched(self._arguments())[1]

    def config(self) -> str:
        """Everything that can affect the result, as canonical JSON, with marks for secrets."""
        plain = "algorithm", "preset", "horizon", "seed", "episodes"
        config = {name: getattr(self, name) for name in plain} | {
            **self.options.identity(),
            "revision": algorithms.find(self.algorithm).revision(self.settings),
            "env": self.source.name,
            **_searched(self._arguments())[0],
            "cover": self.cover and self.cover.trial_id,
        }
        entry = self.entry and self.entry._asdict()
        # Later keys appear only where they apply, so that the other trials keep their ids.
        later = {
            **json.loads(self.lineage.mark),
            "steps": self.steps,
            "tuning": self.tuning.name if isinstance(self.tuning, SearchPlan) else entry,
            "tuple_args": self.source.tuple_args or None,
            "max_copies": self.source.max_copies if self.source.max_copies < MAX_COPIES else None,
            "action_mask": self.source.mask and str(self.source.mask),
        }
        config |= {key: value for key, value in later.items() if value is not None}
        return json.dumps(config, sort_keys=True)

    @cached_property
    def id(self) -> str:
        """Readable, and different for any two configurations."""
        digest = hashlib.sha256(self.config().encode()).hexdigest()[:12]
        name = re.sub(r"[^A-Za-z0-9-]+", "_", self.algorithm).strip("_")  # It names files.
        return f"{name}-{self.preset}-h{self.horizon}-n{self.episodes}-s{self.seed}-{digest}"

    @property
    def instance(self) -> Instance:
        """Its problem."""
        return Instance(self.source, self.horizon, self.seed, self.spaces, self.options.reward)

    def setup(self, execution: Execution) -> Setup:
        """What a worker starts from."""
        learner = self.algorithm, self.preset, sorted(self._settings().items()), self.states
        # A user's algorithm may have an epsilon of its own, and has nothing that an audit weighs.
        audited = self.algorithm in algorithms.ALGORITHMS
        return Setup(
            instance=self.instance,
            learn=self.learn,
            states=self.states,
            episodes=self.episodes,
            planning_episodes=self.planning_part(),
            target_return=self.target_return,
            eval_episodes=self.options.eval_episodes or FIRST_ROUND,
            max_eval_episodes=self.options.max_eval_episodes or DEFAULT_CAP,
            epsilon=self.settings.epsilon if audited else Settings.epsilon,
            until_solved=self.settings.until_solved,
            draws=zlib.crc32(
                repr((*learner, self.horizon, self.episodes, self.planning_part())).encode()
            ),
            traced=self.keeps_policy(execution),
            time_limit=execution.time_limit or math.inf,
            steps=self.steps,
            state_key=self.options.state_key,
        )

    def with_budget(self, episodes: int) -> "Trial":
        """The same trial with another budget."""
        return dataclasses.replace(self, episodes=episodes)

    def learn(self, lab: Lab) -> Outcome:
        """The algorithm or, on a saved cover, only its planner.

        A setting called ``seed`` that was not set is the trial's.
        """
        chosen: Any = copy.deepcopy(self.settings)  # A user's function may change a list.
        if getattr(chosen, "seed", 0) is None:
            chosen = dataclasses.replace(chosen, seed=self.seed)
        if self.cover is None:
            outcome = algorithms.find(self.algorithm).learn(lab, chosen)
            snapshot.forget_private_copy()  # Its policy is judged as it will be loaded.
            return outcome
        assert isinstance(chosen, CoverSettings)
        return plan(lab, Outcome(list(self.cover.covers), dict(self.cover.decoders)), chosen)

    @property
    def demand(self) -> Demand:
        """What it needs of episodes and memory, at any budget."""
        shape = self.spaces, self.horizon, self.states
        planning = self.options.planning_episodes
        on_cover = self.cover is not None
        return Demand(self.algorithm, self.settings, *shape, planning, on_cover, self.steps)

    def planning_part(self) -> int:
        """Episodes set aside for the planner."""
        return self.demand.planning(self.episodes)

    def least_budget(self) -> int:
        """The smallest budget that gives every fit an episode per action."""
        return self.demand.least_budget()

    def memory(self) -> int:
        """A rough estimate of the bytes that its batches and tables take."""
        return self.demand.memory(self.episodes)

    def check(self) -> None:
        """Refuse a budget that is too small to run, or too large to hold."""
        self.demand.check(self.episodes, MAX_MEMORY)
