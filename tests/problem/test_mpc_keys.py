"""Outputs, previews, blocks, rows, ranges, softness, delays and names in [mpc]."""

import json
import re
import tomllib

import control
import numpy as np
import pytest
import scipy.signal
from mpc_oracle import returned
from problem_oracle import solve_form

from almforge.problem.errors import InputError, InputWarning
from almforge.problem.instances import instance_from_keywords, read_instances
from almforge.problem.load import load
from almforge.problem.mpc import mpc_form
from almforge.problem.mpc_rows import involves_states
from almforge.problem.storage import form_from_json, form_to_json

INF = np.inf
BASE = {
    "A": np.array([[1.0, 0.2, 0.0], [0.0, 0.9, 0.2], [0.1, 0.0, 0.8]]),
    "B": np.array([[0.0, 0.1], [0.3, 0.0], [0.1, 0.4]]),
    "C": [[1, 1, 0], [0, 0.5, -2]],
    "horizon": 6,
    "Q": [3, 1, 2],
    "R": [0.3, 0.2],
    "u_min": [-0.6, -0.9],
    "u_max": [1.0, 0.4],
    "x0_min": -1,
    "x0_max": 1,
    "outputs": "all",
}
X0 = {"x0": [0.5, -0.8, 0.9]}
WAVE = 0.5 * np.sin(np.arange(90.0)).reshape(30, 3)
UNSTABLE = {"A": np.array([[1.6, 0.2, 0], [0, 0.9, 0.2], [0.1, 0, 1.1]]), "horizon": 20, "u_min": [-6, -6], "u_max": 6}
VARYING = {"A_min": BASE["A"] - 0.1, "A_max": BASE["A"] + 0.1}
DISTURBED = {"Bd": [[0.2], [0], [-0.3]], "d_min": -1, "d_max": 1}
TRACKED = {"Q_y": [[2, 0.5], [0.5, 1]], "y_ref_min": -1, "y_ref_max": 1}
REFERENCES = {"x_ref_min": -1, "x_ref_max": 1, "u_ref_min": -1, "u_ref_max": 1}
STATE_BOUNDS = {"x_min": [0.25, -INF, -INF], "x_max": [0.4, INF, 0.5]}
RANGE = {"min": 0.05, "max": 2}
NAMES = {"x_names": ["gap", "Speed", "d"], "x_units": ["m", "m/s", ""], "u_names": ["a", "b"], "d_names": "wind"}
# The keys that a case starts from, those under test, and the run-time inputs.
CASES = {
    "Q_y": ({}, {"Q_y": [2, 1], "y_ref": [0.3, -0.2]}, {}),
    "Q_y without Q": ({}, TRACKED | {"Q": None}, {"y_ref": [0.3, -0.2]}),
    "y_ref preview": (TRACKED, {"preview": ["y_ref"]}, {"y_ref": WAVE[:6, :2]}),
    "x_ref preview": (REFERENCES, {"preview": ["x_ref"]}, {"x_ref": WAVE[:6], "u_ref": [0, 0]}),
    "u_ref preview": (REFERENCES, {"preview": ["u_ref"]}, {"x_ref": [0, 0, 0], "u_ref": WAVE[:6, :2]}),
    "Bd": ({}, DISTURBED, {"d": 0.7}),
    "Bd sampled": ({"continuous": True, "sample_time": 0.1}, DISTURBED, {"d": -0.9}),
    "d preview": (DISTURBED, {"preview": ["d"]}, {"d": WAVE[:6, :1]}),
    "one value for a whole preview": ({}, TRACKED | {"preview": ["y_ref"]}, {"y_ref": [0.3, -0.2]}),
    "moves": ({}, {"moves": [1, 2, 1]}, {}),
    "moves under later bounds": ({"u_max": np.linspace([1, 0.4], [-0.3, -0.4], 6)}, {"moves": [2, 4]}, {}),
    "mixed rows": ({}, {"rows": [{"x": [[1, 0, 1], [0, 1, 0]], "u": [[1, 0], [1, 1]], "min": [1.2, -1]}]}, {}),
    "state rows": ({}, {"rows": [{"x": [1, 0, -1], "max": -0.4}]}, {}),
    "input rows": ({}, {"rows": [{"u": [1, -1], "min": -0.2, "max": 0.2}]}, {}),
    "terminal set": ({}, {"rows": [{"x": [[1, 1, 0], [0, 0, 1]], "min": 0.3, "terminal": True}]}, {}),
    "soft rows": (
        {},
        {"rows": [{"x": [0, 0, 1], "min": 1, "soft": 2}, {"u": [1, 0], "max": 0, "soft_quadratic": 3}]},
        {},
    ),
    "D": ({"Q_y": [[2, 0.5], [0.5, 1]], "y_min": [-0.2, -INF]}, {"D": [[0.5, -1], [0, 0]]}, {}),
    "u_max at run time": ({}, {"ranges": {"u_max": RANGE}}, {"u_max": [0.1, 0.3]}),
    "du_max at run time": ({}, {"ranges": {"du_max": RANGE}}, {"du_max": [0.1, 0.2], "u_prev": [-0.5, -0.9]}),
    "x_min at run time": (
        {},
        {"ranges": {"x_min": {"min": [0, -INF, -INF], "max": [1, -INF, -INF]}}},
        {"x_min": [0.25, -INF, -INF]},
    ),
    "soft y_max at run time": ({"soft": 2}, {"ranges": {"y_max": {"min": -2, "max": 0}}}, {"y_max": [-0.5, -1.5]}),
    "soft by bound": (STATE_BOUNDS | {"soft": 0.1}, {"soft": {"x_max": [1, 1, 0.2]}}, {}),
    "soft by entry": (STATE_BOUNDS | {"soft": 0.1}, {"soft": {"x": [INF, 1, 0.2]}}, {}),
    "soft rates": ({"du_min": -0.1}, {"soft": {"du": 0.3}}, {"u_prev": [0.5, 0.3]}),
    "quadratic slack": (STATE_BOUNDS | {"soft": 1}, {"soft": None, "soft_quadratic": 9}, {}),
    "both kinds of slack": (STATE_BOUNDS | {"soft": 0.3}, {"soft_quadratic": {"x_min": 40}}, {}),
    "delay": ({}, {"delay": 2}, {"u_past": [[0.5, -0.3], [-0.4, 0.2]]}),
    "delay with rates and a preview": (
        DISTURBED | {"R_rate": 2, "du_min": -0.2},
        {"delay": 2, "preview": ["d"]},
        {"u_past": [[0.5, -0.3], [-0.4, 0.2]], "d": WAVE[:8, :1]},
    ),
    "predictions": (STATE_BOUNDS | {"soft": 1, "moves": [2, 2]}, {"predictions": ["y", "x"]}, {}),
    "under feedback": (
        UNSTABLE
        | TRACKED
        | REFERENCES
        | DISTURBED
        | {"preview": ["x_ref", "d"], "ranges": {"u_max": {"min": 1, "max": 6}}},
        {"moves": [1, 1, 2, 2, 4, 4, 3, 3], "predictions": ["y"], "y_max": 0, "soft_quadratic": 2},
        {"x_ref": WAVE[:20], "u_ref": [0, 0.1], "y_ref": [0, 0], "d": WAVE[:20, :1] / 9, "u_max": [1.1, 2]},
    ),
    "with the states kept": (
        VARYING | TRACKED | DISTURBED | {"preview": ["d"], "ranges": {"u_max": RANGE}},
        {"moves": [1, 2, 3], "rows": [{"x": [1, 0, 1], "u": [1, 0], "min": 1.2, "soft_quadratic": 5}]},
        {"y_ref": [0.2, 0], "d": WAVE[:6, :1], "u_max": [0.3, 0.3]},
    ),
}


