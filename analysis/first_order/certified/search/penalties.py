"""The ρ for each row at which ADMM contracts fastest. The proof checks whatever is chosen here."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from almforge.analysis.intervals import require
from almforge.problem.form import Floats

# The extreme eigenvalues are smoothed, less at each pass.
_SHARPNESS = (32.0, 128.0)
_STEPS = 40
# Each step takes a whole eigendecomposition.
_MOST_ROWS = 200
# No ρ moves further than e to this power, so that the words' scales stay alike.
_REACH = 1.0


def fastest_penalties(compliance: Floats) -> Floats:
    """The rate is least where the spectrum of ρ C P⁻¹ Cᵀ is narrow, and lies evenly around 1."""
    given = np.linalg.eigvalsh(compliance)
    require(given[0] > 1e-12 * given[-1] > 0, "its rows and bounds are not independent")
    logs = np.zeros(len(compliance))
    for sharpness in _SHARPNESS if len(logs) <= _MOST_ROWS else ():
        limits, effort = [(-_REACH, _REACH)] * len(logs), {"maxiter": _STEPS, "maxfun": 2 * _STEPS}
        logs = minimize(_width, logs, (compliance, sharpness), "L-BFGS-B", True, bounds=limits, options=effort).x
    spectrum = np.linalg.eigvalsh(_weighted(compliance, logs))
    if spectrum[-1] / spectrum[0] >= given[-1] / given[0]:
        logs, spectrum = np.zeros(len(logs)), given
    return np.asarray(np.exp(logs) / np.sqrt(spectrum[0] * spectrum[-1]))


def _weighted(compliance: Floats, logs: Floats) -> Floats:
    return compliance * np.outer(np.exp(logs / 2), np.exp(logs / 2))


def _width(logs: Floats, compliance: Floats, sharpness: float) -> tuple[float, Floats]:
    """About the logarithm of the condition number, and its gradient."""
    values, vectors = np.linalg.eigh(_weighted(compliance, logs))
    spread = sharpness * np.log(values)
    return (logsumexp(spread) + logsumexp(-spread)) / sharpness, vectors**2 @ (softmax(spread) - softmax(-spread))
