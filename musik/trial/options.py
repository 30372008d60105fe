"""A trial's options. A field here is a flag, a spec's key, a keyword argument and in the id."""

from dataclasses import dataclass
from typing import Any

from musik import parsing
from musik.algorithms.settings import GIVES_POLICY
from musik.options import declared, option
from musik.settings import Condition
from musik.trial.verdict import DEFAULT_CAP, FIRST_ROUND

MAX_EPISODES = 10**9
MAX_STEPS = 10**9
MAX_EVAL_EPISODES = 10**7
MAX_STATES = 10_000

_TARGETED = Condition("with --target-return", lambda _, trial: trial.targeted)


@dataclass(frozen=True)
class TrialOptions:
    """None stands for an option that was not given. A trial's own ``states`` is never None."""

    states: int | None = option(
        None,
        "most states that a decoder tells apart in one layer",
        "N",
        parsing.integer,
        (1, MAX_STATES),
        identity="always",
    )
    target_return: float | None = option(
        None,
        "the mean return that counts as solved",
        "R",
        parsing.number,
        identity="always",
        when=(GIVES_POLICY,),
    )
    eval_episodes: int | None = option(
        None,
        f"least episodes that evaluate the final policy (default {FIRST_ROUND})",
        "N",
        parsing.integer,
        (1, MAX_EVAL_EPISODES),
        when=(GIVES_POLICY,),
    )
    max_eval_episodes: int | None = option(
        None,
        f"most episodes that evaluate the final policy (default {DEFAULT_CAP})",
        "N",
        parsing.integer,
        (FIRST_ROUND, MAX_EVAL_EPISODES),
        when=(GIVES_POLICY, _TARGETED),
    )
    planning_episodes: int | None = option(
        None,
        "the part of --episodes that is for planning",
        "M",
        parsing.integer,
        (0, MAX_EPISODES),
        by_horizon=True,
        identity="always",
        when=(GIVES_POLICY,),
    )
    reward: str | None = option(
        None,
        "use this reward in place of the environment's",
        "MODULE:FUNCTION",
        parsing.text,
        names_code=True,
        identity="always",
        when=(GIVES_POLICY,),
    )
    state_key: str | None = option(
        None, "info[KEY] names the true state, for judging only", "KEY", parsing.text
    )

    def identity(self) -> dict[str, Any]:
        """The keys and values that go into a trial's configuration."""
        kinds = {key: each.identity for key, each in declared(self).items()}
        return {
            key: value
            for key, value in vars(self).items()
            if kinds[key] == "always" or (kinds[key] == "given" and value is not None)
        }
