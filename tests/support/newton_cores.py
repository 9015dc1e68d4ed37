"""Newton cores from few samples."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest

import almforge
from almforge.analysis.newton.settings import SETTINGS


@contextmanager
def few_samples(count=200):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("almforge.analysis.reference.sampling._MOST", count)
        patch.setitem(vars(SETTINGS), "trial_steps", 30)
        yield


def design(problem, count=200, **options):
    with few_samples(count):
        return almforge.design(problem, cache=False, **options)


@cache
def every_feature():
    """A smooth term, a soft row, a row that is normalised and can be infeasible, a run-time bound and a warm start."""
    problem = almforge.Problem(
        P=[1, 2],
        A_min=[[-1, -1]],
        A_max=[[1, 1]],
        u=-0.1,
        x_min=-2,
        x_max=1,
        parameters={"t": {"min": [-2, -2], "max": [2, 2], "q": np.eye(2)}, "top": {"min": 0, "max": 1, "x_max": 1}},
        terms=[{"kind": "logistic", "A": [[1, -1], [0.5, 1]]}, {"kind": "abs", "A": [[1, 0.5]], "weight": 0.3}],
        name="every",
    )
    return design(problem, 60, inner_loop="newton", warm=True, word_bits=35, multipliers=15)
