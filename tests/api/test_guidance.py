"""What the product says on the way: progress, the cause of each status, claims as sentences, and a loop's bounds."""

import io
import re
import threading
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from small_problems import CART, WALLS, quick_design, stated

import almforge
from almforge._cli import progress
from almforge._closed_loop import _Plant
from almforge._report.plots import draw_signal
from almforge._report.summary import sentence
from almforge.analysis import claims

pytest_plugins = ["api_support"]


@pytest.fixture(scope="module")
def walls():
    return quick_design(stated(WALLS | {"x_names": ["gap", "speed"], "sample_time": 0.002}))


def test_each_status_names_what_is_at_fault_and_what_to_do(walls):
    assert walls.explain(x0=[0, 0]).startswith("solved")
    assert re.match(
        r"out_of_range: x0\[speed\] is outside \[-1, 1\].* Widen x0_min and x0_max", walls.explain(x0=[0, 3])
    )
    # Braking at 0.7 for 0.2 leaves a speed above 0.6.
    told = walls.explain(x0=[0, 0.9])
    assert re.match(r"multiplier_limit: .* infeasible: .*the bound on x\[speed\] at step 1.* Set `soft`", told)
    assert "gap" not in told


def test_a_feasible_instance_that_is_not_solved_is_not_called_infeasible(cart_core, run, tmp_path):
    outcome = cart_core._saved.outcome
    hasty = replace(outcome, design=replace(outcome.design, iteration_limit=1))
    solutions = cart_core.solve_many(states := cart_core._bench.thetas)
    slow = next(x0 for x0, one in zip(states, solutions, strict=True) if one.iterations > 1 and abs(one.x[0]) > 0.6999)
    path = almforge.Core(replace(cart_core._saved, outcome=hasty)).save(tmp_path)
    ran = run("solve", path, "--input", f"x0={slow[0]},{slow[1]}")
    assert ran.status == 1 and "max_iter: instance 0 is feasible, and presses hardest on the bound on u[0]" in ran.err
    assert "--tolerance" in ran.err


@pytest.mark.parametrize(
    ("claim", "bound", "words"),
    [
        (claims.SOLVED_SHARE, 0.999999, "99.99% of the feasible instances tried were solved"),
        (claims.BOUNDS, 0.25, "Output words pass their bounds by at most 0.25, whatever the status"),
        (claims.OBJECTIVE, 0.5, "A solved result's objective is within 0.5 of the optimum"),
        ("A claim of a later release", 3, "A claim of a later release: 3"),
    ],
)
def test_a_claim_is_a_sentence_that_holds_its_bound(claim, bound, words):
    assert sentence({"claim": claim, "bound": bound}) == words


@pytest.mark.parametrize(
    "keys",
    [{}, {"soft": 5}, {"soft_quadratic": 5}, {"soft": {"x_max": 5}}, {"A_min": CART["A"], "A_max": [[1, 0.3], [0, 1]]}],
)
def test_the_bounds_of_the_states_are_found_however_they_are_held(keys):
    form = stated(CART | {"x_min": [-3, -np.inf], "x_max": [4, 0.8]} | keys)._form
    lower, upper = _Plant(form).state_bounds(form.inputs.high[None])
    assert (lower.tolist(), upper.tolist()) == ([[-3, -np.inf]], [[4, 0.8]])


def test_a_plot_of_the_loop_has_its_unit_of_time_and_its_bounds(walls):
    axes = Figure().add_subplot()
    draw_signal(axes, walls.simulate(x0=[1, 0], steps=20), "states", 1)
    dashed = [line for line in axes.lines if line.get_linestyle() == "--"]
    assert sorted(line.get_ydata()[0] for line in dashed) == [-0.6, 0.6]
    assert axes.get_xlabel() == "time (ms)" and axes.get_xlim() == pytest.approx((0, 40))


class Screen(io.StringIO):
    def __init__(self, terminal, awaited):
        super().__init__()
        self.isatty, self.awaited, self.seen = lambda: terminal, awaited, threading.Event()

    def write(self, text):
        if self.awaited in text:
            self.seen.set()
        return super().write(text)


@pytest.mark.parametrize(("terminal", "awaited"), [(False, "[red]slow?[2J (still)"), (True, "[red]slow?[2J")])
def test_a_slow_stage_is_never_silent(monkeypatch, terminal, awaited):
    screen, threads = Screen(terminal, awaited), threading.active_count()
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "LONGEST_SILENCE", 0.01)
    monkeypatch.setenv("TERM", "xterm")
    with progress.ProgressDisplay() as display:
        display("first")
        display("[red]slow\x1b[2J")
        assert screen.seen.wait(60)
    # A terminal gets one line, which is drawn over and then erased.
    assert ("first\n" in screen.getvalue()) != terminal and ("\x1b[2K" in screen.getvalue()) == terminal
    assert terminal or threading.active_count() == threads


def test_a_rate_limit_that_never_binds_is_one_warning_in_the_summary(run, cart_core, tmp_path):
    form = stated(CART | {"du_min": -4, "du_max": 4, "sample_time": 0.1, "u_names": ["force"]})._form
    # Any design of the cart will do, since the warning is about the problem.
    saved = replace(cart_core._saved, form=replace(cart_core._form, plant=form.plant))
    ran = run("design", almforge.Core(saved).save(tmp_path))
    said = " ".join(ran.out.split("Warning")[1].split("Takes")[0].split())
    assert ran.status == 0 and (ran.out + ran.err).count("du_max") == 1 and "du_max" not in str(cart_core)
    assert "du_min[force] = -4 and du_max[force] = 4 can never bind" in said and "0.1 s" in said


@pytest.fixture(scope="module")
def tracker(tmp_path_factory):
    """Saved, with names, units, a reference and the last move among its inputs."""
    names = {"x_names": ["gap", "speed"], "x_units": ["m", "m/s"], "u_names": ["force"], "u_units": ["N"]}
    keys = CART | names | {"R_rate": 1, "x_ref_min": [0, 0], "x_ref_max": [0.5, 0.1]}
    return quick_design(stated(keys)).save(tmp_path_factory.mktemp("tracker"))


def test_every_input_is_shown_and_taken_by_its_own_name(run, tracker):
    takes = run("design", tracker).out.split("Takes")[1].split("Returns")[0]
    assert [line.split("[")[0].strip() for line in takes.splitlines() if "[" in line] == ["x0", "x_ref", "u_prev"]
    given = ["--input", "x0[gap]=0.1", "--input", "x0[speed]=0", "--input", "x_ref=0,0"]
    assert "u_prev[force]: this run-time input needs a value; add --input u_prev=" in run("solve", tracker, *given).err
    assert "did you mean x0[gap]?" in run("solve", tracker, "--input", "gap=0").err
    by_name = run("solve", tracker, *given, "--input", "u_prev=0").out
    assert "u[force] (N)" in by_name
    assert by_name == run("solve", tracker, "--input", "x0=0.1,0", *given[-2:], "--input", "u_prev=0").out


def test_a_loop_says_what_it_holds_and_gives_units(run, tracker):
    said = " ".join(run("simulate", tracker, "--input", "x0=0.5,0", "--steps", 3).out.split())
    assert "Start gap = 0.5 m, speed = 0 m/s Held x_ref[gap] = 0.25 m, x_ref[speed] = 0.05 m/s End" in said
    assert re.search(r"within \S+ m and \S+ m/s of the optimum", said)
