"""The checks that `certify` makes of a first-order design, the circuit's aside."""

from collections.abc import Mapping

from almforge.analysis.options import Options, Outcome, Progress
from almforge.analysis.reference.draws import draw
from almforge.analysis.smt import accuracy, arithmetic
from almforge.analysis.smt.sizes import SIZES
from almforge.golden.checks import Check
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.units import encode
from almforge.problem.form import StandardForm

FORMAT_NAMES = tuple(arithmetic.FORMATS)
BOUND_NAMES = (*SIZES, *FORMAT_NAMES, *accuracy.CLAIMS)
# Solves in which witnesses are looked for.
_SOLVES = 50


class FirstOrderChecks:
    def __init__(self, form: StandardForm, options: Options, outcome: Outcome) -> None:
        assert isinstance(outcome.design, FirstOrderDesign)
        self._design, self._thetas = outcome.design, draw(form, _SOLVES if form.inputs.names else 1)
        self._accuracy = accuracy.Accuracy(form, options, outcome, self._thetas)
        self.left_out = arithmetic.left_out(self._design) | self._accuracy.left_out

    def run(self, bounds: Mapping[str, float], seconds: float, progress: Progress) -> list[Check]:
        words = encode(self._design, self._thetas)
        checks = arithmetic.check_arithmetic(self._design, words, bounds, seconds=seconds, progress=progress)
        return checks + self._accuracy.checks(bounds)
