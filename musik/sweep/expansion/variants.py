"""The settings and options of each trial. It gets only those that act in it.

One that acts in no trial is refused, since sweeping it would compare a method with itself.
"""

import dataclasses
import itertools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from musik import algorithms, parsing, settings
from musik.algorithms.settings import Settings
from musik.envs.builtin import PROBLEMS
from musik.envs.outside.checks import Survey
from musik.envs.source import Form
from musik.errors import InputError, unknown
from musik.options import declared, flag_of
from musik.settings import Circumstances, Condition, Dimension
from musik.sweep.specs import advice
from musik.sweep.specs.cases import naming
from musik.sweep.specs.options import EnvOptions
from musik.sweep.specs.spec import Case
from musik.sweep.tuning import space
from musik.sweep.tuning.space import SearchPlan, Space
from musik.trial.options import TrialOptions

_TUNED, _PAPER = algorithms.PRESETS
_OPTIONS = declared(TrialOptions)


class Variant(NamedTuple):
    """What a trial has, apart from its problem, its seed and its budget.

    With a ``plan``, it is a pattern for the candidates of a search.
    """

    algorithm: str
    preset: str
    settings: Settings
    options: TrialOptions
    plan: SearchPlan | None = None


class _Axis(NamedTuple):
    """The values of a setting. ``written`` has each key of the case that names it, as in
    ``Case.owners``; the values are those of the last."""

    written: list[str]
    values: list[Any]


class _Searched(NamedTuple):
    """What a search tries for a setting. ``written`` is empty if it is the algorithm's own."""

    written: list[str]
    dimension: Dimension


def _defaults(algorithm: str) -> Settings:
    return algorithms.find(algorithm).presets[_TUNED]


def _idle(algorithm: str, condition: str | None) -> str:
    return f"it does nothing for {algorithm} here, as it applies only {condition}"


def _circumstances(case: Case, found: Survey, horizon: int, options: TrialOptions) -> Circumstances:
    known = found.source.form in (Form.TABLES, Form.VECTOR) and not found.source.mask
    targeted = options.target_return is not None
    assert options.states is not None
    return Circumstances(
        horizon=horizon,
        symbols=found.spaces.symbols,
        states=options.states,
        known=known,
        targeted=targeted,
        judged=targeted or (known and not options.reward),
        on_cover=case.cover is not None,
        planning_given=options.planning_episodes is not None,
    )


