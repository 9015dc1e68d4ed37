"""The emitted Verilog of seeded random designs against the model: under Verilator, under its lint, and under Icarus."""

import shutil
import subprocess
from functools import cache

import pytest
from ip_cores import Core
from linting import lint
from random_active_sets import random_design, random_words, reached

from almforge.golden.interface import solve_in_turn
from almforge.hw.active_set import lane
from almforge.hw.ip.folder import ip_files
from almforge.hw.verilog import core_verilog
from almforge.sim.cosim import cosimulate

# Each with what its instances must meet.
SHAPES = {
    "stored starts": (
        {"bits": 35, "rows": 8, "lanes": 3, "working_groups": 2, "starts": 5, "moving": True, "warm": "multipliers"}
        | {"sum_limit": 1 << 27},
        {
            "only the gap is too large",
            "start",
            "wide",
            "blocked",
            "move",
            "relax",
            "equality",
            "soft row at its weight",
            "solved",
            "multiplier_limit",
        },
    ),
    "one lane in logic": (
        {"bits": 16, "lanes": 1, "inputs": 66, "gain": 2, "history": 3, "steps": 8, "in_logic": True},
        {"saturated", "full", "full while blocked", "late", "late while blocked", "max_iter"},
    ),
    "more starts than values": (
        {"bits": 20, "rows": 4, "lanes": 2, "inputs": 1, "outputs": 1, "starts": 23, "warm": "multipliers"},
        {"start", "enter", "leave", "shared columns", "solved"},
    ),
    "no inputs": (
        {"bits": 52, "lanes": 2, "inputs": 0, "outputs": 1, "dsp_bits": 16, "starts": 1, "warm": "nothing"},
        {"start", "enter", "leave", "solved"},
    ),
}


@cache
def subject(name):
    """The first seed that meets it all, since another schedule moves the moment at which the budget is spent."""
    shape, wanted = SHAPES[name]
    for seed in range(100):
        design = random_design(seed, **shape)
        words = random_words(design, 24 if shape.get("inputs") != 0 else 2)
        if wanted <= reached(design, words):
            design.require_runnable()
            return design, words
    raise AssertionError("the model reaches those operations on no seed")


@pytest.mark.parametrize("name", SHAPES)
def test_circuit_equals_the_model(name):
    result = cosimulate(*subject(name))
    assert (result.mismatches, result.messages, result.notes) == (0, (), ())
    assert result.solves > len(subject(name)[1]) and result.traced and result.resets


def test_the_bench_sees_one_rounding_changed(monkeypatch):
    """The lanes round a tie downward. Short words have ties often."""
    design = random_design(0, bits=12, lanes=1)
    words, mux, half = random_words(design, 40), lane.Mux, design.one // 2
    monkeypatch.setattr(lane, "Mux", lambda test, a, b: mux(test, a, b - 1 if type(b) is int and b == half else b))
    result = cosimulate(design, words)
    assert 0 < result.mismatches < result.solves
    assert "iteration" in result.messages[0] and "expected" in result.messages[0]


def test_lint_is_clean_as_it_is_and_with_all_warnings_under_the_waivers(tmp_path):
    design, words = subject("stored starts")
    Core(design, ip_files(design, [], words[:2])).write(tmp_path)
    assert lint(tmp_path, "random.v") == lint(tmp_path, "-Wall", "random.vlt", "random.v") == ""


@pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus Verilog is not installed")
def test_no_output_is_ever_x(tmp_path):
    """With one cycle of reset, and X on in_data whenever in_valid is low."""
    design, words = subject("stored starts")
    expected = solve_in_turn(design, words[:3], [True] * 3)
    sends = "".join(
        "".join(
            f"@(negedge clk) valid = 1; word = {design.input_bits}'d{word % 2**design.input_bits};\n" for word in row
        )
        + f"@(negedge clk) valid = 0; word = 'bx; #{10 * cycles};\n"
        for row, cycles in zip(words.tolist(), expected.cycles, strict=False)
    )
    bench = f"""
    module bench;
      reg clk = 0, rst = 1, valid = 0;
      reg signed [{design.input_bits - 1}:0] word;
      wire signed [{design.output_bits - 1}:0] data;
      wire [{design.iteration_bits - 1}:0] iterations;
      wire [1:0] status;
      wire ready, offered, last;
      random core(.clk(clk), .rst(rst), .in_valid(valid), .in_ready(ready), .in_data(word), .out_valid(offered),
        .out_ready(1'b1), .out_data(data), .out_last(last), .out_status(status), .out_iterations(iterations),
        .in_warm(1'b1));
      always #5 clk = !clk;
      always @(posedge clk) begin
        if (^{{data, iterations, status, ready, offered, last}} === 1'bx) $display("X");
        if (offered) $display("%0d %0d %0d", data, status, iterations);
      end
      initial begin
        #9 rst = 0;
        {sends}
        $finish(0);
      end
    endmodule
    """
    (tmp_path / "all.v").write_text(core_verilog(design) + bench)
    subprocess.run(["iverilog", "-g2005", "-o", "bench", "all.v"], cwd=tmp_path, check=True)
    shown = subprocess.run(["vvp", "bench"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    answers = zip(expected.words, expected.status, expected.iterations, strict=True)
    assert shown.splitlines() == [f"{word} {status} {count}" for row, status, count in answers for word in row]
