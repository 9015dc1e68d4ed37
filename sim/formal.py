"""The proofs about a design's circuit. A check is proved when its induction closes and all its covers are reached."""

import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from amaranth.lib.wiring import In

from almforge.golden.checks import Check
from almforge.golden.interface import Design
from almforge.hw.circuits import CIRCUITS
from almforge.hw.lib.names import identifier
from almforge.hw.lib.properties import Assertion, Monitor
from almforge.hw.ports import core_ports, port_bits
from almforge.hw.verilog import core_verilog
from almforge.sim.proof_files import Subject
from almforge.sim.sby import Run, Sby


def check_circuit(
    design: Design, *, seconds: float, progress: Callable[[str], None], verilog: str | None = None
) -> list[Check]:
    """`seconds` limits each run of SymbiYosys. `verilog` stands in for the emitted text."""
    progress("Writing the Verilog")
    text, circuit, sby = verilog or core_verilog(design), CIRCUITS[design.family], Sby(seconds)
    bounds = circuit.bounds(design)
    unknown = {name: Check(name, bound, "unknown", circuit.claims[name], "") for name, bound in bounds.items()}
    inputs = {"rst": 1} | port_bits(core_ports(design), In)
    monitors = {name: make(design) for name, make in circuit.monitors.items()}
    subjects = {
        name: Subject(monitor, monitor.netlist(), text, identifier(design.name), inputs)
        for name, monitor in monitors.items()
    }

    def settle(name: str) -> list[Check]:
        progress(f"Proving {name} of the circuit")
        began = time.monotonic()
        checks = _settle(sby, subjects[name], unknown)
        return [replace(check, seconds=(time.monotonic() - began) / len(checks)) for check in checks]

    with ThreadPoolExecutor(min(len(subjects), os.cpu_count() or 1)) as threads:
        try:
            found = {check.name: check for checks in threads.map(settle, subjects) for check in checks}
        finally:
            sby.stop()
    return [found[name] for name in unknown if name in found]


def _settle(sby: Sby, subject: Subject, unknown: Mapping[str, Check]) -> list[Check]:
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
        found = next(filter(None, (_refutation(one, trace, unknown) for one in trace.broken)), None)
        if found is None:
            break
        refuted.append(found)
        left.remove(found.name)
    if not left:
        return refuted

    covers = sby.cover(subject) if proof.ending == "passed" else proof.ending
    if covers == "passed":
        return refuted + [replace(unknown[name], result="proved", method=_method(monitor)) for name in left]
    if covers == "late":
        reason = "SymbiYosys reached its time limit"
    else:
        reason = "a cover was not reached" if proof.ending == "passed" else "the induction did not close"
    return refuted + [replace(unknown[name], method=reason) for name in left]


def _method(monitor: Monitor) -> str:
    subject = "the block alone" if monitor.cut is None else "the emitted Verilog"
    return f"induction on {subject}, with {len(monitor.covers)} cover{'s' * (len(monitor.covers) > 1)} reached"


def _refutation(assertion: Assertion, trace: Run, unknown: Mapping[str, Check]) -> Check | None:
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
    return replace(unknown[assertion.check], result="refuted", method=method, counterexample=example)
