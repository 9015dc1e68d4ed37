"""The proofs about a design's circuit. A check is proved when its induction closes and all its covers are reached."""

import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from almforge.golden.checks import Check
from almforge.golden.interface import Design
from almforge.hw.first_order import block_properties, core_properties
from almforge.hw.lib.names import identifier
from almforge.hw.lib.properties import Assertion, Monitor
from almforge.hw.verilog import core_verilog
from almforge.sim.proof_files import Subject
from almforge.sim.sby import Run, Sby

CLAIMS = block_properties.CLAIMS | core_properties.CLAIMS
MONITORS = {
    "the control": core_properties.control_monitor,
    "the boxes": core_properties.box_monitor,
    "the blocks": block_properties.block_monitor,
}


def circuit_bounds(design: Design) -> dict[str, int]:
    """By check, for those that apply to the design."""
    return block_properties.block_bits(design) | core_properties.core_bounds(design)


def check_circuit(
    design: Design, *, seconds: float, progress: Callable[[str], None], verilog: str | None = None
) -> list[Check]:
    """`seconds` limits each run of SymbiYosys. `verilog` stands in for the emitted text."""
    progress("Writing the Verilog")
    text, bounds, sby = verilog or core_verilog(design), circuit_bounds(design), Sby(seconds)
    inputs = {"rst": 1, "in_valid": 1, "in_data": design.input_bits, "out_ready": 1}
    inputs |= {"in_warm": 1} if design.has_warm_start else {}
    monitors = {name: make(design) for name, make in MONITORS.items()}
    subjects = {
        name: Subject(monitor, monitor.netlist(), text, identifier(design.name), inputs)
        for name, monitor in monitors.items()
    }

    def settle(name: str) -> list[Check]:
        progress(f"Proving {name} of the circuit")
        began = time.monotonic()
        checks = _settle(sby, subjects[name], bounds)
        return [replace(check, seconds=(time.monotonic() - began) / len(checks)) for check in checks]

    with ThreadPoolExecutor(min(len(subjects), os.cpu_count() or 1)) as threads:
        try:
            found = {check.name: check for checks in threads.map(settle, subjects) for check in checks}
        finally:
            sby.stop()
    return [found[name] for name in bounds if name in found]


def _settle(sby: Sby, subject: Subject, bounds: Mapping[str, int]) -> list[Check]:
    """Tries the monitor's checks together. One that is refuted is set aside, and the rest are tried again."""
    monitor, refuted = subject.monitor, []
    left = list(dict.fromkeys(one.check for one in monitor.assertions if one.check))
    while left:
        proof = sby.prove(subject, [one for one in monitor.assertions if one.check in (None, *left)])
        if proof.ending in ("passed", "late"):
            break
        trace = proof
        if not any(one.check for one in proof.broken) and not monitor.steered:
            trace = sby.search(subject, [one for one in monitor.assertions if one.check in left])
        found = next(filter(None, (_refutation(one, trace, bounds) for one in trace.broken)), None)
        if found is None:
            break
        refuted.append(found)
        left.remove(found.name)
    if not left:
        return refuted

    covers = sby.cover(subject) if proof.ending == "passed" else proof.ending
    if covers == "passed":
        return refuted + [Check(name, bounds[name], "proved", CLAIMS[name], _method(monitor)) for name in left]
    if covers == "late":
        reason = "SymbiYosys reached its time limit"
    else:
        reason = "a cover was not reached" if proof.ending == "passed" else "the induction did not close"
    return refuted + [Check(name, bounds[name], "unknown", CLAIMS[name], reason) for name in left]


def _method(monitor: Monitor) -> str:
    subject = "the block alone" if monitor.cut is None else "the emitted Verilog"
    return f"induction on {subject}, with {len(monitor.covers)} covers reached"


def _refutation(assertion: Assertion, trace: Run, bounds: Mapping[str, int]) -> Check | None:
    """Nothing for a lemma, or where the golden model agrees with the circuit after all."""
    values = {}
    for name, signal in assertion.shown.items():
        word = trace.values[signal.name]
        values[name] = word - (1 << len(signal)) if signal.shape().signed and word >> (len(signal) - 1) else word
    replay = assertion.replay(values) if assertion.replay else f'the rule "{assertion.text}" is broken'
    if assertion.check is None or replay is None:
        return None
    example = {"replay": f"{replay}, in cycle {trace.cycle}", "words": {name: [word] for name, word in values.items()}}
    method = "SymbiYosys, " + ("replayed in the golden model" if assertion.replay else "against the model's schedule")
    return Check(assertion.check, bounds[assertion.check], "refuted", CLAIMS[assertion.check], method, 0, example)
