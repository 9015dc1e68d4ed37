"""Data files, families, QPS, and TOML and CSV as people save them."""

import csv
import json
import pickle
import runpy
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path
from random import Random

import cvxpy as cp
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from problem_oracle import minimise, solve_form

from almforge.problem import limits
from almforge.problem.errors import InputError
from almforge.problem.instances import instance_from_file, instance_from_keywords, read_instances
from almforge.problem.load import load
from almforge.problem.qp import qp_form
from almforge.problem.storage import form_from_json, form_to_json

ROOT = Path(__file__).parent.parent.parent
FUZZ = runpy.run_path(str(ROOT / "benchmarks" / "fuzz.py"))
ARRAYS, QPS = FUZZ["ARRAYS"], FUZZ["QPS"].decode()
INF = np.inf


def written(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def content(form):
    return form_to_json(form) | {"name": "", "source": ""}


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, G=None, **ARRAYS),
    "b.mat": lambda path, arrays: scipy.io.savemat(path, arrays | {"note": "x", "log": {"k": 1}, "lb": []}),
    "c.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True, oned_as="column"),
    "d.mat": FUZZ["write_mat73"],
}


@pytest.mark.filterwarnings("ignore:.*not used. note, log$")
@pytest.mark.parametrize("name", WRITERS)
def test_data_files(tmp_path, name):
    WRITERS[name](tmp_path / name, ARRAYS | {"P": scipy.sparse.csc_matrix(np.triu(ARRAYS["P"]))})
    form = load([tmp_path / name])
    assert solve_form(form)[0] == pytest.approx([0.25, 0.75]) and form.inputs.names == ()
    named = qp_form({"P": f"{name}:P", "A": name, "u": 1}, folder=tmp_path)
    assert named.P.tolist() == [[4, 1], [1, 2]] and named.rows.A.tolist() == [[1, 1]]


def test_a_file_saved_by_matlab_as_hdf5():
    path = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data" / "testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("this SciPy comes without its test data")
    assert qp_form({"q": f"{path}:testdouble"}).q.base == pytest.approx(np.arange(9) * np.pi / 4)


def test_hdf5_links_are_not_followed(tmp_path):
    FUZZ["write_mat73"](tmp_path / "other.mat", ARRAYS)
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file["P"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "P")
    with pytest.raises(InputError, match="P: is not a real numeric array"):
        load([tmp_path / "a.mat"])


def test_a_pickled_matrix_is_refused_and_not_taken_for_absent(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", **ARRAYS | {"P": scipy.sparse.csc_matrix(ARRAYS["P"])})
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(InputError, match="P: is a pickled object"):
        load([tmp_path / "a.npz"])


@pytest.mark.parametrize("kind", ["<M8", "<m8", "<c8", "|S8", "|V8", "<U2", [("when", "<M8")]])
def test_an_array_of_any_other_type_is_refused_by_name(tmp_path, kind):
    with (tmp_path / "P.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": kind, "fortran_order": False, "shape": (2, 2)})
        file.write(np.full(4, np.pi).tobytes())
    with pytest.raises(InputError, match="expected real numbers"):
        qp_form({"P": "P.npy"}, folder=tmp_path)


def test_keys_of_another_convention_are_not_passed_over(tmp_path):
    np.savez(tmp_path / "a.npz", Aeq=[[1, 0]], beq=[0], **ARRAYS)
    with pytest.raises(InputError, match="Aeq, beq: cannot be given together with A, l, u"):
        load([tmp_path / "a.npz"])


def test_sizes_are_refused_from_the_headers(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "shape.npz", "w") as archive, archive.open("P.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    scipy.io.savemat(tmp_path / "sparse.mat", {"P": scipy.sparse.csc_matrix((10**5, 10**5))})
    np.savez_compressed(tmp_path / "packed.npz", P=np.zeros((500, 500)))
    packed = zlib.compress(bytes(2 * 10**6))
    written(
        tmp_path / "packed.mat",
        (tmp_path / "sparse.mat").read_bytes()[:128] + struct.pack("<II", 15, len(packed)) + packed,
    )
    written(tmp_path / "long.toml", b"#" * (limits.TOML_BYTES + 1))
    written(tmp_path / "wide.toml", f"[problem]\nq = {[1] * 5000}")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10**6)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="past the limit"):
            load([path])


