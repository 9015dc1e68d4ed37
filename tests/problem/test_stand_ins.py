"""Families with a bound that only some files have."""

import numpy as np
import pytest

import almforge

INF = np.inf
# The optimum is −q, cut off at x[0] ≤ ub[0] and at x[1] ≥ l[0]. Without its bound, x[0] goes far beyond any file's.
FILES = [([-9, 1], INF, -0.5), ([-2, 3], 1, -INF), ([1, -1], 0.5, -1), ([-1, 2], 1e20, -INF)]


def test_one_core_serves_files_with_and_without_a_bound(tmp_path, monkeypatch):
    monkeypatch.setattr("almforge.analysis.reference.sampling._MOST", 200)
    for k, (q, top, least) in enumerate(FILES):
        np.savez(tmp_path / f"step{k}.npz", P=np.eye(2), q=q, A=[[0, 1]], l=[least], u=[INF], ub=[top, INF])
    core = almforge.design(almforge.load(sorted(tmp_path.glob("*.npz"))), method="active-set")
    core = almforge.load_design(core.save(tmp_path))
    solutions = core.solve_many()
    assert all(one.solved for one in solutions)
    assert [one.x for one in solutions] == pytest.approx(np.array([[9, -0.5], [1, -3], [-1, 1], [1, -2]]), abs=0.018)

    (tmp_path / "log.csv").write_text("q[0],q[1],ub[0],l[0]\n-9,3,inf,-inf\n")
    for instances in (tmp_path / "log.csv", {"q": [-9, 3], "ub": [INF, INF], "l": [-INF]}):
        (solution,) = core.solve_many(instances)
        assert solution.solved and solution.x == pytest.approx([9, -3], abs=0.018)
    assert core.solve_many(tmp_path / "step1.npz")[0].x == pytest.approx([1, -3], abs=0.018)
    with pytest.raises(almforge.InputError, match="not a finite number"):
        core.solve(q=[-9, 3], ub=[-INF, INF], l=[-INF])


def test_a_result_that_a_stand_in_holds_back_is_not_solved(tmp_path, monkeypatch):
    """In the files x[0] = −q[0] − q[1] stays small, though their ranges let it reach 20."""
    monkeypatch.setattr("almforge.analysis.reference.sampling._MOST", 200)
    for k, (q, top) in enumerate([([10, -10], INF), ([-10, 9], 0.5), ([0, 0], 2)]):
        np.savez(tmp_path / f"step{k}.npz", P=[[2, -1], [-1, 1]], q=q, ub=[top, INF])
    core = almforge.design(almforge.load(sorted(tmp_path.glob("*.npz"))), method="active-set")
    statuses = [core.solve(q=[-10, second], ub=[top, INF]).status for second, top in ((9, INF), (0, INF), (0, 2))]
    assert statuses == ["solved", "out_of_range", "solved"]
