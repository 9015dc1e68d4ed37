"""The gradient descent on ADMM's penalties and thresholds."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import almforge
from almforge.analysis.first_order.admm import Admm, AdmmSettings, ColdStart
from almforge.analysis.first_order.blocks import ROWS
from almforge.analysis.first_order.candidate import Candidate, drawn_out_iterations
from almforge.analysis.first_order.fast import refining
from almforge.analysis.first_order.fast.settings import SETTINGS
from almforge.analysis.options import Options
from almforge.analysis.reference.optima import well_scaled
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tolerance import make_goal
from almforge.analysis.reference.tuning_set import TuningSet, slow

CART = {"A": [[1, 0.2], [0, 1]], "B": [[0.02], [0.2]], "Q": 1, "R": 0.2, "horizon": 5, "u_min": -1, "u_max": 0.6}
CART |= {"x0_min": [-2, -1], "x0_max": [2, 1]}
LIMITS = {
    "soft walls": {"x_min": [-2.2, -0.9], "x_max": [2.2, 0.9], "soft": 2},
    "rate limits": {"du_min": -0.3, "du_max": 0.3},
}


@cache
def cart(limits):
    scaled = well_scaled(almforge.MPC(**CART, **LIMITS[limits])._form)
    optima = Sampler(scaled).fresh(1200)
    method = Admm(scaled, optima)
    settings = AdmmSettings(np.full(len(method.members), 0.7), start=ColdStart.UNCONSTRAINED)
    return method, settings, TuningSet.of(make_goal(scaled, optima, Options()), optima, 0, Options())


def slopes(loss, penalties, levels):
    """By the logarithms of the penalties, and of the thresholds."""
    nudges = np.exp(1e-6 * np.eye(len(levels)))
    by_penalty = [loss(penalties * nudge, levels) - loss(penalties / nudge, levels) for nudge in nudges]
    by_level = [loss(penalties, levels * nudge) - loss(penalties, levels / nudge) for nudge in nudges]
    return np.array([by_penalty, by_level]) / 2e-6


def test_the_slopes_of_the_residuals_equal_finite_differences():
    method, settings, tuning = cart("soft walls")
    theta = tuning.optima.theta[tuning.optima.active.any(axis=1)][:1].repeat(SETTINGS.batch, axis=0)
    descent = refining._Descent(method, settings, tuning)

    def loss(penalties, levels):
        tape = refining._Tape()
        plan = method.plan(replace(settings, penalties=penalties)).with_thresholds({ROWS: levels})
        Candidate.float_design(plan).limited(4).solve(theta[:1], observe=tape)
        return np.log(((tape.iterations[3].residuals / levels) ** 4).sum()) / 4

    expected = slopes(loss, settings.penalties, descent.plan.thresholds[ROWS])
    assert descent._of_residuals(theta, 4) == pytest.approx(expected, abs=1e-5)


def test_the_slopes_of_the_gains_equal_finite_differences():
    method, settings, tuning = cart("soft walls")
    descent = refining._Descent(method, settings, tuning)

    def loss(penalties, levels):
        effect = method.plan(replace(settings, penalties=penalties)).effects[ROWS]
        return np.log(((descent.errors.gains(effect) @ levels) ** 16).sum()) / 16

    expected = slopes(loss, settings.penalties, descent.plan.thresholds[ROWS])
    assert descent._of_gains() == pytest.approx(expected, abs=1e-5)


# With soft walls this ρ is already good: most starts gain, and the others must do no harm.
@pytest.mark.parametrize(("limits", "starts", "share"), [("rate limits", 2, 0.6), ("soft walls", 10, 1.02)])
def test_every_start_ends_well_on_instances_that_it_never_saw(limits, starts, share):
    method, settings, tuning = cart(limits)
    inputs = method.form.inputs
    fresh = np.random.default_rng(1).uniform(inputs.low, inputs.high, (3000, len(inputs.low)))

    def slowest(one):
        return slow(drawn_out_iterations(refining._Descent(method, one, tuning).plan, fresh, 1000))

    nudged = (replace(settings, penalties=settings.penalties * (1 + 1e-7 * nudge)) for nudge in range(starts))
    ends = np.array([slowest(refining.refine(method, start, 60, tuning, 3)) for start in nudged]) / slowest(settings)
    assert ends.max() < share
    assert np.median(ends) < 0.85
