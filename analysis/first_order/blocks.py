"""The blocks' names, and what their words stand for: all that the proof shares with the searches."""

from dataclasses import dataclass

from almforge.golden.formats import Words
from almforge.problem.form import Curve, Floats

OUTPUTS = "outputs"
ROWS = "rows"
VARIABLES = "variables"


@dataclass(frozen=True, eq=False)
class Scale:
    """A floating-point model's number is center + step × word."""

    center: Floats
    step: Floats

    def words(self, numbers: Floats) -> Floats:
        return (numbers - self.center) / self.step

    def numbers(self, words: Words) -> Floats:
        return self.center + self.step * words


@dataclass(frozen=True)
class SmoothRange:
    """The curve behind a SMOOTH block, and the arguments that its table spans."""

    curve: Curve
    low: float
    high: float


def interpolation_error(span: SmoothRange, segments: int) -> float:
    """A bound on |g′ − its chord| over segments of length h.

    With 0 ≤ g″ ≤ L, g′ rises fastest and then not at all, or the reverse, and leaves the chord by at most Lh ÷ 4.
    With |g‴| ≤ M the usual bound is Mh² ÷ 8.
    """
    h, curve = (span.high - span.low) / segments, span.curve
    first_order = curve.curvature(span.low, span.high) * h / 4
    third = curve.third_derivative
    return min(first_order, third(span.low, span.high) * h * h / 8) if third else first_order
