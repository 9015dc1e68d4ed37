"""The proofs about the circuit hold for the core as emitted, and fail for a broken one."""

from dataclasses import replace

from amaranth import Module, Mux
from random_designs import random_design

from almforge.golden.first_order.program import Array
from almforge.hw.circuits import CIRCUITS
from almforge.hw.first_order import core_properties
from almforge.hw.lib.arithmetic import BoxClamp
from almforge.hw.verilog import core_verilog
from almforge.sim import formal
from almforge.sim.sby import Run, Sby

DESIGN = random_design(3, "rows", bits=(10, 10), array=Array(2, 2), warm=True, screened=2)
DESIGN = replace(DESIGN, iteration_limit=1000)
CIRCUIT = CIRCUITS[DESIGN.family]


def watch(monkeypatch, monitors):
    monkeypatch.setitem(CIRCUITS, DESIGN.family, replace(CIRCUIT, monitors=monitors))


def checked(monkeypatch=None, only=None, *, seconds=600, verilog=None):
    if only:
        watch(monkeypatch, {name: CIRCUIT.monitors[name] for name in only})
    found = formal.check_circuit(DESIGN, seconds=seconds, progress=lambda text: None, verilog=verilog)
    return {check.name: check for check in found}


def test_every_property_is_proved():
    assert {name: check.result for name, check in checked().items()} == dict.fromkeys(CIRCUIT.claims, "proved")


def test_a_broken_clamp_is_refuted_as_a_block_and_in_the_core(monkeypatch):
    def elaborate(self, platform):
        m = Module()
        above, below = self.value > self.upper + 1, self.value < self.lower
        m.d.sync += self.point.eq(Mux(above, self.upper, Mux(below, self.lower, self.value)))
        m.d.sync += self.moved.eq(above | below)
        return m

    monkeypatch.setattr(BoxClamp, "elaborate", elaborate)
    found = checked(monkeypatch, ["the boxes", "the blocks"])
    assert {name for name in found if found[name].result != "proved"} == {"circuit_clamp", "circuit_box"}
    block, core = (found[name].counterexample["words"] for name in ("circuit_clamp", "circuit_box"))
    assert block["point"] == block["value"] == [block["upper"][0] + 1]
    assert core["result"] == [core["upper"][0] + 1]


def test_a_core_that_runs_past_its_limit_is_not_proved_to_end(monkeypatch):
    late = replace(DESIGN, iteration_limit=DESIGN.iteration_limit + 1)
    found = checked(monkeypatch, ["the control"], verilog=core_verilog(late))
    assert found["circuit_termination"].method == "the induction did not close"


def test_a_cover_that_is_out_of_reach_spoils_the_proof(monkeypatch):
    def with_impossible_cover(design):
        made = core_properties.control_monitor(design)
        made.cover("never", made.probes["in_ready"] & made.probes["out_valid"])
        return made

    monkeypatch.setattr(Sby, "prove", lambda *_: Run("passed"))
    watch(monkeypatch, {"the control": with_impossible_cover})
    assert {(check.result, check.method) for check in checked().values()} == {("unknown", "a cover was not reached")}


def test_a_time_limit_gives_unknown():
    assert {check.result for check in checked(seconds=0.01).values()} == {"unknown"}
