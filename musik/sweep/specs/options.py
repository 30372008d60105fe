"""The options of a sweep as a whole: what it ranges over, and how it runs."""

from dataclasses import dataclass
from pathlib import Path

from musik import parsing
from musik.algorithms import ALGORITHMS
from musik.backends.options import DEFAULT_GPU_SHARE, ClusterOptions, most_workers
from musik.envs.source import MAX_COPIES
from musik.errors import InputError
from musik.options import Option, declared, option
from musik.trial.options import MAX_EPISODES, TrialOptions

DEFAULT_ALGORITHM = "musik-comp"
ALGORITHM_HELP = (
    f"what learns: {', '.join(ALGORITHMS)} or module:name (default {DEFAULT_ALGORITHM})"
)

# These make up the grid, so ``spec.parse_case`` checks them together.
GRID = {
    "horizons": Option("the most steps in an episode, such as 10,25", "H,H", sweep_only=True),
    "seeds": Option(
        "each fixes a problem and all randomness, such as 1,2,3 or 1-5 (the default)",
        "S,S",
        sweep_only=True,
    ),
    "episodes": Option(
        "the learner's whole budget of episodes, such as 5000, 1e4 or 60k; a sweep takes several, "
        "and --search starts from one",
        "N",
    ),
    "steps": Option(
        "a budget of environment steps, with or without --episodes; a sweep takes several", "N"
    ),
    "algorithms": Option(ALGORITHM_HELP, "A,B", sweep_only=True),
    "preset": Option(
        "the settings to start from: tuned (default) or, for a published method, paper", "P"
    ),
    "set": Option(
        "change a setting of the algorithm (see `musik settings`); repeatable",
        "KEY=VALUE",
        flag="--set",
    ),
    "reward_free": Option("learn the cover and do not plan"),
    "cover": Option("plan on the cover of an earlier run, without exploring", "DIR"),
    "envs": Option("several environments, in place of --env", "E,E", sweep_only=True),
    "vary_env_args": Option(
        "sweep an argument of the environment; repeatable",
        "KEY=V,V",
        flag="--vary-env-arg",
        sweep_only=True,
    ),
    "only": Option("run only these cases of the spec, by name", "CASE,CASE", sweep_only=True),
    "search": Option(
        "find the least budget that solves each seed, by doubling and then bisecting",
        sweep_only=True,
    ),
    "tune": Option(
        "try N candidates for each algorithm's settings on other seeds, and then run the best",
        "N",
        sweep_only=True,
    ),
}


@dataclass(frozen=True, kw_only=True)
class EnvOptions:
    """How an environment that is not built in is run."""

    max_copies: int | None = option(
        None,
        f"most copies of the environment alive in a process (default {MAX_COPIES})",
        "N",
        parsing.integer,
        (1, MAX_COPIES),
    )
    action_mask: bool | None = option(
        None,
        "whether to obey the environment's action mask (default: on, except for Taxi)",
        "on|off",
    )


ENVIRONMENT = {
    "env": Option(
        "the environment: a built-in name (default comblock), a Gymnasium id or module:name", "E"
    ),
    "env_args": Option(
        "an argument of the environment; repeatable. KEY=\"'no'\" keeps a value text",
        "KEY=VALUE",
        flag="--env-arg",
    ),
    **declared(EnvOptions),
}


@dataclass(frozen=True)
class Search:
    """The relative precision of a search for episodes-to-optimal, and where it gives up."""

    tolerance: float = option(
        0.1,
        "relative precision of --search (default 0.1)",
        "F",
        parsing.number,
        (0.001, 1),
        sweep_only=True,
    )
    max_episodes: int = option(
        10**6,
        "the budget at which --search gives up (default 1e6)",
        "N",
        parsing.integer,
        (1, MAX_EPISODES),
        sweep_only=True,
    )


def _paths(key: str, value: object) -> tuple[Path, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    for path in (paths := tuple(parsing.path(key, each).absolute() for each in given)):
        if not path.exists():
            raise InputError(f"{key}: there is no {path}")
    return paths


@dataclass(frozen=True)
class Execution:
    """How trials are run. None of it is part of a trial's identity."""

    out: Path | None = option(
        None, "the results folder; running again does only what is missing", "DIR", parsing.path
    )
    backend: str = option(
        "local",
        "run trials in parallel on Ray, or one at a time (default: ray for sweep, local for run)",
        "ray|local",
        parsing.choice,
        (("ray", "local"),),
    )
    address: str | None = option(
        None, "join the Ray cluster at HOST:PORT, or auto", "ADDR", parsing.text
    )
    cpus: int | None = option(
        None, "most cores to use (default: all that are allowed)", "N", parsing.integer, (1, 10**5)
    )
    gpu_share: float | None = option(
        None,
        "the fraction of a GPU that each network's fit waits for; 0 keeps fits on CPUs "
        f"(default: {DEFAULT_GPU_SHARE} when one is free)",
        "F",
        parsing.number,
        (0, 1),
    )
    wait: bool = option(False, "ask an autoscaler for nodes, and wait for them")
    split: bool = option(False, "send out each rollout and fit as a job of its own, however small")
    time_limit: float | None = option(
        None, "fail a trial that runs longer than this", "SECONDS", parsing.number, (0.01, 10**8)
    )
    skip_failed: bool = option(False, "do not retry trials that failed earlier", sweep_only=True)
    keep_trials: bool = option(False, "reuse the trials in --out although your code was edited")
    data: tuple[Path, ...] = option(
        (),
        "a file or folder that your code reads, for the nodes of a cluster; repeatable",
        "PATH",
        _paths,
        flag="--data",
    )
    trust: bool = option(
        False, "let someone else's --cover, or their checkpoints, name code to run"
    )
    save_policies: bool = option(False, "keep each trial's policy and cover", sweep_only=True)
    tensorboard: bool = option(False, "write returns and losses to DIR/tensorboard as they come")
    # For messages. Code may change its folder, so ``out`` is absolute.
    out_as_given: Path | None = None

    def __post_init__(self) -> None:
        if self.cpus and not self.address:
            parsing.integer("cpus", self.cpus, 1, most_workers())
        if self.gpu_share and self.gpu_share < 0.01:
            raise InputError("gpu_share: it takes 0, or a number from 0.01 to 1")
        if self.backend == "local" and (self.address or self.gpu_share):
            key = "address" if self.address else "gpu_share"
            raise InputError(f"{key}: it needs the ray backend")
        if self.wait and not self.address:
            raise InputError("wait: it needs the address of a cluster that can grow")
        if self.tensorboard and not self.out:
            raise InputError("tensorboard: it needs --out DIR, and writes to DIR/tensorboard")

    @property
    def cluster(self) -> ClusterOptions:
        """Those that the Ray backend reads."""
        return ClusterOptions(self.address, self.cpus, self.gpu_share, self.wait, self.split)


GROUPS = {
    "what runs": GRID | declared(Search),
    "the environment": ENVIRONMENT,
    "each trial": declared(TrialOptions),
    "how it runs": declared(Execution),
}
OPTIONS = {key: each for group in GROUPS.values() for key, each in group.items()}
"""Every key of a spec but ``case``."""
