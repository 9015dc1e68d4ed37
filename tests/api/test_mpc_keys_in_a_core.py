"""One core that uses the keys of [mpc] together, from its saved design to its loop, its Verilog and its header."""

import csv
import subprocess

import numpy as np
import pytest
from mpc_oracle import returned, sampled

import almforge
from almforge._closed_loop import loop_csv
from almforge._report.plots import closed_loop_picture
from almforge.analysis.reference import sampling
from almforge.problem.feedback import Feedback
from almforge.problem.instances import instance_from_keywords

AWKWARD = '_$\\frac$ */ "a,b" <i>'
KEYS = {
    "A": [[0, 1], [-1, -1.5]],
    "B": [[0], [1]],
    "Bd": [[0], [0.5]],
    "C": [[1, 0]],
    "continuous": True,
    "sample_time": 0.4,
    "horizon": 4,
    "moves": [1, 3],
    "delay": 2,
    "preview": ["y_ref", "d"],
    "Q_y": 4,
    "R_rate": 0.5,
    "u_min": -1,
    "ranges": {"u_max": {"min": 0.3, "max": 1}},
    "rows": [
        {"x": [0, 1], "terminal": True, "max": 0.1, "soft_quadratic": 5},
        {"x": [0, 1], "u": [1], "max": 1, "soft": 2},
    ],
    "predictions": ["y"],
    "y_ref_min": -1,
    "y_ref_max": 1,
    "d_min": -0.5,
    "d_max": 0.5,
    "x0_min": -2,
    "x0_max": 2,
    "x_names": ["position", AWKWARD],
    "x_units": ["m", "µm/s"],
    "u_names": ["force"],
    "u_units": ["N"],
}
STEPS = 9
REFERENCE, PUSH = np.repeat([-0.3, 0.9], [5, 2]), 0.5 * np.sin(np.arange(20))
START = {"x0": [0.2, -0.1], "u_past": [[0.4], [-0.6]], "u_max": 0.7}


@pytest.fixture(scope="module")
def core(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_MOST", 150)
        made = almforge.design(almforge.MPC(**KEYS), method="active-set")
    return almforge.load_design(made.save(tmp_path_factory.mktemp("keys") / "design.json"))


@pytest.fixture(scope="module")
def loop(core):
    return core.simulate(START, y_ref=REFERENCE, d=PUSH, steps=STEPS)


def test_the_loop_follows_the_delay_the_disturbance_and_the_previews(loop):
    A, B, Bd = sampled(KEYS)
    sent, reference = np.vstack([START["u_past"], loop.moves]), np.pad(REFERENCE, (0, 20), "edge")
    np.testing.assert_allclose(loop.states[1:], loop.states[:-1] @ A.T + sent[:STEPS] @ B.T + PUSH[:STEPS, None] @ Bd.T)
    for k, solution in enumerate(loop.solutions):
        seen = {"x0": loop.states[k], "u_past": sent[k : k + 2], "d": PUSH[k : k + 6, None], "u_max": 0.7}
        assert solution.solved and solution["y"].shape == (4, 1)
        assert solution.x == pytest.approx(returned(KEYS, seen | {"y_ref": reference[k : k + 4, None]}), abs=2e-3)
    assert 0.699 < loop.moves.max() <= 0.7 + 1e-6


def test_a_preview_slides_from_one_instance_to_the_next():
    form = almforge.MPC(**KEYS)._form
    theta = instance_from_keywords(form, START | {"y_ref": [1, 2, 3, 4], "d": 0})
    after = dict(zip(form.inputs.names, Feedback(form).step(theta[None], np.array([[0.25, 9]]))[0], strict=True))
    assert [after[f"y_ref[{k}][0]"] for k in range(4)] == [2, 3, 4, 4]
    assert [after["u_past[0][0]"], after["u_past[1][0]"]] == [-0.6, 0.25]


@pytest.mark.parametrize(("signal", "cause"), [(np.ones((5, 2)), "expected a row of 1"), ([0, np.inf], "not a finite")])
def test_a_bad_signal_is_named(core, signal, cause):
    with pytest.raises(almforge.InputError, match=f"d: .*{cause}"):
        core.simulate(START, d=signal)


def test_the_verilog_agrees(core):
    assert core.verify(solves=4)


def test_names_and_units_stay_text_in_the_table_and_the_plot(loop):
    header = next(csv.reader(loop_csv(loop).splitlines()))
    assert header[4:8] == ["x[position] (m)", f"x[{AWKWARD}] (µm/s)", "u[force] (N)", "optimal_x[position] (m)"]
    picture = closed_loop_picture(loop)
    assert "force (N)" in picture and "a,b" in picture and "<i>" not in picture


def test_names_and_units_stay_text_in_the_header(core, tmp_path, monkeypatch):
    for slow in ("core_verilog", "to_verilog"):
        monkeypatch.setattr(f"almforge.hw.ip.folder.{slow}", lambda *_: "")
    core.generate(tmp_path)
    calls = "mpc_input_label(MPC_IN_x0_1), mpc_input_unit(1), MPC_IN_u_past_1_force - MPC_IN_u_past_0_0"
    main = f'int main(void) {{ printf("%s|%s|%d|%s", {calls}, mpc_output_unit(MPC_OUT_u_force)); return 0; }}\n'
    (tmp_path / "main.c").write_text('#include <stdio.h>\n#include "mpc.h"\n' + main)
    subprocess.run(["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "main.c"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"], encoding="utf-8") == f"x0[{AWKWARD}]|µm/s|1|N"


def test_the_other_keys_give_the_optimum_in_the_model_and_in_the_verilog():
    keys = {"A": [[1, 0.2], [0, 0.9]], "B": [[0.02], [0.2]], "C": [[1, 0], [0, 1]], "D": [[0], [0.5]], "horizon": 3}
    keys |= {"Q": 1, "Q_y": 1, "R": 0.3, "u_min": -1, "u_max": 1, "x0_min": -1, "x0_max": 1, "predictions": ["x"]}
    keys |= {"preview": ["x_ref", "u_ref"], "x_ref_min": -1, "x_ref_max": 1, "u_ref_min": -1, "u_ref_max": 1}
    keys |= {"soft": {"x_min": [2, 1], "y": 3}, "soft_quadratic": {"x_min": 10}}
    ends = {"du_max": (0.1, 0.5), "x_min": (-1, 0), "y_max": (0, 1)}
    keys["ranges"] = {name: {"min": low, "max": high} for name, (low, high) in ends.items()}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_MOST", 150)
        core = almforge.design(almforge.MPC(**keys), method="active-set", multipliers=8)
    given = {"x0": [-0.3, 0.5], "u_prev": [-0.5], "du_max": [0.2], "x_min": [-0.1, -0.5], "y_max": [0.5, 0.2]}
    given |= {"x_ref": np.linspace([0, 0], [1, 0.5], 3), "u_ref": np.array([[0.5], [0], [-0.5]])}
    solution = core.solve(given)
    assert solution.solved and solution.x == pytest.approx(returned(keys, given), abs=2e-3)
    assert core.verify(solves=4)
