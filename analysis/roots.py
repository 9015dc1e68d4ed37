"""Square roots for printing as bounds."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from math import sqrt

_DIGITS = 5


def safe_root(square: Fraction, *, upward: bool) -> float:
    """A square root to a few digits, on the safe side, so that the figure as printed can be proved again."""
    context = Context(prec=_DIGITS, rounding=ROUND_CEILING if upward else ROUND_FLOOR)
    root = context.plus(Decimal(sqrt(square)))
    while (Fraction(float(root)) ** 2 < square) if upward else (Fraction(float(root)) ** 2 > square):
        root = context.next_plus(root) if upward else context.next_minus(root)
    return float(root)
