"""One search: which of its trials can start, given the results so far.

What it decides never depends on the order in which results come. A candidate is drawn from the
results of a fixed set of earlier ones, and is dropped or kept by the first seeds of all before it.
"""

import dataclasses
import hashlib
import itertools
import json
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from musik import redaction
from musik.errors import InputError
from musik.settings import Range
from musik.store import searches
from musik.store.schema import Row
from musik.store.searches import REPORT, TUNE, Entry
from musik.sweep.trial import Trial
from musik.sweep.tuning.space import SearchPlan, Values, holds

RANDOM_FIRST = 10  # Candidates that are drawn blind, all at once: Optuna's default.
SIDE_BY_SIDE = 4  # Later ones that run at once. More keep more cores busy, and learn from less.
_DRAWS = 2000  # Without a new candidate, after which a space counts as used up.


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


@dataclass
class _Candidate:
    """It is to run on the first ``seeds`` tuning seeds, which its first one decides."""

    values: Values
    rows: dict[int, Row] = field(default_factory=dict)
    seeds: int | None = None

    @property
    def finished(self) -> bool:
        return len(self.rows) == self.seeds


class Tuner:
    """Made from the patterns of one :class:`SearchPlan`, at one budget.

    Attributes:
        id: The same whatever the report seeds and the number of candidates.
    """

    def __init__(self, patterns: Sequence[Trial]) -> None:
        self.pattern = patterns[0]
        plan = self.pattern.tuning
        assert isinstance(plan, SearchPlan)
        self.plan, self._space, self._parts = plan, plan.space, list(plan.space.parts())
        self._patterns = {(t.seed, self._parts_of(t.settings)): t for t in patterns}
        self._limit = int(min(plan.candidates, self._space.size()))
        firsts = (t for t in patterns if t.seed == plan.seeds[0])
        configs = sorted(dataclasses.replace(t, tuning=None).config() for t in firsts)
        whole = _text([configs, self._space.dimensions, plan.seeds, plan.criterion])
        self.id = hashlib.sha256(whole.encode()).hexdigest()[:12]
        self._candidates: list[_Candidate] = []
        self._stored: dict[int, Values] = {}
        self._decided, self._reported = 0, False

    def _parts_of(self, chosen: Any) -> str:
        return _text([getattr(chosen, key) for key in self._parts])

    @property
    def patterns(self) -> list[Trial]:
        """One for each seed and each combination of parts."""
        return list(self._patterns.values())

    @property
    def report_seeds(self) -> list[int]:
        """Those that the winner runs on."""
        return list(dict.fromkeys(s for s, _ in self._patterns if s not in self.plan.seeds))

    @property
    def to_come(self) -> int:
        """The most trials that it has yet to give."""
        seeds, drawn = len(self.plan.seeds), len(self._candidates)
        tuning = (self._limit - drawn) * seeds + (drawn - self._decided) * (seeds - 1)
        return 0 if self._reported else tuning + len(self.report_seeds)

    def include(self, other: "Tuner") -> None:
        """Do what ``other`` asks too, which has the same id."""
        self._patterns |= other._patterns
        self._limit = max(self._limit, other._limit)

    def recall(self, entries: Sequence[Entry]) -> None:
        """Keep the candidates of stored rows, though a later Optuna might draw others.

        A choice is found by its JSON, in which a tuple has become a list.
        """
        for entry in entries:
            values = {}
            for key, stored in entry.values.items():
                each = self._space.dimensions[key]
                among = [stored] if isinstance(each, Range) else each
                values[key] = among[list(map(_text, among)).index(_text(stored))]
            self._stored[entry.candidate] = values

    def _trial(self, stage: str, number: int, values: Values, seed: int) -> Trial:
        chosen, plan = self._space.settings(values), self.plan
        entry = Entry(self.id, stage, number, values, plan.criterion, plan.seeds)
        pattern = self._patterns[seed, self._parts_of(chosen)]
        return dataclasses.replace(pattern, settings=chosen, tuning=entry)

    def _standing(self, each: _Candidate) -> tuple[int, searches.Merit]:
        rows = list(each.rows.values())
        return searches.standing(rows, self.plan.criterion, len(self.plan.seeds))

    def _known_to(self, number: int) -> list[_Candidate]:
        """Those whose results a candidate is drawn from."""
        return self._candidates[: number - SIDE_BY_SIDE + 1] if number >= RANDOM_FIRST else []

    def _proposals(self, number: int) -> Iterator[Values]:
        """The first is the algorithm's defaults, if they are within the space."""
        from musik.sweep.tuning import sampler  # Optuna is slow to import.

        dimensions = self._space.dimensions
        defaults = {key: getattr(self._space.base, key) for key in dimensions}
        if number == 0 and all(holds(dimensions[key], x) for key, x in defaults.items()):
            yield defaults
        known = self._known_to(number)
        places = list(map(self._standing, known))
        ranks = {place: rank for rank, place in enumerate(sorted(set(places), reverse=True))}
        ranked = [(each.values, ranks[place]) for each, place in zip(known, places, strict=True)]
        running = [each.values for each in self._candidates[len(known) :]]
        yield from sampler.proposals(dimensions, ranked, running, [number, *self.plan.seeds])

    def _draw(self, number: int) -> Values | None:
        """A candidate that is new and can run, if there is one."""
        if number in self._stored:
            return self._stored[number]
        seen, refusal = {_text(each.values) for each in self._candidates}, None
        for drawn in itertools.islice(self._proposals(number), _DRAWS):
            try:
                if (text := _text(values := self._space.acting(drawn))) not in seen:
                    seen.add(text)
                    self._trial(TUNE, number, values, self.plan.seeds[0]).check()
                    return values
            except InputError as error:  # As where the budget is too small for these settings.
                refusal = error
        if number == 0:
            raise InputError(f"tune: no candidate in the space can run; for one, {refusal}")
        return None

    def _is_dropped(self, number: int) -> bool:
        """If its first seed failed, or is below the median of earlier first seeds."""
        firsts = ([each.rows[self.plan.seeds[0]]] for each in self._candidates[: number + 1])
        *earlier, own = (searches.merit(rows, self.plan.criterion)[0] for rows in firsts)
        return own == searches.WORST[0] or (bool(earlier) and own < statistics.median(earlier))

    def _winner(self) -> int | None:
        places = list(map(self._standing, self._candidates))
        return places.index(max(places)) if places and max(places)[0] == searches.WHOLE else None

    def record(self, trial: Trial, row: Row) -> None:
        """Note the result of one of its trials."""
        assert isinstance(trial.tuning, Entry)
        if trial.tuning.stage == TUNE:
            self._candidates[trial.tuning.candidate].rows[trial.seed] = row

    def due(self) -> list[Trial]:
        """The trials that can start now, and that it has not given before."""
        found: list[Trial] = []
        candidates, (first, *rest) = self._candidates, self.plan.seeds
        while (number := self._decided) < len(candidates) and candidates[number].rows:
            each, seeds = candidates[number], [] if self._is_dropped(number) else rest
            each.seeds, self._decided = 1 + len(seeds), number + 1
            found += [self._trial(TUNE, number, each.values, seed) for seed in seeds]
        while (number := len(candidates)) < self._limit:
            if not all(each.finished for each in self._known_to(number)):
                break
            if (values := self._draw(number)) is None:
                self._limit = number
            else:
                candidates.append(_Candidate(values))
                found.append(self._trial(TUNE, number, values, first))
        if not self._reported and all(each.finished for each in candidates):
            self._reported = True
            if (best := self._winner()) is not None:
                values = candidates[best].values
                found += [self._trial(REPORT, best, values, seed) for seed in self.report_seeds]
        return found

    @property
    def title(self) -> str:
        """What messages call it."""
        trial = self.pattern
        budget = f"{trial.steps:,} steps" if trial.steps else f"{trial.episodes:,} episodes"
        arguments = redaction.redact(json.loads(trial.source.args)).items()
        problem = [trial.source.name, *(f"{key}={value}" for key, value in arguments)]
        problem += [f"H={trial.horizon}", budget]
        return f"search {self.id}, {trial.algorithm} on {', '.join(problem)}"

    def outline(self) -> str:
        """What it will try."""
        tried = (f"{key} in {each}" for key, each in self._space.dimensions.items())
        seeds = f"{len(self.plan.seeds)} tuning seeds, then {len(self.report_seeds)} report seeds"
        return f"{self._limit:,} candidates on {seeds}; {'; '.join(tried)}"

    def outcome(self) -> str:
        """What it has found, once it is over."""
        count, best = len(self._candidates), self._winner()
        if best is None:
            return f"none of its {count} candidates ran on every tuning seed without failing"
        values = self._candidates[best].values
        chosen = ", ".join(f"{key}={value}" for key, value in values.items())
        if count > 1 and len(set(map(self._standing, self._candidates))) == 1:
            return (
                f"its {count} candidates all tie, so it found nothing, and uses the first: {chosen}"
            )
        return f"the best of {count} candidates is number {best}: {chosen}"


def tuners(trials: Sequence[Trial]) -> Mapping[str, Tuner]:
    """The searches that the patterns among ``trials`` stand for, by id."""
    groups: dict[tuple[str, int, int | None], list[Trial]] = {}
    for trial in trials:
        if isinstance(trial.tuning, SearchPlan):
            groups.setdefault((trial.tuning.name, trial.episodes, trial.steps), []).append(trial)
    found: dict[str, Tuner] = {}
    for tuner in map(Tuner, groups.values()):
        found.setdefault(tuner.id, tuner).include(tuner)
    return found
