"""The error for a model that could be judged only as something other than it is."""

from musik.errors import MusikError


def cannot_carry(what: str, remedy: str = "") -> MusikError:
    """``what`` names the part of the model that is in the way."""
    return MusikError(
        f"the model cannot be saved faithfully: {what}; {remedy + ', or ' * bool(remedy)}return "
        "(act, weights) in its place (see docs/stable-baselines3.md)"
    )
