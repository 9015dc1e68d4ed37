"""The commands as a user runs them: what they print, what they write, and their exit status."""

import errno
import json
import os
import signal
import subprocess

import numpy as np
import pytest
from api_support import CART, CART_STATES, COMMAND, contents

from almforge._workbench import Workbench
from almforge.analysis.options import NoDesign
from almforge.sim.cosim import Cosim

pytest_plugins = ["api_support"]


def test_design_prints_the_promised_keys_and_saves(run, cart, tmp_path):
    ran = run("design", cart, "--json", "-o", tmp_path / "new folder")
    core = ran.json["core"]
    assert ran.status == 0 and not {"cosim", "board"} & ran.json.keys()
    assert core["worst_case_cycles"] >= core["sampled"]["slowest_cycles"] > core["cycles_per_iteration"] > 0
    assert core["multipliers"] > 0 and all(form.keys() == {"bits", "fraction"} for form in core["formats"].values())
    assert {item["basis"] for item in ran.json["guarantees"]} == {"proved", "sampled"}
    assert core["worst_case_cycles"] in [item["bound"] for item in ran.json["guarantees"]]
    assert run("design", tmp_path / "new folder" / "design.json", "--json").json == ran.json


def test_the_summary_is_in_plain_words_and_calls_its_clock_assumed(run, cart, cart_core):
    text, cycles = " ".join(run("design", cart).out.split()), cart_core._design.worst_case_cycles
    assert text.startswith("cart: MPC of 2 states and 1 move, sampled every 200 ms")
    assert f"At most {cycles / 90:.3g} µs ({cycles:,} cycles), at an assumed 90 MHz" in text and "routed" not in text
    assert "u[0] ±0.0014" in text and "fits the sample time of 200 ms" in text
    assert "Proved No signal overflows" in text and f"ends within {cycles:,} cycles. Assumes no stalls" in text
    assert "Every feasible instance tried was solved" in text.partition(" Sampled ")[2]
    assert "bits/fraction" not in text and "bits/fraction" in run("design", cart, "--verbose").out


def test_solve_takes_one_instance(run, cart, cart_core):
    ran = run("solve", cart, "--input", "x0=-0.5,0.25", "--json")
    assert [one["x"] for one in ran.json["solutions"]] == [cart_core.solve(x0=[-0.5, 0.25]).x.tolist()]


def test_both_engines_solve_alike(run, cart, cart_core):
    golden, rtl = (
        run("solve", cart, "--instances", cart.with_suffix(".csv"), "--json", "--engine", engine)
        for engine in ("golden", "rtl")
    )
    assert golden.status == rtl.status == 0 and golden.json == rtl.json
    assert [one["x"] for one in golden.json["solutions"]] == [cart_core.solve(x0=x).x.tolist() for x in CART_STATES]


def test_an_unsolved_instance_is_status_1_with_every_solution(run, cart, tmp_path):
    (tmp_path / "far.csv").write_text("x0[0],x0[1]\n0,0\n7,0\n")
    ran = run("solve", cart, "--instances", tmp_path / "far.csv", "--json")
    assert ran.status == 1 and "1 out_of_range" in ran.err
    assert [one["status"] for one in ran.json["solutions"]] == ["solved", "out_of_range"]


def test_solves_are_cold_unless_the_flag_is_given(run, warm_core, tmp_path, monkeypatch):
    monkeypatch.setattr("almforge._store.cache.cached_outcome", lambda *_, **__: warm_core._saved.outcome)
    (tmp_path / "warm.toml").write_text("warm = true" + CART)
    states = warm_core.simulate(x0=[1, 0.5], steps=20).states.clip(-1, 1)
    np.savetxt(tmp_path / "path.csv", states, delimiter=",", header="x0[0],x0[1]", comments="")
    words = ("solve", tmp_path / "warm.toml", "--instances", tmp_path / "path.csv", "--json")
    cold, warm = (
        [(one["cycles"], *one["x"]) for one in run(*words, *flag).json["solutions"]] for flag in ([], ["--warm"])
    )
    assert cold == [(one.cycles, *one.x) for one in map(warm_core.solve, ({"x0": x0} for x0 in states))]
    assert warm == [(one.cycles, *one.x) for one in warm_core.solve_many(states, warm=True)] != cold