def test_a_family_turns_what_differs_into_inputs(tmp_path):
    def arrays(t):
        changed = {"P": [[4, t], [0, 2]], "q": [1, -t], "A": [[1, 1 + t], [1, 0], [0, 1]]}
        return ARRAYS | changed | {"l": [1 + t, 0, 0], "u": [1 + t, 0.7, 1e20]}

    paths = [tmp_path / f"log_{k}.npz" for k in range(4)]
    for path, t in zip(paths, (0.5, 0.1, 0.3, 0.2), strict=True):
        np.savez(path, **arrays(t))
    form = load(paths[:3])
    assert (form.name, form.inputs.names) == ("log", ("q[1]", "l[0]", "P[0][1]", "A[0][1]"))
    assert form.inputs.examples[1] == pytest.approx([-0.1, 1.1, 0.1, 1.1])
    assert (form.inputs.low < form.inputs.examples).all() and (form.inputs.examples < form.inputs.high).all()
    assert form.rows.lower.gain.tolist() == form.rows.upper.gain.tolist()
    for path in paths:
        assert solve_form(form, instance_from_file(form, path))[0] == pytest.approx(solve_form(load([path]))[0])
    for change, message in (
        ({"q": [2, 0]}, r"q\[0\]: is no run-time input"),
        ({"u": [5, 0.7, INF]}, r"u\[0\]: differs from l"),
    ):
        np.savez(paths[3], **arrays(0.2) | change)
        with pytest.raises(InputError, match=message):
            instance_from_file(form, paths[3])
    np.savez(paths[3], P=np.eye(3))
    with pytest.raises(InputError, match=r"log_3\.npz: P: has 3 × 3 where .*log_0\.npz has 2 × 2"):
        load(paths)


def test_lipmwalk(testsets):
    paths = [testsets / "lipmwalk" / f"LIPMWALK{k}.npz" for k in range(30)]
    form = load(paths)
    assert form.rows.A.shape == (15, 16)
    assert (form.inputs.low <= form.inputs.examples).all() and (form.inputs.examples <= form.inputs.high).all()
    for k in (0, 4, 10, 29):
        data, x = np.load(paths[k]), cp.Variable(16)
        minimise(cp.quad_form(x, data["P"]) / 2 + data["q"] @ x, [data["G"][2:] @ x <= data["h"][2:]])
        assert solve_form(form, form.inputs.examples[k])[0] == pytest.approx(x.value, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*not used. n, m$")
def test_maros_meszaros_keeps_its_published_optima(testsets):
    folder = testsets / "maros_meszaros"
    optima = dict(csv.reader((folder / "optima.csv").read_text().splitlines()))
    paths = [*folder.glob("*.mat"), *folder.glob("*.QPS")]
    assert len(paths) == 21
    for path in paths:
        assert solve_form(load([path]))[1] == pytest.approx(float(optima[path.stem]), rel=1e-6, abs=1e-5), path


def test_qps_means_what_the_format_says(tmp_path):
    form = load([written(tmp_path / "a.qps", QPS.replace("FX BND       Z         0.5", "FR BND       Z"))])
    assert (form.outputs.names, form.rows.names, form.constant) == (("X", "Y", "Z"), ("R1", "R2", "R3"), 4)
    assert form.P.tolist() == [[8, 2, 0], [2, 10, 0], [0, 0, 0]] and form.q.base.tolist() == [1.5, -2, 0]
    assert form.rows.A.tolist() == [[2, 1, 0], [1, 0, 1], [0, 4, 1]]
    assert (form.rows.lower.base.tolist(), form.rows.upper.base.tolist()) == ([2, 0, -INF], [INF, 1, 9])
    assert (form.x_min.base.tolist(), form.x_max.base.tolist()) == ([0, -INF, -INF], [20, INF, INF])


@pytest.mark.parametrize(
    ("sense", "width", "ends"),
    [("G", -3, [2, 5]), ("L", -3, [-1, 2]), ("L", 3, [-1, 2]), ("E", 3, [2, 5]), ("E", -3, [-1, 2])],
)
def test_qps_ranges(tmp_path, sense, width, ends):
    text = f"NAME\nOBJSENSE MAX\nROWS\n N c\n N spare\n {sense} r\nCOLUMNS\n x r 1 c 3\n y r 1 spare 7\nRHS\n r 2\n"
    form = load([written(tmp_path / "a.mps", text + f"RANGES\n r {width}\nBOUNDS\n UP x -1\n PL y\nENDATA")])
    assert [*form.rows.lower.base, *form.rows.upper.base] == ends
    assert (form.q.base.tolist(), form.x_min.base.tolist()) == ([-3, 0], [-INF, 0])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\n".join(" ".join(line.split()) for line in text.split("\n")),
        lambda text: "* remark\r\n" + text.replace("\n", "  \r\n\r\n").replace("1.5 ", "15D-1"),
        lambda text: text.replace("QUADOBJ", "QMATRIX\n    Y X 2"),
        lambda text: text.replace("QUADOBJ", "ENDATA\nNAME SMALL\nQSECTION COST"),
        lambda text: text.replace("BND", "   ").replace("    RHS ", "        "),
        lambda text: text.replace("COST", "C ST"),
    ],
)
def test_qps_in_other_spellings(tmp_path, change):
    assert content(load([written(tmp_path / "b.QPS", change(QPS))])) == content(
        load([written(tmp_path / "a.qps", QPS)])
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("    Y         COST", "    M  'MARKER'  'INTORG'\n    Y         COST", "line 13: 'Y' is an integer variable"),
        (" MI BND", " BV BND", "'Y' is an integer"),
        ("ENDATA", "", "without ENDATA"),
        ("QUADOBJ", "QMATRIX", "is not symmetric"),
        ("QUADOBJ", "QUADOBJ\n    Y X 2", "QUADOBJ lists one triangle"),
        ("QUADOBJ", "QCMATRIX R1", "quadratic rows are not supported"),
        ("BOUNDS", "BOUND", "did you mean BOUNDS"),
        ("R3        4", "R9        4", "line 13: the row 'R9' is not in ROWS"),
        ("    MIN", "    MAX", "not positive semidefinite"),
    ],
)
def test_qps_refusals(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load([written(tmp_path / "a.qps", QPS.replace(old, new))])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_toml_in_any_encoding(tmp_path, examples, encoding):
    text = (examples / "ball_on_plate.toml").read_text().replace("\n", "\r\n") + "# 5 µs"
    path = written(tmp_path / "плита 1.toml", text.encode(encoding))
    assert content(load([path])) == content(load([examples / "ball_on_plate.toml"]))


def test_a_name_in_an_unknown_code_page_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load([written(tmp_path / "a.toml", 'name = "плита"\n[problem]\nP = 1'.encode("cp1251"))])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[mpc]\nR = .5", r"line 2.*a point needs a digit"),
        ("[MPC]", "did you mean mpc"),
        ("[mpc]\ntolerance = 0.1", "tolerance: belongs at the top"),
        ("horizon = 3\n[mpc]", r"horizon: belongs below \[mpc\]"),
        ("tolerance = 0.1\naccuracy = 1\n[problem]\nP = 1", "cannot be given together"),
        ('[problem]\nP = "none.csv"', r"P: .*none\.csv: cannot be read"),
        ("[problem]\nP = [1, true]", "P: expected numbers"),
        ("[problem]\nq = 0x" + "f" * 5000, "q: expected real numbers"),
        ("name = 'a'", "needs an"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a" + ".a" * 5000 + " = 1", "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_toml_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.toml: .*{message}"):
        load([written(tmp_path / "a.toml", text)])


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n3,-4\n",
        "Gains\n\na;b\n1,5;2\n3;−4\n",
        "# A\n 1.5  2\n 3 -4",
        ",0,1\n0,1.5,2\n1,3,-4\n",
        "r,1.5,2,\ns,3,-4,\n,,\n",
    ],
)
def test_a_matrix_in_a_csv_file(tmp_path, text):
    written(tmp_path / "A.csv", text)
    assert qp_form({"P": [1, 1], "A": "A.csv", "u": 1}, folder=tmp_path).rows.A.tolist() == [[1.5, 2], [3, -4]]


