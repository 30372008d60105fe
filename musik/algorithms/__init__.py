"""The algorithms by name. To add one, see docs/algorithms.md."""

from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from typing import Any

from musik.algorithms import briee, composable, homer, ikdp, tabular
from musik.algorithms.seam import Lab, Outcome
from musik.algorithms.settings import CoverSettings, Settings
from musik.envs.spaces import Spaces

PRESETS = ("tuned", "paper")


@dataclass(frozen=True)
class Algorithm:
    """An entry of :data:`ALGORITHMS`.

    Attributes:
        learn: The coroutine, given a lab and the settings.
        presets: Settings for each of :data:`PRESETS`.
        datasets: From the settings, horizon and spaces, the number of batches that exploration
            spreads its budget over. A budget must give each an episode per action.
        keeps_data: From the settings, whether all batches stay in memory and not just the newest.
        labels_indices: Its count tables have a third state axis, for the roll-out's index.
        tabular: It needs Discrete observations.
        revision: Raise it when a change alters results, so that stored trials are not reused.
    """

    learn: Callable[[Lab, Any], Coroutine[Any, Any, Outcome]]
    presets: Mapping[str, Settings]
    datasets: Callable[[Any, int, Spaces], int]
    keeps_data: Callable[[Any], bool] = lambda settings: settings.planner == "dp"
    labels_indices: bool = False
    tabular: bool = False
    revision: int = 1


def _composed_layers(settings: Any, horizon: int, spaces: Spaces) -> int:
    return horizon - 1 + settings.explores_last_layer()


_PLAIN: dict[str, Any] = {
    "balanced": False,
    "clustering": False,
    "warm_starts": False,
    "polish": False,
}

ALGORITHMS: dict[str, Algorithm] = {
    "musik-comp": Algorithm(
        composable.musik_comp,
        {
            "tuned": composable.ComposableSettings(planner="dp"),
            "paper": composable.ComposableSettings(
                model="network",
                planner="psdp-network",
                planning_share=0.12,
                adaptive=False,
                reweight=False,
                **_PLAIN,
            ),
        },
        _composed_layers,
    ),
    "musik": Algorithm(
        ikdp.musik,
        {"tuned": CoverSettings(), "paper": CoverSettings(**_PLAIN)},
        lambda settings, horizon, spaces: ikdp.fits(horizon),
        labels_indices=True,
    ),
    "musik-tab": Algorithm(
        tabular.musik_tab,
        {
            "tuned": CoverSettings(planner="dp"),
            "paper": CoverSettings(planner="psdp-tabular", **_PLAIN),
        },
        lambda settings, horizon, spaces: tabular.units(horizon, spaces.symbols),
        tabular=True,
    ),
    "homer": Algorithm(
        homer.homer,
        {
            "tuned": homer.HomerSettings(planner="dp", clustering=False),
            "paper": homer.HomerSettings(
                reweight=False,
                restarts=2,
                search_steps=10_000,
                search_batch_size=32,
                search_rate=1e-3,
                weight_decay=0.0,
                **_PLAIN,
            ),
        },
        _composed_layers,
    ),
    "briee": Algorithm(
        briee.briee,
        {
            "tuned": briee.BrieeSettings(),
            "paper": briee.BrieeSettings(
                rounds=30,
                round_steps=64,
                batch_size=512,
                hidden=256,
                optimizer="sgd",
                learning_rate=0.01,
                rescale=False,
                warm_starts=False,
                first_temperature=0.1,
                buffer=10_000,
                centred=False,
                greedy_final=False,
                layers_per_fit=1,
            ),
        },
        lambda settings, horizon, spaces: (
            horizon * -(-settings.episodes_per_layer // spaces.actions)
        ),
        keeps_data=lambda settings: False,
    ),
}