def test_each_data_file_is_an_instance(run, tmp_path):
    pulls = [[-0.5, 0.25], [-3.0, 0.5], [0.75, -0.25]]
    files = [tmp_path / f"pull{k}.npz" for k in range(3)]
    for file, q in zip(files, pulls, strict=True):
        np.savez(file, P=np.eye(2), q=q, lb=-np.ones(2), ub=np.ones(2))
    solutions = run("solve", *files, "--json").json["solutions"]
    assert np.array([one["x"] for one in solutions]) == pytest.approx(np.clip(-np.array(pulls), -1, 1), abs=2e-3)
    run("design", *files, "-o", tmp_path)
    assert run("solve", tmp_path / "design.json", files[2], "--json").json["solutions"] == solutions[2:]


def test_flags_override_the_file(run, searches, tmp_path):
    (tmp_path / "cart.toml").write_text("accuracy = 0.5\nmode = 'certified'" + CART)
    run("design", tmp_path / "cart.toml")
    flags = "--tolerance 0.01 --mode fast --multipliers 3 --word-bits 20 --coordinates box --warm --board icebreaker"
    run("design", tmp_path / "cart.toml", *flags.split())
    from_file, flagged = (list(vars(options).values()) for options in searches)
    assert from_file[:3] == [None, 0.5, "certified"]
    assert flagged[:6] == [0.01, None, "fast", True, "box", 3]
    assert (searches[1].word_bits, searches[1].device.name) == (20, "icebreaker")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("design --tolerance nan", "tolerance"),
        ("design --tolerance 0", "tolerance"),
        ("design --tolerance tight", "--tolerance"),
        ("design --tolerance 0.1 --accuracy 1", "together"),
        ("design --multipliers 0", "multipliers"),
        ("design --word-bits 500", "word_bits"),
        ("design --board ulx3s", "ulx3s-85f"),
        ("design --mode sure", "--mode"),
        ("design --unknown", "--unknown"),
        ("design -o cart.csv/out", "not a folder"),
        ("design design.json", "stands alone"),
        ("design --deadline soon", "deadline: expected a time"),
        ("design --deadline 0ms", "deadline"),
        ("design --clock 1e8", "clock: is in MHz"),
        ("report", "--output"),
        ("solve", "--instances"),
        ("solve --input x0=1,2,3", "x0"),
        ("solve --input x0=1,0 --instances cart.csv", "together"),
        ("solve --instances missing.csv", "missing.csv"),
        ("solve --instances cart.csv --engine rtl --port none", "together"),
        ("generate", "--output"),
        ("verify --waves cart.csv", ".vcd"),
        ("verify --solves -1", "--solves"),
        ("build -o out", "needs a board"),
        ("build -o out --board icebreaker --clock 9000", "MHz"),
        ("build -o out --board arty-a7-35t --program", "Vivado"),
        ("simulate --steps 0", "steps"),
        ("simulate --input x0=a", "NAME=NUMBER"),
        ("simulate --input x1=0,0", "x0"),
        ("explore --sweep multiplier=1", "did you mean multipliers"),
        ("explore --sweep seed=1", "--board"),
        ("explore --sweep tolerance=0.1,inf", "tolerance"),
        ("explore --jobs 0", "--jobs"),
    ],
)
def test_bad_input_is_one_message_before_any_search(run, cart, searches, monkeypatch, words, message):
    monkeypatch.chdir(cart.parent)
    before = contents(cart.parent)
    command, *flags = words.split()
    ran = run(command, "cart.toml", *flags)
    assert (ran.status, ran.out, searches) == (2, "", [])
    assert len(ran.err.splitlines()) == 1 and message in ran.err
    assert contents(cart.parent) == before


@pytest.mark.parametrize(("error", "status"), [(NoDesign("too tight"), 1), (KeyboardInterrupt(), 130)])
def test_a_search_that_stops_still_gives_one_json_object(run, cart, monkeypatch, error, status):
    def noisy_failure(*_):
        print("from Python")
        os.write(1, b"from a C library\n")
        raise error

    monkeypatch.setattr("almforge._store.cache.choose_design", noisy_failure)
    ran = run("solve", cart, "--instances", cart.with_suffix(".csv"), "--json", "--no-cache")
    assert ran.status == status and ran.json["error"] in ran.err
    assert status != 1 or ran.json["solutions"] == []


