"""Data files in MATLAB's names and structures, and what becomes of the keys that a problem does not use."""

import json
import runpy
import warnings
from pathlib import Path
from random import Random

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from problem_oracle import solve_form

from almforge._cli.main import main
from almforge.problem.errors import InputError
from almforge.problem.instances import instance_from_file, instance_from_keywords, read_instances
from almforge.problem.load import load
from almforge.problem.qp import qp_form

FUZZ = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "fuzz.py"))
DATA = Path(__file__).parent.parent / "data"
H, F = np.array([[1.0, -1], [-1, 2]]), np.array([-2.0, -6])
QUADPROG, OSQP = {"H": H, "f": F}, {"P": H, "q": F}
ROW, ROWS, LIMITS = np.ones((1, 2)), np.array([[1.0, 1], [-1, 2], [2, 1]]), np.array([2.0, 2, 3])
# The optimum with x + y ≤ 30, which is slack; with x + y = 30; and with ROWS x ≤ LIMITS.
FREE, ON_THE_ROW, CORNER = [10, 8], [17.2, 12.8], [2 / 3, 4 / 3]


def saved(path, arrays):
    scipy.io.savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    return path


def optimum_and_notes(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        form = load([path])
    return solve_form(form)[0], " | ".join(str(one.message).removeprefix(f"{path}: ") for one in caught)


def write_hdf5(path, arrays):
    """A structure of version 7.3 is a group of its fields."""

    def put(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                put(group.create_group(name), value)
            else:
                group[name] = np.atleast_2d(value.toarray() if scipy.sparse.issparse(value) else value).T

    with h5py.File(path, "w") as file:
        put(file, arrays)


def test_quadprog_mat_is_solved_as_matlab_solves_it(capfd):
    assert main(["solve", str(DATA / "quadprog.mat"), "--json"]) == 0
    out, err = capfd.readouterr()
    (solution,) = json.loads(out)["solutions"]
    assert solution["status"] == "solved" and solution["x"] == pytest.approx(FREE, abs=0.02)
    note = "A and b were taken as Ax ≤ b, as in quadprog; for Ax = b, name them Aeq and beq"
    assert err.splitlines()[0] == f"almforge: warning: {DATA / 'quadprog.mat'}: {note}"


def test_struct_mat():
    assert optimum_and_notes(DATA / "struct.mat") == (pytest.approx(CORNER), "not used: problem.solver")


def test_other_names_mat_is_refused_by_both_names():
    with pytest.raises(InputError, match=r"other_names\.mat: Ain, bin: would be left out"):
        load([DATA / "other_names.mat"])


@pytest.mark.parametrize(
    ("name", "arrays", "optimum", "note"),
    [
        (
            "a.mat",
            OSQP | {"A": ROW, "b": 30},
            ON_THE_ROW,
            "taken as Ax = b, as in qpsolvers; for Ax ≤ b, name them Aineq",
        ),
        ("a.npz", QUADPROG | {"A": ROW, "b": 30}, FREE, "taken as Ax ≤ b"),
        ("a.npz", OSQP | {"A": ROW, "b": 30}, ON_THE_ROW, ""),
        ("a.mat", OSQP | {"A": ROW, "b": 30, "G": [], "h": []}, ON_THE_ROW, ""),
        ("a.mat", OSQP | {"A": ROW, "b": 30, "Aeq": [], "beq": []}, FREE, ""),
        ("a.mat", QUADPROG | {"Aeq": ROW, "beq": 30, "A": [], "b": []}, ON_THE_ROW, ""),
        ("a.mat", QUADPROG | {"Aineq": ROW, "bineq": 30}, FREE, ""),
        ("a.mat", QUADPROG | {"A": ROW, "b": 30, "Aeq": [1, 0], "beq": 4, "lb": [0, 0], "ub": [9, 4.5]}, [4, 4.5], ""),
        ("a.mat", {"H": [[1, -2], [0, 2]], "f": F}, FREE, "H is not symmetric"),
    ],
)
def test_a_and_b_mean_what_the_other_keys_say(tmp_path, name, arrays, optimum, note):
    found, notes = optimum_and_notes(saved(tmp_path / name, arrays))
    assert found == pytest.approx(optimum, abs=1e-6)
    assert note in notes and bool(notes) == bool(note)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"C": ROWS, "d": LIMITS, "n": 2}, "C, d: would be left out"),
        ({"Amat": ROWS.T, "bvec": LIMITS}, "Amat, bvec: would"),
        ({"cut": ROW}, "cut: would"),
        ({"floor": [0, 0]}, "floor: would"),
        ({"xmax": 3}, "xmax: would"),
        ({"x": {"max": [1, 1]}}, r"x\.max: would"),
        ({"con": {"M": scipy.sparse.csc_matrix(ROWS), "v": LIMITS}}, r"con\.M, con\.v: would"),
        ({"A": ROWS, "u": LIMITS, "bl": -LIMITS}, "bl: would"),
        ({"intcon": 1}, "intcon: would"),
        ({"H": 2 * H}, "H: would"),
        ({"Aeq": ROW}, "Aeq: its rows have no limits: give beq"),
        ({"bineq": 1}, "bineq: needs the matrix Aineq"),
        ({"A": ROW, "b": 1, "Aeq": ROW, "beq": 1, "G": ROW, "h": 1}, "A, b: may be Ax ≤ b or Ax = b"),
        ({"G": ROW, "h": 1, "Aineq": ROW, "bineq": 1}, "Aineq, bineq: cannot be given together with G, h"),
    ],
)
def test_no_constraint_is_lost(tmp_path, arrays, message):
    with pytest.raises(InputError, match=rf"a\.mat: {message}"):
        load([saved(tmp_path / "a.mat", OSQP | arrays)])


