"""How a number is written for people, in every message, sentence and table."""

import math
from decimal import Decimal

MISSING = "-"
_SMALLEST, _LARGEST = 1e-6, 1e15  # beyond these, a number has an exponent


def format_number(
    value: float | None, digits: int = 6, *, like: float | None = None, decimals: int = 0
) -> str:
    """A value to so many significant digits, without trailing zeros.

    Figures that are read together, as along a table's row, are written `like` one of them. Each
    then has the decimal places that give that one its `digits`, and `decimals` at least.
    """
    if value is None or math.isnan(value):
        return MISSING
    if like is not None and math.isfinite(value):
        size = abs(like if math.isfinite(like) else value)
        if not size or _SMALLEST <= size < _LARGEST:
            places = digits - 1 - math.floor(math.log10(size)) if size else 0
            return f"{value:z.{max(decimals, places)}f}"
    text = f"{value:z.{digits}g}"
    return f"{Decimal(text):f}" if _SMALLEST <= abs(value) < _LARGEST else text


def format_amount(value: float, unit: str | None, digits: int = 6) -> str:
    """A value with its unit, if it has one."""
    return format_number(value, digits) + (f" {unit}" if unit else "")


def rounded(value: float, digits: int) -> float:
    """The value that `format_number` would write."""
    return float(f"{value:.{digits}g}")
