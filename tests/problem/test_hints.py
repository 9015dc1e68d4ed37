"""A hint must not lead to another problem, and a model that was probably not sampled gets a warning."""

import warnings

import numpy as np
import pytest

from almforge.problem.dynamics import sample
from almforge.problem.errors import InputError
from almforge.problem.instances import instance_from_keywords
from almforge.problem.mpc import mpc_form
from almforge.problem.qp import qp_form

MPC = {"A": [[1, 0.1], [0, 1]], "B": [0, 1], "Q": 1, "R": 1, "terminal": 1, "horizon": 2, "x0_min": -1, "x0_max": 1}


def hint(build, keys):
    with pytest.raises(InputError) as raised:
        build(keys)
    return raised.value.cause.partition("; ")[2]


@pytest.mark.parametrize(
    ("key", "advice"),
    [
        *((key, "the weight on the last state is terminal") for key in ("Qf", "QN", "P", "mterm")),
        *((key, "the number of steps predicted is horizon") for key in ("N", "n_horizon", "PredictionHorizon")),
        *((key, "the period is sample_time") for key in ("Ts", "t_step")),
        *((key, "the weight on the change of u is R_rate") for key in ("Rd", "rterm")),
        ("Bw", "a measured disturbance enters through Bd"),
        ("xr", "the reference for the states is x_ref"),
        ("yr", "the reference for the outputs is y_ref"),
        ("yref", "did you mean y_ref?"),
        ("InputDelay", "the number of steps before a move acts is delay"),
        *((key, "expected A, B") for key in ("r", "c", "Bu2", "v_max", "dx_max", "ddu_max", "x1_min", "u_man")),
        ("umin", "did you mean u_min?"),
        ("du_mxa", "did you mean du_max?"),
        ("ControlHorizon", "the number of free moves is control_horizon"),
        ("sampel_time", "did you mean sample_time?"),
    ],
)
def test_keys_of_an_mpc(key, advice):
    assert hint(mpc_form, MPC | {key: 1}).startswith(advice)


@pytest.mark.parametrize(
    ("key", "advice"),
    [
        ("Aeq", "equalities are"),
        ("bineq", "inequalities are"),
        ("Q", "the matrix"),
        ("p", "the vector"),
        ("lb", "bounds"),
    ],
)
def test_keys_of_a_qp(key, advice):
    assert hint(qp_form, {"P": 1, key: 1}).startswith(advice)


def test_one_input_is_not_offered_for_another():
    form = mpc_form(MPC | {"x_ref_min": -1, "x_ref_max": 1})
    assert (
        hint(lambda keys: instance_from_keywords(form, keys), {"u_ref": 1})
        == "expected x0, x_ref; to make it one, give u_ref_min and u_ref_max"
    )


def warned(keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        mpc_form(MPC | {"sample_time": 0.1} | keys)
    return any("looks like a continuous model" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    "a",
    [
        [[0, 1], [0, 0]],
        [[0, 1], [-4, -0.2]],
        [[0, 1], [9.8, 0]],
        [[-0.1, 0], [0.1, -0.2]],
        [[0, 1], [-2, 0.5]],
        [[0, 1], [2, 0.5]],
    ],
)
def test_a_model_that_looks_continuous(a):
    assert warned({"A": a})
    assert not warned({"A": a, "continuous": True}) and not warned({"A": a, "continuous": False})
    assert not warned({"A": sample(np.array(a, dtype=float), np.ones((2, 1)), np.zeros(2), 0.1).A})


def test_a_delay_is_no_sign_of_a_continuous_model():
    assert warned({"A": [[0, 1], [0, 0]]}) and not warned({"A": [[1.05, 1], [0, 0]]})
