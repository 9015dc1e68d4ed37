"""`certify`: the proofs about the arithmetic and those about the circuit, as one list of checks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from almforge._options import one_of, whole_number
from almforge._report.text import labelled, table
from almforge._store.saved import Saved
from almforge.analysis.design import BOUND_NAMES, FORMAT_NAMES, check_design, left_out
from almforge.analysis.options import Progress
from almforge.golden.checks import Check
from almforge.golden.formats import LONGEST_FORMAT
from almforge.hw.circuits import CIRCUIT_CHECKS, CIRCUITS
from almforge.problem.errors import InputError, shown
from almforge.sim import formal
from almforge.sim.systems import require_posix

TIME_LIMIT = 120.0
_LONGEST_TIME_LIMIT = 1e6
_LARGEST_BOUND = 1e100
_SHOWN_WORDS = 8


@dataclass(frozen=True)
class Certificate:
    """True when every check is proved. `certificate["step_error"]` gives one by its name."""

    # Each has a name, bound, result ("proved", "refuted" or "unknown"), seconds, claim and method.
    checks: tuple[Check, ...]
    # The checks that were not made, each with the reason.
    left_out: dict[str, str] = field(repr=False)
    # Why it fell short, or nothing.
    shortfall: str

    def __bool__(self) -> bool:
        return not self.shortfall

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def __str__(self) -> str:
        rows = [[one.name, one.bound, one.result, f"{one.seconds:.1f} s", one.method] for one in self.checks]
        reasons = dict.fromkeys(self.left_out.values())
        skipped = [
            f"{', '.join(name for name in self.left_out if self.left_out[name] == why)}: {why}" for why in reasons
        ]
        sections = [
            ("Witnesses", [f"{one.name}: {_example_text(one.witness)}" for one in self.checks if one.witness]),
            ("Left out", skipped),
            *(("Refuted", _refutation(one)) for one in self.checks if one.counterexample),
        ]
        return f"{table(['check', 'bound', 'result', 'time', 'settled by'], rows, digits=5)}\n\n{labelled(sections)}"


@dataclass(frozen=True)
class Request:
    bounds: dict[str, float]
    seconds: float
    circuit: bool


def read_request(source: str, bounds: Any, time_limit: Any, circuit: bool) -> Request:
    if not isinstance(bounds, Mapping | None):
        raise InputError(source, "bound", f"expected figures by name, as in step_error=1e-5; found {shown(bounds)}")
    figures: dict[str, float] = {}
    for name, value in (bounds or {}).items():
        key = f"bound {one_of(name, tuple(BOUND_NAMES), source, 'bound')}"
        figures[name] = _number(value, 0, _LARGEST_BOUND, source, key)
        if name in FORMAT_NAMES:
            whole_number(int(value) if figures[name].is_integer() else value, 1, LONGEST_FORMAT, source, key)
    seconds = TIME_LIMIT if time_limit is None else _number(time_limit, 1e-3, _LONGEST_TIME_LIMIT, source, "time_limit")
    if circuit:
        require_posix("proving the circuit")
    return Request(figures, seconds, circuit)


def certify(saved: Saved, request: Request, progress: Progress) -> Certificate:
    design, subject = saved.outcome.design, (saved.form, saved.options, saved.outcome)
    skipped = left_out(*subject)
    for name in sorted(request.bounds.keys() & skipped.keys()):
        raise InputError(saved.form.source, f"bound {name}", f"does not apply: {skipped[name]}")

    checks = check_design(*subject, request.bounds, seconds=request.seconds, progress=progress)
    # An edited design need not be one that a circuit can be built from.
    if request.circuit and not saved.doubt:
        checks += formal.check_circuit(design, seconds=request.seconds, progress=progress)
        bounds = CIRCUITS[design.family].bounds(design)
        skipped |= {name: "the circuit has no such proof" for name in CIRCUIT_CHECKS if name not in bounds}
    else:
        why = "no circuit is built from this file" if saved.doubt else "not asked for"
        skipped |= dict.fromkeys(CIRCUIT_CHECKS, why)

    failures = [
        f"{result}: {', '.join(names)}"
        for result in ("refuted", "unknown")
        if (names := [check.name for check in checks if check.result == result])
    ]
    doubts = [f"{saved.form.source} is not certified, since {saved.doubt}"] if saved.doubt else []
    return Certificate(tuple(checks), skipped, "; ".join(failures + doubts))


def _number(value: Any, least: float, most: float, source: str, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or value < least or not value <= most:
        raise InputError(source, key, f"must be a number from {least:g} to {most:g}, found {shown(value)}")
    return float(value)


def _example_text(example: dict[str, Any]) -> str:
    if example.get("reached"):
        return f"{example['replay']}, in iteration {example['reached']} of a real solve"
    if example.get("step") == "cold start":
        return f"{example['replay']}, in the cold start"
    where = f", in one {example['step']} from a state that no input need reach" if "step" in example else ""
    return f"{example['replay']}{where}"


def _refutation(check: Check) -> list[str]:
    assert check.counterexample is not None
    lines = [f"{check.name} = {check.bound:.5g}. {check.claim}. But {_example_text(check.counterexample)}."]
    for name, words in check.counterexample["words"].items():
        more = f" and {len(words) - _SHOWN_WORDS} more in --json" if len(words) > _SHOWN_WORDS else ""
        lines.append(f"{name} = {', '.join(map(str, words[:_SHOWN_WORDS]))}{more}")
    return lines
