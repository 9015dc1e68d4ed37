"""The proofs about the active-set circuit hold for the core as emitted, and fail for a broken one."""

from dataclasses import replace

import numpy as np
import pytest
from random_active_sets import random_design

from almforge.hw.circuits import CIRCUITS
from almforge.hw.verilog import core_verilog
from almforge.sim import formal

DESIGN = random_design(0, bits=12, rows=3, inputs=2, lanes=1, moving=True, steps=2, history=2, sum_limit=500)
CIRCUIT = CIRCUITS[DESIGN.family]


@pytest.fixture
def checked(monkeypatch):
    def check(built, *monitors):
        chosen = {name: CIRCUIT.monitors[name] for name in monitors or CIRCUIT.monitors}
        monkeypatch.setitem(CIRCUITS, DESIGN.family, replace(CIRCUIT, monitors=chosen))
        found = formal.check_circuit(DESIGN, seconds=600, progress=lambda text: None, verilog=core_verilog(built))
        return {one.name: one for one in found}

    return check


def test_every_property_is_proved(checked):
    found = checked(DESIGN)
    assert {name: check.result for name, check in found.items()} == dict.fromkeys(CIRCUIT.claims, "proved")
    assert found["circuit_termination"].bound == DESIGN.worst_case_cycles


def test_a_core_that_is_a_cycle_late_and_a_last_bit_outside_each_box_is_not_proved(checked):
    rows = replace(DESIGN.rows, most=DESIGN.rows.most + 1)
    bounds = np.add(DESIGN.output_bounds, [[0, 0], [1, 0]])
    found = checked(replace(DESIGN, rows=rows, output_bounds=bounds), "the outputs", "the multipliers")
    found |= checked(replace(DESIGN, budget=DESIGN.budget + 1), "the control")
    assert {found[name].method for name in ("circuit_box", "circuit_termination")} == {"the induction did not close"}
    words = found["circuit_multiplier_box"].counterexample["words"]
    assert words["result"] == [DESIGN.rows.most[words["element"][0]] + 1]


def test_a_core_that_allows_larger_multipliers_has_no_proof_of_its_verdict(checked):
    assert checked(replace(DESIGN, sum_limit=501), "the verdict")["circuit_verdict"].result != "proved"
