"""MusIK: exploration experiments on Block MDPs.

The public interface is what this module and :mod:`musik.envs` export. Names are loaded on first
use, so that a worker imports only what its job needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from musik import envs
from musik.errors import BudgetSpent, InputError, MusikError
from musik.version import VERSION as __version__

if TYPE_CHECKING:
    from musik.algorithms.own.lab import Lab
    from musik.analysis.figures.fonts import save_figure
    from musik.analysis.figures.plots import (
        plot_final_returns,
        plot_horizon_scaling,
        plot_learning_curves,
    )
    from musik.analysis.report.write import write_report
    from musik.analysis.rows.loaders import load_curves, load_layers, load_metrics, load_trials
    from musik.analysis.tables import episodes_to_optimal, seed_results, success_rates
    from musik.store.graphs import load_graph
    from musik.store.policies import Policy, load_cover, load_policy
    from musik.sweep.api import run_sweep, run_trial

_MODULES = {
    "musik.algorithms.own.lab": ("Lab",),
    "musik.analysis.figures.fonts": ("save_figure",),
    "musik.analysis.figures.plots": (
        "plot_final_returns",
        "plot_horizon_scaling",
        "plot_learning_curves",
    ),
    "musik.analysis.report.write": ("write_report",),
    "musik.analysis.rows.loaders": ("load_curves", "load_layers", "load_metrics", "load_trials"),
    "musik.analysis.tables": ("episodes_to_optimal", "seed_results", "success_rates"),
    "musik.sweep.api": ("run_sweep", "run_trial"),
    "musik.store.graphs": ("load_graph",),
    "musik.store.policies": ("Policy", "load_cover", "load_policy"),
}

__all__ = [
    "BudgetSpent",
    "InputError",
    "Lab",
    "MusikError",
    "Policy",
    "__version__",
    "envs",
    "episodes_to_optimal",
    "load_cover",
    "load_curves",
    "load_graph",
    "load_layers",
    "load_metrics",
    "load_policy",
    "load_trials",
    "plot_final_returns",
    "plot_horizon_scaling",
    "plot_learning_curves",
    "run_sweep",
    "run_trial",
    "save_figure",
    "seed_results",
    "success_rates",
    "write_report",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'musik' has no attribute {name!r}")
