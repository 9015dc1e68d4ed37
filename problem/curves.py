"""The smooth terms, each with exact bounds on its second and third derivative over an interval."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from almforge.problem.form import Curve, Floats

# Where the logistic loss's third derivative is largest in size.
_STEEPEST = math.log(2 + math.sqrt(3))


def _logistic_second(v: float) -> float:
    return float(expit(v) * expit(-v))


def _logistic_curvature(low: float, high: float) -> float:
    return _logistic_second(min(max(0.0, low), high))


def _logistic_third(low: float, high: float) -> float:
    nearest = (min(max(peak, low), high) for peak in (-_STEEPEST, _STEEPEST))
    return max(_logistic_second(v) * abs(math.tanh(v / 2)) for v in nearest)


def _inverse_power(low: float, power: int) -> float:
    return low**-power if low > 1e-100 else math.inf


LOGISTIC = Curve("logistic", lambda v: -expit(-v), _logistic_curvature, _logistic_third)
NEG_LOG = Curve(
    "neg_log",
    lambda v: -1 / np.asarray(v, dtype=float),
    lambda low, high: _inverse_power(low, 2),
    lambda low, high: 2 * _inverse_power(low, 3),
    domain_min=0.0,
)
BUILT_IN = {curve.name: curve for curve in (LOGISTIC, NEG_LOG)}


def custom_curve(name: str, derivative: Callable[[Floats], Floats] | None, curvature: float) -> Curve:
    """A user's own curve, with one bound on g″ for the whole line."""
    return Curve(name, derivative, lambda low, high: curvature)