def test_an_infeasible_problem_is_status_1(run, tmp_path):
    (tmp_path / "no.toml").write_text("[problem]\nP = [[1]]\nA = [[1], [1]]\nl = [1, -inf]\nu = [inf, 0]\n")
    ran = run("solve", tmp_path / "no.toml", "--json")
    assert ran.status == 1 and "row 0" in ran.json["error"]


@pytest.mark.parametrize(("error", "status"), [(OSError(errno.ENOSPC, "No space left"), 1), (KeyboardInterrupt(), 130)])
def test_a_failed_write_leaves_the_earlier_outputs_whole(run, cart, tmp_path, monkeypatch, error, status):
    (tmp_path / "mine.txt").write_text("the user's own")
    assert run("generate", cart, "-o", tmp_path).status == 0
    before, written = contents(tmp_path), []
    assert {"cart.v", "cart.h", "cart.core", "design.json", "mine.txt"} <= before.keys()

    def third_fails(descriptor):
        written.append(descriptor)
        if len(written) == 3:
            raise error

    monkeypatch.setattr(os, "fsync", third_fails)
    monkeypatch.setattr(Workbench, "ip_files", lambda core: dict.fromkeys(before.keys() - {"mine.txt"}, "new"))
    assert run("generate", cart, "-o", tmp_path).status == status
    assert contents(tmp_path) == before


def test_verify_runs_a_hundred_solves_and_saves_waves(run, cart, tmp_path):
    ran = run("verify", cart, "--json", "--waves", tmp_path / "waves" / "cart.vcd")
    assert ran.status == 0 and ran.json["cosim"]["solves"] >= 100 and ran.json["cosim"]["mismatches"] == 0
    assert "out_valid" in (tmp_path / "waves" / "cart.vcd").read_text()


def test_a_mismatch_is_status_1(run, cart, monkeypatch):
    monkeypatch.setattr("almforge.sim.cosim.cosimulate", lambda *_, **__: Cosim(100, 1, ("instance 4 differs",)))
    ran = run("verify", cart)
    assert ran.status == 1 and "instance 4 differs" in ran.out


def test_simulate_writes_its_table_and_picture(run, cart, tmp_path):
    ran = run("simulate", cart, "--input", "x0=-0.5,0.25", "--steps", 9, "-o", tmp_path, "--json")
    assert ran.status == 0 and ran.json["states"][0] == [-0.5, 0.25] and len(ran.json["solutions"]) == 9
    saved = np.genfromtxt(tmp_path / "closed_loop.csv", delimiter=",", skip_header=1)
    assert saved[:, 4:6].tolist() == ran.json["states"][:9]
    assert "<svg" in (tmp_path / "closed_loop.svg").read_text()
    assert "9 of 9 steps solved" in run("simulate", cart, "--steps", 9).out


def test_boards_are_listed(run):
    assert {"ulx3s-85f", "icebreaker"} <= {board["name"] for board in run("boards", "--json").json["boards"]}


def test_solve_on_the_emulators_port_equals_the_golden_model(run, cart, cart_core):
    words = ("solve", cart, "--instances", cart.with_suffix(".csv"), "--json")
    with subprocess.Popen([*COMMAND, "emulate", str(cart)], stdout=subprocess.PIPE, text=True) as emulator:
        try:
            port = emulator.stdout.readline().strip()
            assert run(*words, "--port", port).json == run(*words).json
        finally:
            emulator.terminate()
    assert emulator.returncode == 0


def test_a_closed_pipe_and_a_plain_terminal_give_no_traceback(cart, cart_core):
    reader, writer = os.pipe()
    os.close(reader)
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    ran = subprocess.run([*COMMAND, "design", str(cart)], stdout=writer, stderr=subprocess.PIPE, env=env)
    os.close(writer)
    assert (ran.returncode, ran.stderr) == (0, b"")


def test_ctrl_c_waits_until_every_file_is_in_place(run, cart, tmp_path, monkeypatch, request):
    # A job in the background inherits a SIGINT that is ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    replace = os.replace

    def interrupted(source, target):
        if tmp_path in type(tmp_path)(target).parents:
            signal.raise_signal(signal.SIGINT)
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    assert run("generate", cart, "-o", tmp_path).status == 130
    assert "module cart" in (tmp_path / "cart.v").read_text()
    assert json.loads((tmp_path / "design.json").read_text())["format_version"] == 1