class Variants:
    """Those of a sweep, with a record of which keys have acted in one.

    Attributes:
        untuned: The algorithms that were to be tuned, and had nothing to search.
    """

    def __init__(self, cases: Sequence[Case]) -> None:
        self._algorithms = list(dict.fromkeys(name for case in cases for name in case.algorithms))
        self._acted: set[tuple[str, str]] = set()
        self._idle: dict[tuple[str, str], dict[str, None]] = {}
        self._axes: dict[str, dict[str, dict[str, _Axis]]] = {}
        self._searched: dict[str, dict[str, dict[str, _Searched]]] = {}
        self.untuned: dict[str, None] = {}
        self._plans = itertools.count()
        for case in cases:
            with naming(case.label):
                self._axes[case.label] = self._resolve(case)
                self._searched[case.label] = self._resolve_space(case)

    def _record(self, case: Case, written: str, why_idle: str | None) -> None:
        if written in case.owners:
            place = case.owners[written], written
            if why_idle:
                self._idle.setdefault(place, {})[why_idle] = None
            else:
                self._acted.add(place)

    def refuse_idle(self) -> None:
        """Once all trials are made, refuse a key that acts in none."""
        for (label, written), reasons in self._idle.items():
            if (label, written) not in self._acted:
                with naming(label):
                    key = written.removeprefix("set.").replace("tune.", "tune: ", 1)
                    raise InputError(f"{key}: {'; '.join(reasons)}")

    def _key(self, case: Case, written: str, table: str = "set") -> tuple[str | None, list[str]]:
        """The setting that ``written`` names, and the case's algorithms that it is meant for."""
        scope, _, key = written.rpartition(".")
        owner = case.owners.get(f"{table}.{written}")
        among = case.algorithms if owner else self._algorithms
        if scope:
            among = [
                parsing.choice("algorithm", scope, [*algorithms.ALGORITHMS, *self._algorithms])
            ]
        meant = [name for name in among if name in case.algorithms]
        if not meant:
            self._record(case, f"{table}.{written}", f"no trial is one of {among[0]}")
            return None, []
        known = [each for name in among for each in settings.names(_defaults(name))]
        what = f"hyperparameter of {' or '.join(among)}"
        if parsing.matching(key, known):
            return parsing.choice(what, key, known), meant
        if owner is None and not scope:  # It is a cover's, or for a case that was left out.
            return None, []
        offered = (each for name in among for each in settings.offered(_defaults(name)))
        raise unknown(what, key, dict.fromkeys(offered))

    def _resolve(self, case: Case) -> dict[str, dict[str, _Axis]]:
        """For each algorithm, what ``set`` gives to its keys. One that names the algorithm wins."""
        axes: dict[str, dict[str, _Axis]] = {name: {} for name in case.algorithms}
        for written, given in sorted(case.overrides.items(), key=lambda item: "." in item[0]):
            key, meant = self._key(case, written)
            for name in meant:
                if key is None or key not in settings.names(_defaults(name)):
                    self._record(case, f"set.{written}", f"{name} has no such setting")
                    continue
                values = settings.swept(_defaults(name), key, given)
                if case.single and len(values) > 1:
                    raise InputError(f"{key}: a run takes one value; use a sweep for several")
                earlier = axes[name][key].written if key in axes[name] else []
                axes[name][key] = _Axis([*earlier, f"set.{written}"], values)
        for name, own in axes.items() if case.reward_free else ():
            if "planner" not in settings.names(_defaults(name)):
                self._record(case, "reward_free", f"{name} learns no cover, and needs rewards")
            elif "planner" in own and own["planner"].values != ["none"]:
                raise InputError("planner: with --reward-free nothing is planned; give one of them")
            else:
                earlier = own["planner"].written if "planner" in own else []
                own["planner"] = _Axis([*earlier, "reward_free"], ["none"])
        return axes

    def _resolve_space(self, case: Case) -> dict[str, dict[str, _Searched]]:
        """For each algorithm, the keys of the space that are meant for it, or else its own space.

        Of a setting that is both set and searched, the key that names the algorithm wins.
        """
        found: dict[str, dict[str, _Searched]] = {name: {} for name in case.algorithms}
        given = case.tuning.space if case.tuning else {}
        with naming("tune"):
            for written, values in sorted(given.items(), key=lambda item: "." in item[0]):
                key, meant = self._key(case, written, "tune")
                for name in meant:
                    if key is None or key not in settings.names(_defaults(name)):
                        self._record(case, f"tune.{written}", f"{name} has no such setting")
                        continue
                    earlier = found[name][key].written if key in found[name] else []
                    dimension = space.dimension(_defaults(name), key, values)
                    found[name][key] = _Searched([*earlier, f"tune.{written}"], dimension)
        for name, own in found.items() if case.tuning else ():
            axes = self._axes[case.label][name]
            if not own:
                usual = settings.own_space(_defaults(name)).items()
                own |= {key: _Searched([], each) for key, each in usual if key not in axes}
            for key in own.keys() & axes.keys():
                fixed, searched = (x[key].written[-1].count(".") for x in (axes, own))
                if fixed == searched:
                    raise InputError(f"{key} is in both set and the space of tune; give it in one")
                self._record(case, (own if fixed > searched else axes).pop(key).written[-1], None)
        return found

    def _with_parts(self, case: Case, variant: Variant) -> list[Variant]:
        """``variant`` with each combination of the parts that its search chooses among."""
        searched = self._searched[case.label][variant.algorithm]
        dimensions = {key: each.dimension for key, each in searched.items()}
        dimensions = variant.plan.space.dimensions if variant.plan else dimensions
        parts = space.parts_of(variant.settings, dimensions)
        values = (dict(zip(parts, x, strict=True)) for x in itertools.product(*parts.values()))
        return [
            variant._replace(settings=dataclasses.replace(variant.settings, **x)) for x in values
        ]

    def asked(self, case: Case, horizon: int) -> list[Variant]:
        """Each algorithm and preset with each combination of its settings, idle ones too."""
        return [x for each in self._grid(case, horizon) for x in self._with_parts(case, each)]

    def _grid(self, case: Case, horizon: int) -> list[Variant]:
        found = []
        for name, preset in itertools.product(case.algorithms, case.presets):
            presets, axes = algorithms.find(name).presets, self._axes[case.label][name]
            if _PAPER in case.presets:
                why = f"{name} has no published form, and so only the {_TUNED} preset"
                self._record(case, "preset", None if _PAPER in presets else why)
            preset = preset if preset in presets else _TUNED
            for values in itertools.product(*(axis.values for axis in axes.values())):
                chosen = dataclasses.replace(
                    presets[preset], **dict(zip(axes, values, strict=True))
                )
                found.append(Variant(name, preset, chosen, case.options[horizon]))
        return found

    def acting(self, case: Case, found: Survey, horizon: int) -> list[Variant]:
        """The distinct variants on one problem, with the default for whatever does not act."""
        for key in declared(EnvOptions):
            built_in = found.source.name in PROBLEMS
            why = "it applies only to an environment that is not built in"
            self._record(case, key, why if built_in else None)
        pared = (self._pared(case, found, horizon, each) for each in self._grid(case, horizon))
        distinct = {json.dumps([*x[:2], vars(x.settings), vars(x.options)]): x for x in pared}
        variants = []
        for each in distinct.values():
            plan = self._plan(case, each, _circumstances(case, found, horizon, each.options))
            variants += self._with_parts(case, each._replace(plan=plan)) if plan else [each]
        return variants

    def _probes(self, case: Case, algorithm: str) -> list[space.Values]:
        """Changes to its settings that a search may make. A key acts if it does after any."""
        searched = self._searched[case.label][algorithm]
        return [{}, *space.extremes({key: each.dimension for key, each in searched.items()})]

    def _plan(self, case: Case, variant: Variant, trial: Circumstances) -> SearchPlan | None:
        """The search over those settings that act in some candidate, if there are any."""
        if not (tuning := case.tuning):
            return None
        name, searched = variant.algorithm, self._searched[case.label][variant.algorithm]
        whole = Space({key: x.dimension for key, x in searched.items()}, variant.settings, trial)
        probes, acting = self._probes(case, name), {}
        if any(whole.settings(values).stops_at_cover() for values in probes):
            raise InputError("tune: a candidate's score needs a policy, and so a planner")
        for key, (keys, dimension) in searched.items():
            texts = [whole.why_idle(key, values) for values in probes]
            if not all(texts):
                acting[key] = dimension
            for written in keys:
                self._record(case, written, None if key in acting else _idle(name, texts[0]))
        why = f"{name} has no settings to search here; list some under [tune.space] in a spec"
        self._record(case, "tune", None if acting else why)
        if not acting:
            self.untuned[name] = None
            return None
        if tuning.score == "episodes" and not trial.judged:
            raise InputError("tune: the score `episodes` needs --target-return, or a known optimum")
        plan = dataclasses.replace(whole, dimensions=acting), tuning.candidates, tuning.seeds
        return SearchPlan(str(next(self._plans)), *plan, tuning.score)

    def _pared(self, case: Case, found: Survey, horizon: int, asked: Variant) -> Variant:
        """Keys are reset one at a time, as two of them may each be idle because of the other."""
        name, preset, chosen, options, _ = asked
        algorithm, symbols = algorithms.find(name), found.spaces.symbols
        states = symbols if algorithm.tabular else found.source.states or symbols
        plain = TrialOptions(states=states or advice.DEFAULT_STATES)
        if algorithm.tabular or options.states is None:
            options = dataclasses.replace(options, states=plain.states)

        probes = self._probes(case, name)

        def why_idle(key: str, written: list[str], conditions: list[Condition]) -> str | None:
            if written[-1] in case.inherited:  # It stays as it was when the cover was learned.
                return None
            trial = _circumstances(case, found, horizon, options)
            candidates = (dataclasses.replace(chosen, **values) for values in probes)
            texts = [settings.unmet(conditions, each, trial) for each in candidates]
            why = _idle(name, texts[0]) if all(texts) else None
            for each in written:
                self._record(case, each, why)
            return why

        for key, option in _OPTIONS.items():
            added = settings.conditions(chosen, flag_of(key))
            if why_idle(key, [key], [*added, *option.when]):
                options = dataclasses.replace(options, **{key: getattr(plain, key)})
        for key, axis in self._axes[case.label][name].items():
            if why_idle(key, axis.written, settings.conditions(chosen, key)):
                default = getattr(algorithm.presets[preset], key)
                chosen = dataclasses.replace(chosen, **{key: default})
        return Variant(name, preset, chosen, options)
