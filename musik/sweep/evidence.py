"""What a trial leaves beside its row, so that a later sweep can tell whether the row holds."""

from collections.abc import Callable
from typing import Any, NamedTuple

from musik import imports
from musik.algorithms.own import drift
from musik.algorithms.own.policy import FunctionRule
from musik.learning.policies import Cover
from musik.trial import trace
from musik.trial.instance import Instance
from musik.trial.jobs import Site
from musik.trial.progress import News
from musik.usercode import inputs

_COMPARED_EPISODES = 16


class Evidence(NamedTuple):
    """A trial's trace, first episodes first, and the files and variables that it has read."""

    passages: list[trace.Passage]
    reads: inputs.Reads


class Checkpoint(NamedTuple):
    """An unfinished trial is resumed only while its evidence holds, so the two travel together."""

    content: bytes
    evidence: Evidence


class Witnessed:
    """A :class:`~musik.trial.jobs.Site` that sends the evidence so far with each checkpoint."""

    def __init__(self, site: Site, evidence: Callable[[], Evidence]) -> None:
        self._site, self._evidence = site, evidence

    def __getattr__(self, name: str) -> Any:
        return getattr(self._site, name)

    def report(self, news: News, checkpoint: bytes | None) -> None:
        sent: Any = checkpoint and Checkpoint(checkpoint, self._evidence())
        self._site.report(news, sent)


def refuse_unsaved_state(instance: Instance, policy: Cover) -> None:
    """Fail if the user's ``act`` does something else in the module that it was trained in."""
    rule = policy.rules[0]
    if isinstance(rule, FunctionRule) and (error := drift.error_for(rule.function)):
        saved, again = (trace.actions_of(instance, policy, _COMPARED_EPISODES) for _ in range(2))
        with imports.within(str):
            if saved == again != trace.actions_of(instance, policy, _COMPARED_EPISODES):
                raise error