@pytest.fixture(scope="module")
def form():
    parameters = {"x0": {"min": -9, "max": 9, "q": 1}}
    return qp_form({"P": [1, 1], "A": [[2, 1]], "A_min": [[1, 1]], "A_max": [[3, 1]], "u": 1, "parameters": parameters})


@pytest.mark.parametrize(
    "text",
    [
        "x0[0],x0[1]\n0.5,-1\n2,0.003\n",
        "sep=;\r\nRun 4, Monday;\r\n\r\nX0[1]; x0 [0];\r\n-1;0,5;\r\n;;\r\n3e-3;2;\r\n",
        "# x0[0] x0[1]\n 0.5  -1\n# then\n2 .003",
        'time,"x0[0]","x0[1]",note\n1,"0,5",-1,"a, b\nc"\n2,2,"0,003",\n',
        "x0[0]\tx0[1]\tA[0][0]\tA[0][1]\r0.5\t-1\t2\t1\r2\t0.003\t2\t1",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_instances_as_people_save_them(tmp_path, form, text, encoding):
    assert read_instances(written(tmp_path / "a.csv", text.encode(encoding)), form).tolist() == [
        [0.5, -1, 2],
        [2, 0.003, 2],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x0[0],x0[1]\n1,2\n\n3,nan", r"line 4, column 2 \(x0\[1\]\): 'nan' is not a number"),
        ("x0[0],x0[1]\n-inf,2", "line 2, column 1 .*must be finite"),
        ("x0[0],x0[1]\n,2", "line 2, column 1 .*empty"),
        ("x0[0],x0[1]\n1,2\n#N/A,2", "line 3, column 1"),
        ("x0[0],x0[1]\n0,5,1,5", "line 2: has 4 cells under 2 headings"),
        ('x0[0],x0[1]\n"1,234",2', "decimals or thousands"),
        ("x0[0];x0[1]\n1.234;2,5", "decimals or thousands"),
        ('x0[0],x0[1],note\n1,2,"a\n3,4,b', "line 2: .*quote"),
        ("x0[0],xo[1]\n1,2", r"did you mean x0\[1\]"),
        ("x0[0],x0[1],x_ref[0]\n1,2,3", r"x_ref\[0\]: is not a run-time input"),
        ("x0[0],x0[1],A[0][1]\n1,2,3", "it is fixed at 1"),
        ("x0[0],x0[1],X0[1]\n1,2,3", "two columns"),
        ("x0[0]\n1", r"x0\[1\]: this run-time input has no column"),
        ("1,2\n3,4", "expected a header"),
        ("x0[0],x0[1]\n", "no instances"),
    ],
)
def test_instance_refusals(tmp_path, form, text, message):
    with pytest.raises(InputError, match=message):
        read_instances(written(tmp_path / "a.csv", text), form)


def test_instances_from_keywords(form):
    assert instance_from_keywords(form, {"x0": [[1], [2]]}).tolist() == [1, 2, 2]
    assert instance_from_keywords(form, {"x0": [[1, 2], [3, 4]], "A": [3, 1]}).tolist() == [[1, 2, 3], [3, 4, 3]]
    refused = {
        "did you mean x0": {"x_0": [1, 2]},
        "needs a value": {},
        "expected 2 entries": {"x0": [1, 2, 3]},
        "not a finite number": {"x0": [1, np.nan]},
        r"A\[0\]\[1\]: is no run-time input": {"x0": [1, 2], "A": [[2, 5]]},
        "unlike the inputs before": {"x0": np.ones((3, 2)), "A": np.ones((2, 1, 2))},
    }
    for message, values in refused.items():
        with pytest.raises(InputError, match=message):
            instance_from_keywords(form, values)


def assert_same(one, other):
    if hasattr(one, "__dataclass_fields__"):
        one, other = (tuple(vars(it).values()) for it in (one, other))
    if isinstance(one, tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.toml")))
def test_each_example_survives_json_and_holds_its_instances(examples, monkeypatch, name):
    text = json.dumps(form_to_json(load([examples / f"{name}.toml"])), allow_nan=False)
    monkeypatch.chdir(examples)
    form = load([f"{name}.toml"])
    assert_same(form_from_json(json.loads(text), "design.json"), form)
    theta = read_instances(f"{name}.csv", form)
    assert (form.inputs.low <= theta).all() and (theta <= form.inputs.high).all()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data.pop("q"),
        lambda data: data["P"]["values"].__setitem__(0, -1.0),
        lambda data: data["P"]["values"].pop(),
        lambda data: data["rows"]["names"].append("extra"),
        lambda data: data["entries"][0].__setitem__(3, 99),
        lambda data: data["inputs"]["low"]["values"].__setitem__(0, "nan"),
        lambda data: data["request"].update(tolerance=-1),
    ],
)
def test_damaged_json_is_refused(form, damage):
    data = form_to_json(form)
    damage(data)
    with pytest.raises(InputError, match=r"^design\.json: problem"):
        form_from_json(data, "design.json")


