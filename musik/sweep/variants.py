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
from musik.settings import Circumstances, Condition
from musik.sweep import advice
from musik.sweep.cases import naming
from musik.sweep.options import EnvOptions
from musik.sweep.spec import Case
from musik.trial.options import TrialOptions

_TUNED, _PAPER = algorithms.PRESETS
_OPTIONS = declared(TrialOptions)


class Variant(NamedTuple):
    """What a trial has, apart from its problem, its seed and its budget."""

    algorithm: str
    preset: str
    settings: Settings
    options: TrialOptions


class _Axis(NamedTuple):
    """The values of a setting. ``written`` has each key of the case that names it, as in
    ``Case.owners``; the values are those of the last."""

    written: list[str]
    values: list[Any]


def _defaults(algorithm: str) -> Settings:
    return algorithms.find(algorithm).presets[_TUNED]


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
    """Those of a sweep, with a record of which keys have acted in one."""

    def __init__(self, cases: Sequence[Case]) -> None:
        self._algorithms = list(dict.fromkeys(name for case in cases for name in case.algorithms))
        self._acted: set[tuple[str, str]] = set()
        self._idle: dict[tuple[str, str], dict[str, None]] = {}
        self._axes: dict[str, dict[str, dict[str, _Axis]]] = {}
        for case in cases:
            with naming(case.label):
                self._axes[case.label] = self._resolve(case)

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
                    raise InputError(f"{written.removeprefix('set.')}: {'; '.join(reasons)}")

    def _key(self, case: Case, written: str) -> tuple[str | None, list[str]]:
        """The setting that ``written`` names, and the case's algorithms that it is meant for."""
        scope, _, key = written.rpartition(".")
        owner = case.owners.get(f"set.{written}")
        among = case.algorithms if owner else self._algorithms
        if scope:
            among = [
                parsing.choice("algorithm", scope, [*algorithms.ALGORITHMS, *self._algorithms])
            ]
        meant = [name for name in among if name in case.algorithms]
        if not meant:
            self._record(case, f"set.{written}", f"no trial is one of {among[0]}")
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

    def asked(self, case: Case, horizon: int) -> list[Variant]:
        """Each algorithm and preset with each combination of its settings, idle ones too."""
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
        variants = (self._pared(case, found, horizon, each) for each in self.asked(case, horizon))
        return list(
            {
                json.dumps([*each[:2], vars(each.settings), vars(each.options)]): each
                for each in variants
            }.values()
        )

    def _pared(self, case: Case, found: Survey, horizon: int, asked: Variant) -> Variant:
        """Keys are reset one at a time, as two of them may each be idle because of the other."""
        name, preset, chosen, options = asked
        algorithm, symbols = algorithms.find(name), found.spaces.symbols
        states = symbols if algorithm.tabular else found.source.states or symbols
        plain = TrialOptions(states=states or advice.DEFAULT_STATES)
        if algorithm.tabular or options.states is None:
            options = dataclasses.replace(options, states=plain.states)

        def why_idle(key: str, written: list[str], conditions: list[Condition]) -> str | None:
            if written[-1] in case.inherited:  # It stays as it was when the cover was learned.
                return None
            text = settings.unmet(conditions, chosen, _circumstances(case, found, horizon, options))
            why = text and f"it does nothing for {name} here, as it applies only {text}"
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
