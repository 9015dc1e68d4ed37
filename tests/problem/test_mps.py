"""MPS files, with HiGHS as the oracle."""

import highspy
import numpy as np
import pytest
import scipy.sparse

from almforge.problem.errors import InputError
from almforge.problem.load import load
from almforge.problem.qps import read_qps

STARS = """NAME stars
ROWS
 N cost
 L c1
 G *c2
COLUMNS
 *x cost -1 c1 1
 *x *c2 2
 y cost -2 c1 1
RHS
 *RHS* c1 4
 *RHS* *c2 1
RANGES
 * c1 3
BOUNDS
 UP *B *x 3
QUADOBJ
 *x *x 2
ENDATA
"""


def quiet_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def assert_same_problem(problem, highs):
    """The variables are matched by name, since a file need not keep their order."""
    model = highs.getModel()
    lp, hessian, n = model.lp_, model.hessian_, model.lp_.num_col_
    order = [problem.variable_names.index(name) for name in lp.col_names_]
    assert len(problem.variable_names) == n
    ours, matrix, sign = problem.arrays, lp.a_matrix_, -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    rows = scipy.sparse.csc_array((matrix.value_, matrix.index_, matrix.start_), shape=(lp.num_row_, n)).toarray()
    lower = np.zeros((n, n))
    if hessian.dim_:
        lower = scipy.sparse.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(n, n)).toarray()
    for found, right in (
        (ours["P"][np.ix_(order, order)], sign * (lower + np.tril(lower, -1).T)),
        (ours["q"][order], sign * np.array(lp.col_cost_)),
        (problem.constant, sign * lp.offset_),
        (ours["A"][:, order], rows),
        (ours["l"], lp.row_lower_),
        (ours["u"], lp.row_upper_),
        (ours["lb"][order], lp.col_lower_),
        (ours["ub"][order], lp.col_upper_),
    ):
        np.testing.assert_allclose(found, right, rtol=1e-12)


def random_model(rng):
    """Sparse enough that some variables have no cost and no entry."""
    n, m, inf = 6, int(rng.integers(3)), np.inf
    highs, sign = quiet_highs(), rng.choice([1, -1])
    ends = np.array([(0, inf), (-inf, inf), (-inf, 2), (-inf, -2), (-1, inf), (-3, -1), (0, 4), (1.5, 1.5)])
    for j, (low, high) in enumerate(rng.choice(ends, n)):
        highs.addCol(rng.choice([0, 0, 1.25, -2]), low, high, 0, [], [])
        highs.passColName(j, str(rng.choice([f"x{j}", f"{j}"])))
    for low, high in rng.choice(ends[2:], m):
        highs.addRow(low, high, 2, np.sort(rng.choice(n, 2, replace=False)), rng.integers(1, 9, 2) / 4)
    root = rng.integers(-2, 3, (2, n)) * (rng.random(n) < 0.6)
    lower = scipy.sparse.csc_array(np.tril(sign * root.T @ root).astype(float))
    highs.passHessian(n, lower.nnz, highspy.HessianFormat.kTriangular, lower.indptr, lower.indices, lower.data)
    highs.changeObjectiveSense(highspy.ObjSense.kMinimize if sign > 0 else highspy.ObjSense.kMaximize)
    highs.changeObjectiveOffset(float(rng.integers(-2, 3)))
    return highs


def test_files_that_highs_writes(tmp_path):
    rng, path, left_out = np.random.default_rng(0), tmp_path / "a.mps", 0
    for _ in range(60):
        highs = random_model(rng)
        highs.writeModel(str(path))
        problem = read_qps(path)
        assert_same_problem(problem, highs)
        left_out += bool(problem.notes)
    assert left_out > 20


def test_an_indented_star_begins_a_name(tmp_path):
    path, highs = tmp_path / "a.mps", quiet_highs()
    path.write_text(STARS)
    highs.readModel(str(path))
    assert read_qps(path).arrays["u"][0] == 4
    assert_same_problem(read_qps(path), highs)
    remarks = "\n  * c1 is at most 4\n  *** part 2 ***\n *remark\n*RHS c1 9\n"
    path.write_text(STARS.replace("\nRHS\n", "\nRHS" + remarks).replace("\nROWS\n", "\nROWS" + remarks))
    assert_same_problem(read_qps(path), highs)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*RHS* c1 4", "*RHS* c9 4", "the row 'c9' is not in ROWS"),
        ("*RHS* c1 4", "*RHS* c1 four", "'four' is not a number"),
        ("UP *B *x 3", "UP *B *x 3\n UP *B 3", r"the column '\*B' is not in COLUMNS"),
    ],
)
def test_a_slip_is_taken_neither_for_a_remark_nor_for_a_variable(tmp_path, old, new, message):
    (tmp_path / "a.mps").write_text(STARS.replace(old, new))
    with pytest.raises(InputError, match=message):
        load([tmp_path / "a.mps"])


def test_a_variable_that_is_not_in_columns_is_named(tmp_path):
    (tmp_path / "a.mps").write_text(STARS.replace("UP *B *x", "UP *B z"))
    with pytest.warns(UserWarning, match="not in COLUMNS.*: 'z'"):
        assert load([tmp_path / "a.mps"]).outputs.names == ("*x", "y", "z")
