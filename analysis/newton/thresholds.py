"""The exit test of a Newton core, in the core's units.

x is the exact optimum of a problem whose gradient is off by g and whose limits are off by λ̂ − λ. The sampled active
sets say what those cost. The last Newton step estimates the error on the instance's own active set, sampled or not.
"""

import numpy as np

from almforge.analysis.newton.settings import SETTINGS, Tuning
from almforge.analysis.newton.statement import Statement
from almforge.analysis.newton.study import Study
from almforge.analysis.words import TooShort


class Thresholds:
    """Raises TooShort if rounding leaves more in the gradient than the accuracy allows."""

    def __init__(self, study: Study, problem: Statement, last_bit: float, tuning: Tuning) -> None:
        goal, errors, size = study.tuning.goal, study.tuning.errors, problem.unit
        places, scales = np.array([(row.place, row.scale) for row in problem.rows]).reshape(-1, 2).T
        places, share = places.astype(int), SETTINGS.exit_share / tuning.caution

        # Rounding x moves each row, and with it the gradient. These are root mean squares, with every row active.
        rows = np.minimum(study.largest[places] * scales[:, None] * size, problem.gain)
        rows[study.normalised[places]] = problem.gain * (rows[study.normalised[places]] > 0)
        bends = rows.T @ rows + study.largest_P * problem.cost * size**2
        terms = np.count_nonzero(study.largest, axis=0)
        noise = SETTINGS.noise * last_bit
        gradient_floor = noise * np.sqrt((bends**2).sum(axis=1) + (rows**2).sum(axis=0) + terms) / 2
        row_floor = noise * (1 + np.linalg.norm(rows, axis=1))

        gains = np.abs(errors.gradient) / (problem.cost * size)
        if study.usual_cost(gradient_floor / (problem.cost * size)) > SETTINGS.floor_cost:
            raise TooShort("rounding leaves too much in the gradient")
        usual = problem.gain**2 / tuning.penalty
        sampled = min(share / (gains.sum(axis=1).max() or 1e-100), usual * goal.tolerance)
        self.gradient = np.maximum(gradient_floor, sampled).tolist()
        self.inner = np.maximum(self.gradient, SETTINGS.inner_share * usual).tolist()

        allowed = goal.row_errors()[places] * scales
        sampled = share / ((np.abs(errors.limits[:, places]) @ (allowed / scales)).max() or 1e-100)
        least, most = np.array(SETTINGS.row_shares) / tuning.caution
        least *= not goal.holds_objective
        self.rows = np.maximum(row_floor, allowed * np.clip(sampled, least, most)).tolist()
        self.step = (goal.variables / size * SETTINGS.last_step / tuning.caution).clip(4 * noise, 1 / 16).tolist()
