"""Keys that the ids of stored trials and checkpoints were made with, and that no setting has."""

from typing import Any

_HEADS = {
    "hidden": 200,
    "updates": 128,
    "head_tanh": True,
    "head_temperature": 10.0,
    "decoder_temperature": 1.0,
}


def former_settings(algorithm: str) -> dict[str, Any]:
    """They stay in a trial's configuration, so that what was stored is still found by its id."""
    return _HEADS if algorithm in ("musik", "musik-tab", "homer") else {}