def test_other_unused_keys_are_listed(tmp_path):
    logged = {"x": FREE, "x0": [0, 0], "fval": -34, "lambda": {"lower": [0, 0]}, "H": H, "log_K": ROWS, "t": [1, 2, 3]}
    found = optimum_and_notes(saved(tmp_path / "a.mat", OSQP | logged | {"problem": QUADPROG}))
    assert found == (pytest.approx(FREE), "not used: x, x0, fval, lambda, H, log_K, t, problem")


@pytest.mark.filterwarnings("ignore:.*not used. run$")
def test_a_family_says_each_thing_once_and_keeps_its_own_names(tmp_path):
    def arrays(b):
        return QUADPROG | {"A": ROW, "b": b, "Aeq": [1, 0], "beq": b / 4, "run": b}

    paths = [saved(tmp_path / f"{b}.mat", arrays(b)) for b in (4, 40, 8)]
    with pytest.warns(UserWarning, match=r"4\.mat and 1 more: not used: run") as caught:
        form = load(paths[:2])
    assert len(caught) == 1 and form.inputs.names == ("beq[0]", "b[0]")
    assert solve_form(form, instance_from_keywords(form, {"b": 5, "beq": 2}))[0] == pytest.approx([2, 3])
    with pytest.warns(UserWarning, match=r"8\.mat: not used: run"):
        assert instance_from_file(form, paths[2]).tolist() == read_instances(paths[2], form)[0].tolist() == [2, 8]
    other = saved(tmp_path / "other.mat", OSQP | {"G": ROW, "h": 8, "A": [1, 0], "b": 2})
    for read in (lambda: load([paths[0], other]), lambda: read_instances(other, form)):
        with pytest.raises(InputError, match=r"other\.mat: .*(same names|keys or shapes differ)"):
            read()


@pytest.mark.parametrize("write", [scipy.io.savemat, write_hdf5])
def test_structures(tmp_path, write):
    problem = QUADPROG | {"Aineq": scipy.sparse.csc_matrix(ROWS), "bineq": LIMITS, "Aeq": np.zeros((0, 0))}
    write(tmp_path / "a.mat", {"run": {"qp": problem}, "sys": {"A": ROWS}})
    for reference in ("a.mat:sys.A", "a.mat"):
        assert qp_form({"P": H, "A": reference, "u": 1}, folder=tmp_path).rows.A.tolist() == ROWS.tolist()
    for member, message in (("sys", "is a structure; name one of its fields"), ("sys.Ad", r"holds .*sys\.A$")):
        with pytest.raises(InputError, match=message):
            qp_form({"P": f"a.mat:{member}"}, folder=tmp_path)
    write(tmp_path / "a.mat", {"run": {"qp": problem}})
    assert optimum_and_notes(tmp_path / "a.mat") == (pytest.approx(CORNER), "")
    write(tmp_path / "a.mat", {"one": problem, "two": problem})
    with pytest.raises(InputError, match="one, two: each holds a problem"):
        load([tmp_path / "a.mat"])


@pytest.mark.parametrize("version", ["6.1_SOL2", "7.4_GLNX86"])
def test_structures_saved_by_matlab(version):
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    if not folder.exists():
        pytest.skip("this SciPy comes without its test data")
    form = qp_form({"q": f"teststruct_{version}.mat:teststruct.doublefield"}, folder=folder)
    assert form.q.base == pytest.approx([np.sqrt(2), np.e, np.pi])
    for name, message in (("teststructarr", "array of structures"), ("testobject", "only MATLAB can open")):
        with pytest.raises(InputError, match=message):
            qp_form({"q": f"{name}_{version}.mat:{name}.one"}, folder=folder)


def test_a_structure_that_holds_itself_is_passed_over(tmp_path):
    write_hdf5(tmp_path / "a.mat", OSQP)
    with h5py.File(tmp_path / "a.mat", "a") as file:
        loop = file.create_group("loop")
        for k in range(20):
            loop[f"f{k}"] = loop
    assert optimum_and_notes(tmp_path / "a.mat") == (pytest.approx(FREE), "not used: loop")


def test_damaged_structures_are_read_or_refused(tmp_path):
    target, random, seed = FUZZ["targets"](tmp_path)["mat"], Random(0), (DATA / "struct.mat").read_bytes()
    cases = (FUZZ["damage_bytes"](seed, random) for _ in range(300))
    assert {FUZZ["attempt"](target, case, tmp_path) for case in cases} == {"read", "refused"}
