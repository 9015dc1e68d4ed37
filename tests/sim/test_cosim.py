import re
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from amaranth import Cat, Const
from random_designs import SHAPES, random_design, random_words

from almforge.golden.first_order.program import Array
from almforge.golden.interface import Status, solve_in_turn
from almforge.golden.support.errors import ToolError
from almforge.hw.first_order import mac
from almforge.hw.lib.arithmetic import to_signed
from almforge.hw.verilog import core_verilog
from almforge.sim import stimulus
from almforge.sim.cosim import cosimulate, running_core, simulate

WRONG_ITERATE = (
    r"instance \d+[^:]*: (the start \()?iteration \d+\)?: the (operand|multiplier) of rows\[\d\] is -?\d+, expected"
)


def with_run_time_entries(shape, **options):
    designs = (random_design(seed, shape, **options) for seed in range(100, 200))
    return next(design for design in designs if design.operand_inputs < len(design.inputs))


DESIGNS = {
    **{shape: lambda seed=seed: random_design(seed, warm=seed % 2 == 0) for seed, shape in enumerate(SHAPES)},
    "widest": lambda: random_design(11, "fused", bits=(40, 56), warm=True),
    "one multiplier": lambda: random_design(12, "two_products", bits=(18, 18), array=Array(1, 1), warm=True),
    "more units than rows": lambda: random_design(13, "gradient", bits=(12, 14), array=Array(8, 8), name="wire"),
    "run-time entries": lambda: with_run_time_entries("rows", bits=(24, 18), warm=True),
}


@cache
def subject():
    """A warm design that gives several output words, and ends some solves solved and some not."""
    for seed in range(200):
        design = random_design(seed, "fused", bits=(18, 18), array=Array(2, 2), warm=True)
        words = random_words(design, 20)
        solved = solve_in_turn(design, words, [False] * 20).status == Status.SOLVED
        if min(len(design.inputs), len(design.outputs)) > 1 and 0.5 < solved.mean() < 1:
            return design, words, core_verilog(design)


def with_one_bit_changed(verilog):
    """The least bit of one coefficient."""
    stored = re.search(r"(lanes\d+\[\d+\] = \d+'h)(0*[1-9a-f][0-9a-f]*);", verilog)
    return verilog.replace(stored[0], f"{stored[1]}{int(stored[2], 16) ^ 1:x};", 1)


def tampered(body, **ports):
    """The subject inside a shell, with other expressions on some of its ports."""
    design, _, verilog = subject()
    widths = {"in_data": 18, "out_data": 18, "out_status": 2, "out_iterations": design.iteration_bits}
    inputs = ["clk", "rst", "in_valid", "in_data", "in_warm", "out_ready"]
    outputs = ["in_ready", "out_valid", "out_data", "out_last", "out_status", "out_iterations"]
    lines = [f"module random({', '.join(inputs + outputs)});"]
    lines += [f"input [{widths.get(name, 1) - 1}:0] {name};" for name in inputs]
    lines += [
        f"output [{widths.get(name, 1) - 1}:0] {name}; wire [{widths.get(name, 1) - 1}:0] true_{name};"
        for name in outputs
    ]
    lines += [body, *(f"assign {name} = {ports.get(name, f'true_{name}')};" for name in outputs)]
    wired = [f".{name}({ports.get(name, name)})" for name in inputs] + [f".{name}(true_{name})" for name in outputs]
    lines += [f"inner inner({', '.join(wired)});", "endmodule", verilog.replace("module random(", "module inner(")]
    return "\n".join(lines)


@pytest.mark.parametrize("name", DESIGNS)
def test_random_designs_agree_with_the_model(name):
    design = DESIGNS[name]()
    found = cosimulate(design, random_words(design, 20))
    assert (found.mismatches, found.messages, found.notes) == (0, (), ())
    assert min(found.solves, found.traced) > 30
    assert found.resets > 2


def test_one_changed_coefficient_bit_goes_red_and_the_waves_show_it(tmp_path):
    design, words, verilog = subject()
    found = cosimulate(design, words, verilog=with_one_bit_changed(verilog), waves=tmp_path / "waves.vcd")
    assert found.mismatches > 0
    assert re.match(WRONG_ITERATE, found.messages[0])
    assert "trace0_operand" in (tmp_path / "waves.vcd").read_text()
    assert found.notes[-1].endswith(re.match(r"instance \d+", found.messages[0])[0] + ".")


def test_one_changed_rounding_goes_red_and_untraced_solves_are_retraced(monkeypatch):
    design, words, _ = subject()
    monkeypatch.setattr(mac, "with_half", lambda base: Cat(Const(0, 1), to_signed(base)).as_signed())
    monkeypatch.setattr(stimulus, "_TRACED_ITERATIONS", 0)
    found = cosimulate(design, words, verilog=core_verilog(design))
    assert (found.traced, len(found.messages)) == (0, 5)
    assert all(re.match(WRONG_ITERATE, message) for message in found.messages)