def without_none(keys):
    return {key: value for key, value in keys.items() if value is not None}


@pytest.mark.parametrize("case", CASES)
def test_the_saved_form_has_the_optimum_of_the_model_with_states(case):
    start, tested, given = CASES[case]
    keys = without_none(BASE | start | tested)
    form = form_from_json(json.loads(json.dumps(form_to_json(mpc_form(keys)), allow_nan=False)), "design.json")
    theta, expected = instance_from_keywords(form, X0 | given), returned(keys, X0 | given)
    np.testing.assert_allclose(solve_form(form, theta)[0], expected, atol=1e-5)
    assert (form.outputs.lower.at(theta) <= expected + 1e-6).all()
    assert (form.outputs.upper.at(theta) >= expected - 1e-6).all()
    # The keys under test must matter, or the comparison says nothing about them.
    other = returned(BASE | start, X0 | {key: value for key, value in given.items() if key == "u_prev"})
    assert other.shape != expected.shape or np.abs(other - expected).max() > 1e-3


@pytest.mark.parametrize("name", ["lane_keeping", "quadrotor"])
def test_examples_match_the_model_with_states(examples, name):
    form, keys = load([examples / f"{name}.toml"]), tomllib.loads((examples / f"{name}.toml").read_text())["mpc"]
    stems = np.array([name.split("[")[0] for name in form.inputs.names])
    for theta in read_instances(examples / f"{name}.csv", form)[:2]:
        given = {stem: theta[stems == stem].reshape((-1, 1) if stem in ("d", "u_past") else -1) for stem in set(stems)}
        np.testing.assert_allclose(solve_form(form, theta)[0], returned(keys, given), atol=1e-5)


