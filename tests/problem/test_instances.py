"""Instances under headers as people type them, and in workbooks and arrays."""

import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io

from almforge.problem.errors import InputError
from almforge.problem.instances import read_instances
from almforge.problem.qp import qp_form

pytestmark = pytest.mark.filterwarnings("error")
STATES = np.array([[0.5, -1], [2, 0.003], [1.234, 7]])
X0 = {"x0": {"min": -9, "max": 9, "q": 1}}
FORM = qp_form({"P": [1, 1], "parameters": X0})
# The inputs are x0, and then the four entries of A.
VARYING = qp_form({"P": [1, 1], "A": [[2, 1], [1, 3]], "A_min": 0, "A_max": 9, "u": 1, "parameters": X0})


def from_text(tmp_path, text, form=FORM):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return read_instances(tmp_path / "a.csv", form).tolist()


@pytest.mark.parametrize(
    "header",
    [
        *("x0_1,x0_2", "x0_0,x0_1", "x0(1),x0(2)", "x0(0),x0(1)", "x0[1],x0[2]", "X0 1,X0 2", "x0.1,x0.2"),
        *("x0_1_,x0_2_", "x01,x02", "x0_{1},x0_{2}", "x0[0] (m),x0[1] (m/s)", "x0(1) [m],x0(2) [1/s]"),
        *("x0_1 (kg/(m s)),x0_2 [-]", "x0[0] / m,x0[1] in rad", "x0（1）,x0（2） （m）"),
    ],
)
def test_headers_as_people_type_them(tmp_path, header):
    first, second = header.split(",")
    assert from_text(tmp_path, f"{header}\n3,4") == [[3, 4]]
    assert from_text(tmp_path, f"t (s);{second};{first};u_1;x0_1_true\n0;4;3;9;9") == [[3, 4]]


def test_a_line_of_units(tmp_path):
    with pytest.warns(UserWarning, match="line 2 was taken for units"):
        assert from_text(tmp_path, "t,x0_1,x0_2\ns,[m],1/s\n0,3,4") == [[3, 4]]
    for line in ("nan,nan", "m,4", "-,-", "#N/A,#N/A", "(1.5),(2)"):
        with pytest.raises(InputError, match=r"line 2, column 1 .* is not a number"):
            from_text(tmp_path, f"x0_1,x0_2\n{line}\n3,4")


def test_a_separator_inside_a_heading(tmp_path):
    assert from_text(tmp_path, "x0[0] (m) x0[1] (m) cost\n3 4 5") == [[3, 4]]
    assert from_text(tmp_path, "x0(1),x0(2),A(1,2),A(1,1)\n3,4,5,6", VARYING) == [[3, 4, 6, 5, 1, 3]]


def test_a_header_that_counts_from_one_does_so_in_every_column(tmp_path):
    assert from_text(tmp_path, "x0[1],x0[2],A[1][1]\n3,4,5", VARYING) == [[3, 4, 5, 1, 1, 3]]
    assert from_text(tmp_path, "x0[0],x0[1],A[1][1]\n3,4,5", VARYING) == [[3, 4, 2, 1, 1, 5]]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x0[0],x0[1],x0[2]", r"x0\[2\]: is not a run-time input; x0 has 2 entries, and the header counts from 0$"),
        ("x0_1,x0_2,x0_3", "x0_3: is not a run-time input; x0 has 2 entries"),
        ("x0[0],x0[1],A(1,1)", r"A\(1,1\): may count from 0 or from 1"),
        ("x0_1,x0_2,A[1][1]", "may count from 0 or from 1"),
        ("x0_1,x0_2,x0(2)", "two columns"),
        ("x0_1,x0_2,x_ref(1) (m)", r"x_ref\(1\) \(m\): is not a run-time input"),
        ("x0_1,x0_2,A_1_2_new", "A_1_2_new: is not a run-time input; expected"),
        ("x0_2,speed,t", r"x0\[0\]: .*no column; read x0_2 as x0\[1\]"),
    ],
)
def test_a_header_in_doubt_is_refused(tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, f"{header}\n1,2,3", VARYING)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook(tmp_path):
    rows = [["Run 4"], [], [None, "x0(2) (m)", "x0(1)"], ["a", "−1", "0,5"], [], ["b", 0.003, 2, None, "remark"]]
    path = workbook(tmp_path / "a.xlsx", notes=[["x0(1)", "the position"]], data=rows)
    assert read_instances(path, FORM).tolist() == STATES[:2].tolist()
    path = workbook(path, one=rows, two=[["x0[0]", "x0[1]"], [1.234, 7]])
    assert read_instances(f"{path}:two", FORM).tolist() == [[1.234, 7]]
    with pytest.raises(InputError, match=r"one, two: .*name one, as in a\.xlsx:one"):
        read_instances(path, FORM)