ECHO = "reg [3:0] ended = 0; always @(posedge clk) ended <= {ended, true_out_valid & out_ready & true_out_last};"
BEGUN = "reg begun = 0; always @(posedge clk) if (in_valid) begun <= 1;"
LATE = "reg late = 0; always @(posedge clk) late <= true_out_valid;"
FAULTS = {
    "no backpressure": ("", {"out_ready": "1'b1"}, "with stalls.*(changed while out_ready was low|in_ready is high)"),
    "no answer": ("", {"out_valid": "1'b0", "out_ready": "1'b0"}, "had not ended after"),
    "an extra word": (ECHO, {"out_valid": "true_out_valid | ended[3]"}, "out_valid is high"),
    "no reset": (BEGUN, {"rst": "rst & !begun"}, "after a reset"),
    "never warm": ("", {"in_warm": "1'b0"}, "asked to start warm"),
    "a cycle late": (LATE, {"out_valid": "true_out_valid & late", "out_ready": "out_ready & late"}, "the cycle count"),
    "the least word wraps": ("", {"in_data": "in_data == 18'h20000 ? 18'h0 : in_data"}, "the port's least word"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_at_the_ports_goes_red(fault):
    design, words, _ = subject()
    body, ports, complaint = FAULTS[fault]
    found = cosimulate(design, words, verilog=tampered(body, **ports), iterates=False)
    assert found.mismatches > 0
    assert re.search(complaint, found.messages[0])


def test_the_shell_of_those_faults_is_harmless_alone():
    design, words, _ = subject()
    assert cosimulate(design, words, verilog=tampered(""), iterates=False).mismatches == 0


def test_the_plan_reaches_every_kind_of_solve():
    design, words, _ = subject()
    cases = stimulus.plan(design, words).cases
    pairs = [(before, case) for before, case in pairwise(cases) if case.drive.warm]
    assert {before.expected.status for before, _ in pairs} >= {Status.SOLVED, Status.OUT_OF_RANGE}
    assert any(before.drive.interrupted for before, _ in pairs)
    assert {case.drive.words for case in cases} >= {*map(tuple, words), tuple(word.high for word in design.inputs)}
    assert len({(case.drive.stall_share > 0, case.drive.next_word is None) for case in cases}) == 4


def endless(iteration_limit):
    """The subject with an exit test that never passes."""
    design, words, _ = subject()
    blocks = [
        replace(block, threshold=0 * block.threshold - 1) if block.name == "rows" else block for block in design.blocks
    ]
    return replace(design, blocks=tuple(blocks), iteration_limit=iteration_limit), words


def test_few_solves_run_to_a_high_limit():
    planned = stimulus.plan(*endless(500), cycle_budget=60_000)
    whole = [case.expected for case in planned.cases if not case.drive.interrupted]
    assert {expected.iterations for expected in whole} == {500}
    assert sum(expected.cycles for expected in whole) < 60_000
    assert len(planned.left_out) > 20


def test_solves_too_long_to_finish_have_their_first_iterates_compared():
    design, words, _ = subject()
    design = replace(design, iteration_limit=2**40)
    found = cosimulate(design, words, cycle_budget=10)
    assert (found.mismatches, found.solves) == (0, 0)
    assert "Too long" in found.notes[0]
    assert cosimulate(design, words, verilog=with_one_bit_changed(core_verilog(design)), cycle_budget=10).mismatches


def as_lists(results):
    return [getattr(results, name).tolist() for name in ("words", "status", "iterations", "cycles")]


def test_simulate_gives_what_the_model_gives():
    design, words, _ = subject()
    warm = [index % 3 > 0 for index in range(len(words))]
    assert as_lists(simulate(design, words, warm)) == as_lists(solve_in_turn(design, words, warm))


def test_a_running_core_keeps_its_state_around_a_loop():
    design, words, verilog = subject()
    fed, answers = [words[0] // 8], []
    with running_core(design, verilog=verilog) as core:
        for _ in range(6):
            answers.append([column[0] for column in as_lists(core.solve(fed[-1][None], [True]))])
            fed.append(fed[-1] + answers[-1][0][0] // 64)
    golden = solve_in_turn(design, np.array(fed[:-1]), [True] * 6)
    assert answers == [list(row) for row in zip(*as_lists(golden), strict=True)]


def test_a_running_core_that_hangs_is_an_error():
    design, words, _ = subject()
    body, ports, complaint = FAULTS["no answer"]
    with pytest.raises(ToolError, match=complaint):
        with running_core(design, verilog=tampered(body, **ports), iterates=False) as core:
            core.solve(words)
