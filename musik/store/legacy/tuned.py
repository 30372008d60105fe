"""Fits of ``musik-comp``, ``musik`` and ``homer`` as checkpoints of formats 1 to 3 hold them."""

from dataclasses import dataclass, make_dataclass
from typing import Any

from musik.algorithms.adaptive.states import LayerModel
from musik.learning.objectives.abstraction import Abstraction
from musik.records import record


@record("kinematics")
@dataclass(frozen=True, eq=False)
class StoredAbstraction(Abstraction):
    """With a field that nothing reads."""

    convincing: bool | None = None


@record("layer-model")
class StoredLayerModel:
    """Opens as a :class:`LayerModel`, in which one field has another name."""

    def __new__(cls, crowded: bool, **fields: Any) -> Any:
        return LayerModel(overfull=crowded, **fields)


# No trial resumes from one of these, so its fields need no types.
_FIELDS = (
    "decoder next_decoder counts occupancy next_tried evidence clean discovered in_view "
    "all_in_view clustered crowded recurring rewarded blurred loss"
)
record("step")(make_dataclass("StoredStep", _FIELDS.split(), frozen=True, eq=False))
