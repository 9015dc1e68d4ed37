"""The emitted Verilog of a Newton core against the model, under lint, and under the proof of its control."""

import numpy as np
from ip_cores import Core
from linting import lint
from newton_cores import every_feature

from almforge.golden.interface import Status
from almforge.hw.ip.folder import ip_files
from almforge.hw.verilog import core_verilog
from almforge.sim import formal
from almforge.sim.cosim import cosimulate


def subject():
    """With a budget that some instances pass. The last have a row of zeros, and a word out of range."""
    design = every_feature()._design
    low, high = np.array([(word.low, word.high) for word in design.inputs]).T
    words = np.random.default_rng(0).integers(low, high, (16, len(low)))
    words[-2, -2:], words[-1, 0] = 0, high[0] + 1
    return design.with_budget(int(np.quantile(design.solve(words).cycles, 0.8))), words


def test_circuit_equals_the_model():
    design, words = subject()
    assert design.lanes > 1 and design.has_moving_limits and design.warm
    assert {Status.SOLVED, Status.MAX_ITER, Status.OUT_OF_RANGE} <= set(design.solve(words).status)
    result = cosimulate(design, words)
    assert (result.mismatches, result.messages, result.notes) == (0, (), ())
    assert result.solves > len(words) and result.traced and result.resets


def test_lint_is_clean_as_it_is_and_with_all_warnings_under_the_waivers(tmp_path):
    design, words = subject()
    Core(design, ip_files(design, [], words[:2])).write(tmp_path)
    assert lint(tmp_path, "every.v") == lint(tmp_path, "-Wall", "every.vlt", "every.v") == ""


def test_the_limit_and_the_handshakes_are_proved():
    design = subject()[0]
    found = formal.check_circuit(design, seconds=600, progress=lambda text: None, verilog=core_verilog(design))
    assert {check.result for check in found} == {"proved"}
    assert design.worst_case_cycles in {check.bound for check in found}
