"""Whether two copies of an environment may be stepped side by side."""

import contextlib
import dataclasses
from typing import Any

from musik.envs.outside import state
from musik.envs.outside.episodes import Episode, Script, agree, play
from musik.envs.outside.masks import UnexpectedMask
from musik.envs.simulator import Simulator
from musik.envs.source import EnvSource
from musik.envs.spaces import Spaces
from musik.errors import describe

DISTURBED = "stepping one copy changes what another shows or pays"


class _Copies(Simulator):
    """Each episode has a copy of its own, even of a vector. ``lead`` says which copy is first."""

    lead = 0

    def copies(self, size: int) -> list[Any]:
        return [self.env(1, (self.lead + number) % 2) for number in range(size)]


@dataclasses.dataclass(frozen=True)
class Sharing:
    """What the experiment showed.

    Attributes:
        evidence: Of state that the copies share, in words.
        repeats: Whether a copy by itself plays a script alike each time. If it does not, a
            disturbance could pass unseen.
        episodes: Those that one copy played by itself.
    """

    evidence: str | None
    repeats: bool
    episodes: list[Episode]


def _alone(
    copies: _Copies, spaces: Spaces, scripts: list[Script], lead: int
) -> tuple[list[Episode], list[state.Table]]:
    """One copy's episodes, and what the idle copy can reach after each, and after a bare reset."""
    copies.lead, idle, episodes, views = lead, copies.env(1, 1 - lead), [], []
    for script in [*scripts, Script(0, scripts[0].actions[:0])]:
        episodes.append(play(copies, spaces, script))
        views.append(state.Walk().add(idle))
    copies.lead = 0
    return episodes[:-1], views


def _shared_variable(one: list[state.Table], other: list[state.Table]) -> str | None:
    """A variable that follows the episode, whichever copy plays it. A counter or cache does not.

    ``other`` is from the same scripts as ``one``, in reverse order.
    """
    other = [*reversed(other[:-1]), other[-1]]
    for path in sorted(set().union(*one), key=lambda path: (len(path), path)):
        values = [view.get(path) for view in one]
        if len(set(values)) > 1 and values == [view.get(path) for view in other]:
            home = max((n for n, name in enumerate(path) if name == "__module__"), default=0)
            names = (name for name in path[home:] if not name.startswith("__"))
            return ".".join(names).replace(".[", "[")
    return None


def experiment(
    source: EnvSource, spaces: Spaces, horizon: int, seed: int, scripts: list[Script]
) -> Sharing:
    """One copy plays ``scripts`` alone, and again while a second copy plays others.

    The second time is in reverse order, so that whatever outlasts a reset shows too.
    """
    source, backwards = dataclasses.replace(source, reseeds=False), scripts[::-1]
    copies = _Copies(source, horizon, seed)
    with contextlib.ExitStack() as stack:
        stack.callback(_close, copies)
        copies.env()
        if source.max_copies == 1:
            alone = [play(copies, spaces, script) for script in scripts]
            again = [play(copies, spaces, script) for script in backwards][::-1]
            return Sharing(None, agree(alone, again), alone)
        try:
            copies.env(1, 1)
            alone, views = _alone(copies, spaces, scripts, lead=0)
            beside = [play(copies, spaces, script, size=2) for script in backwards][::-1]
            if any(view != views[0] for view in views):
                later = _alone(copies, spaces, backwards, lead=1)[1]
                if variable := _shared_variable(views, later):
                    return Sharing(f"they all write to {variable}", True, alone)
        except UnexpectedMask:
            raise
        except Exception as error:
            raise Crowded(f"with a second copy alive, it raised {describe(error)}") from error
        if agree(alone, beside):
            return Sharing(None, True, alone)
        repeats = agree(alone, [play(copies, spaces, script) for script in backwards][::-1])
        return Sharing(DISTURBED if repeats else None, repeats, alone)


class Crowded(Exception):
    """It failed beside a second copy. If it works alone, the copies were to blame."""


def _close(copies: _Copies) -> None:
    with contextlib.suppress(Exception):  # The first copy to close may close the engine of both.
        copies.close()
