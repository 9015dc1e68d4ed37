"""The emitted text: its names, its multipliers, and its outputs under a simulator that knows X."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from linting import lint
from random_designs import random_design, random_words

from almforge.golden.first_order.model import solve
from almforge.golden.first_order.program import Array
from almforge.golden.first_order.schedule import multipliers
from almforge.hw.lib.names import identifier
from almforge.hw.verilog import core_verilog


@pytest.fixture(scope="module")
def design():
    return random_design(4, "smooth", bits=(20, 27), array=Array(2, 2), warm=False, name="2 tanks")


@pytest.fixture(scope="module")
def verilog(design):
    return core_verilog(design)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("masses", "masses"),
        ("Kühler 2.0", "Kuhler_2_0"),
        ("3 masses", "core_3_masses"),
        ("module", "core_module"),
        ("clk", "core_clk"),
        ("../a__b */", "a_b"),
        ("制御", "core"),
        ("a" * 47 + " b", "a" * 47),
    ],
)
def test_identifier(text, name):
    assert identifier(text) == name == identifier(name)


def test_modules_carry_the_name_and_need_no_other(verilog):
    defined = re.findall(r"^module (\S+)\(", verilog, re.MULTILINE)
    assert defined[0] == "core_2_tanks"
    assert all(re.fullmatch(r"core_2_tanks__\w+", name) for name in defined[1:])
    assert sorted(re.findall(r"^  (\S+) \S+ +\($", verilog, re.MULTILINE)) == sorted(defined[1:])


def test_trace_wires_are_in_the_text(design, verilog):
    traced = {name for channel in design.channels for name in (channel.valid, channel.wire)}
    assert traced and all(re.search(rf"wire (\[\d+:0\] )?{name};", verilog) for name in traced)


def test_every_replica_is_a_register_with_keep_on_its_signal_and_its_process(verilog):
    keep = re.escape('(* keep = "true" *)')
    for module in verilog.split("endmodule"):
        replicas = set(re.findall(r"\breplica_\w+", module))
        assert set(re.findall(rf"{keep} (?:output )?reg .*?(replica_\w+)", module)) == replicas
        assert set(re.findall(rf"{keep} always @\(posedge clk\) (\w+)", module)) == replicas
    assert "replica_operand" in verilog and "replica_load" in verilog


def test_a_core_with_tables_and_split_products_lints(verilog, tmp_path):
    (tmp_path / "core.v").write_text(verilog)
    assert lint(tmp_path, "core.v") == ""


def test_nets_have_names(verilog):
    assert not re.search(r"\b_\d+_\b|\\", verilog)


def test_each_multiply_fits_one_dsp_block_and_their_number_is_as_counted(design, verilog):
    products = [
        (module, result)
        for module in verilog.split("endmodule")
        for result in re.findall(r"assign (\S+) = .* \* ", module)
    ]
    assert len(products) == multipliers(design) > 2 * 2 * 2
    assert all(int(re.search(rf"wire \[(\d+):0\] {result};", module)[1]) < 36 for module, result in products)


def test_a_budget_of_one_multiplier_holds_at_any_width():
    design = random_design(4, "smooth", bits=(26, 40), array=Array(1, 1, in_logic=True), warm=False)
    assert len(re.findall(r"assign .* \* ", core_verilog(design))) == multipliers(design) == 1


def test_text_does_not_depend_on_the_process(verilog):
    script = (
        "import sys; sys.path.append('../support'); from test_verilog import *; "
        "print(core_verilog(random_design(4, 'smooth', bits=(20, 27), array=Array(2, 2), warm=False, name='2 tanks')))"
    )
    command = [sys.executable, "-c", script]
    other = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True, check=True)
    assert other.stdout == verilog + "\n"


def test_a_design_emits_only_the_blocks_that_it_uses(verilog):
    fused = core_verilog(random_design(0, "fused", bits=(12, 14), array=Array(1, 1), warm=False))
    assert "__interpolator" in verilog and "__multiplier_estimate" in fused
    assert not re.search("__interpolator|__momentum|inner_failed_test|in_warm", fused)


@pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus Verilog is not installed")
@pytest.mark.parametrize("language", ["-g2005", "-g2012"])
def test_no_output_is_ever_x(design, verilog, tmp_path, language):
    """With one cycle of reset, and X on in_data whenever in_valid is low."""
    words = random_words(design, 1)
    expected = solve(design, words)
    sends = "".join(f"@(negedge clk) valid = 1; word = {word};\n" for word in words[0])
    bench = f"""
    module bench;
      reg clk = 0, rst = 1, valid = 0;
      reg signed [{design.input_bits - 1}:0] word;
      wire signed [{design.formats.operand.bits - 1}:0] data;
      wire [{design.iteration_bits - 1}:0] iterations;
      wire [1:0] status;
      wire ready, offered, last;
      core_2_tanks core(.clk(clk), .rst(rst), .in_valid(valid), .in_ready(ready), .in_data(word), .out_valid(offered),
        .out_ready(1'b1), .out_data(data), .out_last(last), .out_status(status), .out_iterations(iterations));
      always #5 clk = !clk;
      always @(posedge clk) begin
        if (^{{data, iterations, status, ready, offered, last}} === 1'bx) $display("X");
        if (offered) $display("%0d %0d %0d", data, status, iterations);
      end
      initial begin
        #9 rst = 0;
        {sends}
        @(negedge clk) valid = 0; word = 'bx;
        #{10 * expected.cycles[0]} $finish(0);
      end
    endmodule
    """
    (tmp_path / "all.v").write_text(verilog + bench)
    subprocess.run(["iverilog", language, "-o", "bench", "all.v"], cwd=tmp_path, check=True)
    shown = subprocess.run(["vvp", "bench"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert shown.splitlines() == [f"{word} {expected.status[0]} {expected.iterations[0]}" for word in expected.words[0]]