@pytest.mark.parametrize("cell", ["=1+1", "#DIV/0!", True, None, "1,234"])
def test_a_cell_without_a_number_is_named(tmp_path, cell):
    path = workbook(tmp_path / "a.xlsx", data=[["x0_1", "x0_2"], [1, 2], [cell, 2]])
    with pytest.raises(InputError, match=r"line 3, column 1 \(x0_1\)"):
        read_instances(path, FORM)


def test_a_sheet_that_understates_its_size_is_read_whole(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["x0_1", "x0_2"], *STATES.tolist()])
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as changed:
        assert b"A1:B4" in whole.read("xl/worksheets/sheet2.xml")
        for name in whole.namelist():
            changed.writestr(name, whole.read(name).replace(b"A1:B4", b"A1:B2"))
    assert read_instances(tmp_path / "b.xlsx", FORM).tolist() == STATES.tolist()


@pytest.mark.parametrize("suffix", ["xlsx", "npy", "mat", "npz"])
def test_a_file_that_is_not_what_its_name_says(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_text("x0[0],x0[1]\n1,2")
    with pytest.raises(InputError, match=rf"a\.{suffix}: .*is not a"):
        read_instances(tmp_path / f"a.{suffix}", FORM)


def test_an_array_without_names(tmp_path):
    def read(array):
        np.save(tmp_path / "a.npy", array)
        return read_instances(tmp_path / "a.npy", FORM).tolist()

    assert read(STATES) == read(STATES.T) == STATES.tolist() and read(STATES[0]) == STATES[:1].tolist()
    with pytest.warns(UserWarning, match="an instance in each row"):
        assert read(STATES[:2]) == STATES[:2].tolist()
    refused = {"3 × 3": np.eye(3), "pickled": np.array([{}]), "not a finite": [1, np.nan], "no inst": np.zeros((0, 2))}
    for message, array in refused.items():
        with pytest.raises(InputError, match=message):
            read(array)


@pytest.mark.parametrize(
    ("arrays", "member"),
    [
        ({"x0": STATES}, ""),
        ({"X0": STATES.T}, ""),
        ({"run": {"x0": STATES}}, ""),
        ({"x0_1": STATES[:, 0], "x0_2": STATES[:, 1:]}, ""),
        ({"X": STATES, "Y": -STATES}, ":X"),
        ({"one": {"x0": -STATES}, "two": {"x0": STATES}}, ":two"),
    ],
)
def test_arrays_in_a_mat_file(tmp_path, arrays, member):
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    assert read_instances(f"{tmp_path / 'a.mat'}{member}", FORM).tolist() == STATES.tolist()


def test_matrices_along_the_last_axis_and_what_is_not_used(tmp_path):
    matrices = np.arange(12).reshape(3, 2, 2) / 2
    scipy.io.savemat(tmp_path / "a.mat", {"x0": [3, 4], "A": np.moveaxis(matrices, 0, -1), "a": 1, "time": [1, 2, 3]})
    with pytest.warns(UserWarning, match="not used: a, time$"):
        assert read_instances(tmp_path / "a.mat", VARYING).tolist() == [[3, 4, *one.ravel()] for one in matrices]
    refused = {
        "x_ref: is not a run-time input": {"x0": STATES, "x_ref": STATES},
        "second array for x0": {"one": {"x0": STATES}, "two": {"x0": STATES}},
        "expected arrays named x0, found X, Y": {"X": STATES, "Y": STATES},
        "unlike the inputs before": {"x0_1": [1, 2], "x0_2": [1, 2, 3]},
    }
    for message, arrays in refused.items():
        scipy.io.savemat(tmp_path / "a.mat", arrays)
        with pytest.raises(InputError, match=message):
            read_instances(tmp_path / "a.mat", FORM)
