"""Trials that see this process's patches. MusIK's own backends run each in a fresh process."""

import contextlib
import importlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import inprocess

Constant = tuple[str, str]
"""Its module, below ``musik``, and its name."""


def value_of(constant: Constant) -> Any:
    """As it is in the code."""
    return getattr(importlib.import_module(f"musik.{constant[0]}"), constant[1])


def shown(value: Any) -> str:
    """A number, or the ends of a list of them."""
    numbers = np.ravel(getattr(value, "gap", value))
    return " to ".join(f"{number:,g}" for number in np.unique([numbers.min(), numbers.max()]))


@contextlib.contextmanager
def changed(values: Mapping[Constant, Any]) -> Iterator[None]:
    """Trials run here, with each constant changed in its module and in all that import it."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("musik.sweep.driver.local_backend", inprocess.backend))
        for (home, name), value in values.items():
            usual = value_of((home, name))
            for key, module in list(sys.modules.items()):
                own = key == f"musik.{home}" or (key.startswith("musik.") and name[0] != "_")
                if own and vars(module).get(name) is usual:
                    stack.enter_context(mock.patch.object(module, name, value))
        yield
