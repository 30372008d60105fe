"""Returns as text."""

import math

_DIGITS = range(4, 8)  # A float32 reward has no more than seven.


def format_return(value: float) -> str:
    """To four digits, or to more where four would pass 40,004 or 2.0002 off as a round number."""
    if 1e3 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    value = round(value, 12) + 0
    for digits in _DIGITS:
        shown = float(f"{value:.{digits}g}")
        if not shown.is_integer() or math.isclose(shown, value, rel_tol=1e-7):
            break
    return f"{value:.{digits}g}"