def test_a_run_time_bound_on_the_moves_is_a_bound_of_the_outputs_and_has_a_nominal_value():
    form = mpc_form(BASE | {"ranges": {"u_max": RANGE}})
    assert form.inputs.names[3:] == ("u_max[0]", "u_max[1]") and not form.rows.names
    assert form.outputs.upper.at(instance_from_keywords(form, X0))[:2].tolist() == BASE["u_max"]
    with pytest.raises(InputError, match="needs a value"):
        instance_from_keywords(mpc_form(BASE | {"u_max": None, "ranges": {"u_max": RANGE}}), X0)


def test_rows_on_states_are_told_from_those_on_moves():
    on_moves = {"du_max": 1, "rows": [{"u": [1, 1], "max": 1}], "soft_quadratic": {"du": 1}}
    on_states = {
        "y_min": -1,
        "y_max": 1,
        "soft_quadratic": {"y_max": 1},
        "rows": [{"x": [1, 1, 0], "u": [1, 0], "max": 1}],
    }
    for keys, expected in ((on_moves, False), (on_states, True)):
        assert set(map(involves_states, mpc_form(BASE | keys).rows.names)) == {expected}


@pytest.mark.parametrize("make", [control.tf, scipy.signal.TransferFunction])
def test_a_transfer_function_with_feedthrough_is_a_model(make):
    keys = {"sample_time": 0.2, "horizon": 5, "Q_y": 1, "y_ref": 1, "R": 0.1, "x0_min": -1, "x0_max": 1}
    keys |= {"outputs": "all", "predictions": ["y"]}
    moves, outputs = solve_form(mpc_form(keys | {"A": make([0.5, 1, 3], [1, 2, 4])}), [0, 0])[0].reshape(2, 5)
    response = scipy.signal.lsim(([0.5, 1, 3], [1, 2, 4]), moves, 0.2 * np.arange(5), interp=False)[1]
    np.testing.assert_allclose(outputs, response, atol=1e-9)
    assert outputs.min() > 0.5
    with pytest.raises(InputError, match="A: the transfer function could not"):
        mpc_form(keys | {"A": make([1, 0, 0], [1, 1])})


@pytest.mark.parametrize(
    "header",
    [
        "x0[0],x0[1],x0[2],d[0]",
        "x0[gap] (m),x0[Speed] [m/s],x0[d],d[wind]",
        "GAP,speed (m/s),x0[2],wind",
        "gap,Speed,x0[d],d",
        "gap\uff08m\uff09,Speed,x0[d],wind",
    ],
)
def test_headings_may_use_the_names(tmp_path, header):
    (tmp_path / "runs.csv").write_text(f"time,{header}\n9,0.1,0.2,0.3,0.4\n", "utf-8")
    form = form_from_json(form_to_json(mpc_form(BASE | DISTURBED | NAMES)), "design.json")
    assert read_instances(tmp_path / "runs.csv", form).tolist() == [[0.1, 0.2, 0.3, 0.4]]


