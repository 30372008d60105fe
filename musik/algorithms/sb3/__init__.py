"""Models of Stable-Baselines3 and sb3-contrib as policies: the users' own, and the baselines'.

``models`` turns a model into plain arrays, by way of ``wrappers`` and ``tracing``. What results,
in ``policy``, ``stages`` and ``operations``, needs neither those libraries nor torch nor a pickle.
"""

import sys

from musik.algorithms.sb3 import policy  # noqa: F401 (it registers its records)


def is_model(value: object) -> bool:
    """Whether ``value`` is such a model. It does not import the library to find out."""
    base = sys.modules.get("stable_baselines3.common.base_class")
    return base is not None and isinstance(value, base.BaseAlgorithm)