def test_the_scripts_write_the_committed_data(tmp_path, examples):
    names = "vehicle", "network_utility", "fair_logistic", "lasso", "svm", "tracking", "feasible_states"
    names += "lane_keeping", "quadrotor"
    code = "import pathlib, sys\n" + "".join(
        f"import {name}; {name}.main(pathlib.Path(sys.argv[1]))\n" for name in names
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], cwd=examples / "scripts", check=True)
    made = [path.relative_to(tmp_path) for path in tmp_path.rglob("*.csv")]
    assert len(made) == 15 + len(list((examples / "data").iterdir()))
    for path in made:
        fresh, kept = (
            np.loadtxt(folder / path, delimiter=",", skiprows=2 - len(path.parts)) for folder in (tmp_path, examples)
        )
        np.testing.assert_allclose(fresh, kept, rtol=1e-4, atol=1e-8)


def test_an_infinity_in_place_of_a_fixed_zero_is_refused_without_a_warning(tmp_path):
    case = b"t[0],t[1],terms[0].b[0],P[0][2]\n0,0,0,inf\n"
    assert FUZZ["attempt"](FUZZ["targets"](tmp_path)["csv"], case, tmp_path) == "refused"


def test_damaged_files_are_read_or_refused(tmp_path):
    for name, target in FUZZ["targets"](tmp_path).items():
        random = Random(0)
        assert all(FUZZ["attempt"](target, seed, tmp_path) == "read" for seed in target.seeds), name
        cases = (target.damage(random.choice(target.seeds), random) for _ in range(100))
        assert {FUZZ["attempt"](target, case, tmp_path) for case in cases} == {"read", "refused"}, name