def test_a_heading_in_another_unit_gets_a_warning(tmp_path):
    (tmp_path / "runs.csv").write_text("gap (m),Speed (km/h),x0[d],wind\n0,0,0,0\n")
    with pytest.warns(InputWarning, match=r"Speed \(km/h\) was taken to be in m/s"):
        read_instances(tmp_path / "runs.csv", mpc_form(BASE | DISTURBED | NAMES))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q_y": 1, "C": None}, "C: this key is required with Q_y"),
        ({"y_ref": 1}, "Q_y: this key is required with y_ref"),
        ({"d_max": 1}, "Bd: this key is required"),
        ({"Bd": [1, 0, 0]}, "d_min: this key is required"),
        ({"D": [1, 2, 3]}, "D: expected a matrix of 2 × 2"),
        ({"preview": ["x0"]}, "preview: 'x0' is not known"),
        ({"preview": True}, "preview: expected a list"),
        ({"preview": ["x_ref"], "x_ref": 1}, "preview: x_ref is not a run-time input"),
        ({"moves": 3}, "moves: expected a list"),
        ({"moves": [1, 0]}, r"moves\[1\]: must be a whole number"),
        ({"moves": [3, 4]}, "moves: the blocks take 7 steps"),
        ({"moves": [1], "control_horizon": 1}, "moves: cannot be given together"),
        (UNSTABLE | {"horizon": 60, "moves": [50, 5, 5]}, "moves: the plant grows"),
        ({"rows": {"x": [1, 0, 0]}}, "rows: .*double brackets"),
        ({"rows": [{"max": 1}]}, r"rows\[0\].x: x or u is required"),
        ({"rows": [{"x": [1, 0, 0]}]}, r"rows\[0\].min: min or max"),
        ({"rows": [{"x": [1, 0], "max": 1}]}, r"rows\[0\].x: expected a matrix"),
        ({"rows": [{"u": [1, 0], "max": 1, "terminal": True}]}, r"rows\[0\].u: there is no move"),
        ({"ranges": {"x0": RANGE}}, "ranges.x0: unknown key"),
        ({"ranges": {"u_max": {"min": 0}}}, "ranges.u_max.max: this key is required"),
        ({"ranges": {"u_max": {"min": 0, "max": INF}}}, r"ranges.u_max.max\[0\]: an input's range must be finite"),
        ({"ranges": {"u_max": {"min": -1, "max": 1}}}, "ranges.u_max: the bounds can cross"),
        ({"ranges": {"u_max": {"min": 0, "max": 0.5}}}, r"u_max\[0\]: 1 is outside"),
        ({"soft": {"u_max": 1}}, "soft.u_max: unknown key"),
        ({"soft": {"y_max": 1}}, "soft.y_max: the problem has no such bound"),
        (STATE_BOUNDS | {"soft_quadratic": {"x": [1, 0, 1]}}, "soft_quadratic.x: must be above zero"),
        ({"delay": 0.2}, "delay: is a whole number of steps"),
        ({"delay": 1, "u_max": None}, "u_past needs a range"),
        (VARYING | {"delay": 1}, "delay: cannot be given together with A_min"),
        ({"predictions": ["y"], "C": None}, "C: this key is required"),
        ({"x_names": ["a", "b"]}, "x_names: expected a list of 3"),
        ({"u_names": ["a", "a"]}, r"u_names\[1\]: 'a' is there twice"),
        ({"u_names": ["1", "0"]}, "taken for an index"),
        ({"u_units": ["N", "N\nm"]}, r"u_units\[1\]: must be one line"),
        ({"d_names": ["wind"]}, "d_names: needs Bd"),
    ],
)
def test_bad_keys_are_named(change, message):
    with pytest.raises(InputError, match=f"^plant.toml: .*{message}"):
        mpc_form(BASE | change, source="plant.toml")


@pytest.mark.parametrize("text", ["100ms", " .1 s ", "+1e+5us", "100000µs", "100000 μs", "1e8ns", "100 milliseconds"])
def test_a_sample_time_may_have_a_unit(text):
    assert mpc_form(BASE | {"continuous": True, "sample_time": text}).plant.sample_time == 0.1
    with pytest.raises(InputError, match="sample_time: expected a time"):
        mpc_form(BASE | {"continuous": True, "sample_time": f"-{text.strip()}"})


@pytest.mark.parametrize(("given", "hint"), [({}, "u_prev is the last move"), ({"x_ref": 0}, "give x_ref_min and")])
def test_a_missing_or_unwanted_input_gets_a_hint(given, hint):
    with pytest.raises(InputError, match=hint):
        instance_from_keywords(mpc_form(BASE | {"du_max": 0.1}), X0 | given)


@pytest.mark.parametrize(
    ("keys", "idle"),
    [
        ({"du_min": -2, "du_max": 2}, ["du_min[0]", "du_max[0]", "du_min[1]", "du_max[1]"]),
        ({"du_min": -1.99, "du_max": [1, 5]}, ["du_max[1]"]),
        ({"du_max": [INF, 5], "delay": 2}, ["du_max[1]"]),
        ({"du_max": [[5, 5]] * 5 + [[1, INF]]}, ["du_max[1]"]),
        ({"du_min": -2, "du_max": 2, "u_prev_min": [-3, -1], "u_prev_max": [1, 3]}, ["du_min[0]", "du_max[1]"]),
        ({"du_max": 5, "u_max": INF, "u_prev_min": -1, "u_prev_max": 1}, []),
        ({"ranges": {"du_max": {"min": [1, 2], "max": 5}}}, ["du_max[1]"]),
        ({"R_rate": 1}, []),
    ],
)
def test_a_rate_limit_as_wide_as_the_range_is_named(keys, idle):
    form = mpc_form(BASE | {"u_min": -1, "u_max": 1} | keys)
    assert len(form.plant.warnings) == bool(idle)
    assert re.findall(r"du_m..\[\d\]", "".join(form.plant.warnings)) == idle
    assert form_from_json(form_to_json(form), "").plant.warnings == form.plant.warnings
