"""Other people's problems. The whole sets run in the benchmarks."""

import csv

import numpy as np
import pytest
import scipy.io
from problem_oracle import solve_form

import almforge


def test_one_core_solves_a_walking_controller(testsets):
    problem = almforge.load(sorted((testsets / "lipmwalk").glob("*.npz")))
    core = almforge.design(problem)
    expected = np.array([solve_form(problem._form, theta)[0] for theta in problem._form.inputs.examples])
    golden, rtl = core.solve_many(), core.solve_many(engine="rtl")
    assert [one.status for one in golden] == ["solved"] * 30
    assert np.abs([one.x for one in golden] - expected).max() <= 1e-3 * 2 * np.abs(expected).max()
    assert [(one.x.tolist(), one.cycles) for one in rtl] == [(one.x.tolist(), one.cycles) for one in golden]


@pytest.mark.parametrize("name", ["HS21", "HS118", "HS268", "QAFIRO", "DUALC1", "LOTSCHD", "TAME", "QISRAEL"])
def test_published_optima_are_met(testsets, name):
    folder = testsets / "maros_meszaros"
    with (folder / "optima.csv").open() as table:
        published = float(dict(csv.reader(table))[name])
    data = scipy.io.loadmat(folder / f"{name}.mat")
    for path in sorted(folder.glob(f"{name}.*")):
        core = almforge.design(almforge.load(path))
        solution = core.solve()
        objective = solution.x @ data["P"] @ solution.x / 2 + data["q"].ravel() @ solution.x + data["r"].item()
        assert solution.status == "solved"
        assert objective == pytest.approx(published, rel=1e-3, abs=1e-3)
        if path.suffix == ".QPS":
            assert core.verify(solves=4).mismatches == 0
