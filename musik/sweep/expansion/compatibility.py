"""Whether an algorithm, its planner, its decoder and a saved cover suit the problem."""

from collections.abc import Iterable
from typing import TypeGuard

from musik import algorithms
from musik.algorithms.deep.settings import DeepSettings
from musik.algorithms.settings import CoverSettings, Settings
from musik.envs import public
from musik.errors import InputError
from musik.learning.representation.settings import PartSettings
from musik.sweep.trial import Trial


def _has_decoder(chosen: Settings) -> TypeGuard[CoverSettings]:
    return isinstance(chosen, CoverSettings) and chosen.decoder != "linear"


def _has_parts(chosen: Settings) -> TypeGuard[PartSettings]:
    return isinstance(chosen, PartSettings) and chosen.may_not_fit


def builds_networks(chosen: Settings) -> bool:
    """Whether the check does. That may run the user's code, and draws from torch's generators."""
    return _has_decoder(chosen) or _has_parts(chosen)


def check_compatible(trial: Trial, seeds: Iterable[int]) -> None:
    """Refuse a trial, at any of these seeds, whose parts do not go together."""
    chosen, spaces, cover = trial.settings, trial.spaces, trial.cover
    planner = chosen.planner if isinstance(chosen, CoverSettings) else None
    if not spaces.symbols and (
        algorithms.find(trial.algorithm).tabular or planner == "psdp-tabular"
    ):
        hint = " (pass --env-arg observations=discrete)" if trial.source.states else ""
        what = (
            "algorithm: musik-tab"
            if algorithms.find(trial.algorithm).tabular
            else "planner: psdp-tabular"
        )
        raise InputError(
            f"{what} needs Discrete observations, and {trial.source.name}'s are not{hint}"
        )
    if planner == "psdp-tabular" and trial.states < spaces.symbols:
        raise InputError(
            f"states: psdp-tabular needs one for each of the {spaces.symbols} observations"
        )
    if cover and planner in (None, "none"):
        raise InputError(f"cover: {trial.algorithm} has no separate planner in this configuration")
    if cover and (len(cover.covers) != trial.horizon or not cover.spaces.matches(spaces)):
        raise InputError(
            f"cover: it was learned at horizon {len(cover.covers)}, or on other spaces"
            + ", or with another --action-mask" * (cover.spaces.mask != spaces.mask)
            + "; try --env-arg image_only=true" * public.is_grid(trial.source.name)
        )
    if cover and trial.source.states:  # A seed among its arguments stands in for the trial's.
        learned = cover.config["env_args"].get("seed", cover.config["seed"])
        if any(trial.source.problem_seed(seed) != learned for seed in seeds):
            raise InputError(f"seed: the cover is for seed {learned}, which fixes the problem")
    if _has_decoder(chosen):
        from musik.learning.decoders import modules

        modules.check(chosen.decoder, spaces, trial.states)
    if _has_parts(chosen):
        from musik.learning.representation import parts

        parts.check(chosen, spaces, trial.horizon)
    if isinstance(chosen, DeepSettings) and ":" in chosen.bonus:
        from musik.learning.representation import bonuses

        bonuses.check(chosen.bonus, chosen.width)
