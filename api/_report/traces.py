"""The report's plots of convergence, recorded from cold solves in the golden model."""

from dataclasses import dataclass

import numpy as np

from almforge._solving import error_shares, returned
from almforge._store.saved import Saved
from almforge.analysis.reference.optima import solve_reference
from almforge.golden.formats import Words
from almforge.golden.interface import Results, Status
from almforge.golden.units import encode
from almforge.problem.form import Floats

_TRACED = 40
_POINTS = 150


@dataclass(frozen=True, eq=False)
class Convergence:
    """A row for each iteration that was recorded, a column for each solve; NaN after a solve's end."""

    iterations: Words
    # The largest residual ÷ its threshold. The exit test passes at 1.
    residuals: Floats
    # The largest error ÷ what `solved` allows. None where the tolerance is on the objective, or no optimum is at hand.
    errors: Floats | None


def convergence(saved: Saved, thetas: Floats, results: Results) -> Convergence | None:
    """Traces some of the solves that ended `solved`, from the quickest to the slowest."""
    form, design, allowed = saved.form, saved.outcome.design, saved.outcome.allowed_error
    solved = np.flatnonzero(results.status == Status.SOLVED)
    if not len(solved):
        return None
    solved = solved[np.argsort(results.iterations[solved], kind="stable")]
    chosen = solved[np.unique(np.linspace(len(solved) - 1, 0, _TRACED).astype(int))]
    thetas, ends = thetas[chosen], results.iterations[chosen]
    recorded = np.union1d(np.linspace(1, ends.max(), _POINTS).astype(int), ends)
    has_optima = allowed and all(curve.derivative for curve in form.curves)
    exact = solve_reference(form, thetas).outputs if has_optima else None

    residuals, errors = np.full((2, len(recorded), len(chosen)), np.nan)
    for row, (shares, words) in enumerate(design.convergence(encode(design, thetas), recorded)):
        running = ends >= recorded[row]
        residuals[row, running] = shares[running]
        if exact is not None:
            errors[row, running] = error_shares(returned(form, design, thetas, words), exact, allowed)[running]
    return Convergence(recorded, residuals, None if exact is None else errors)
