"""What is to be proved about a circuit, as a circuit: a monitor with a bit for each assertion and each cover."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from amaranth import ClockDomain, Const, Module, Mux, Shape, Signal, Value
from amaranth.back import rtlil

from almforge.golden.formats import Words, clamp
from almforge.golden.symbolic.terms import Formula, Term, in_order
from almforge.hw.lib.registers import Line, named, shape_of

# No identifier of a design has two underscores in a row.
MODULE = "almforge__monitor"


@dataclass(frozen=True)
class Assertion:
    # The check that it belongs to. A lemma has none: it is proved too, but only so that the induction goes through.
    check: str | None
    text: str
    holds: Signal
    # What a counterexample shows, by name. `replay` takes their values, and says how the golden model differs, if so.
    shown: Mapping[str, Signal] = field(default_factory=dict)
    replay: Callable[[dict[str, int]], str | None] | None = None


@dataclass
class Monitor:
    """Its inputs are free in every cycle, and nothing is assumed of them."""

    # The cycles that the induction may look back, and those within which every cover can be reached.
    depth: int
    reach: int
    # Patterns for the instances that are cut out of the core, which frees their outputs. None where it takes no part.
    cut: list[str] | None = None
    # The covers lie a whole solve away, too far to search for: the run is given, with each cut-out bit at `level`.
    steered: bool = False
    level: int = 0
    m: Module = field(default_factory=Module)
    free: list[Signal] = field(default_factory=list)
    # By the name of a port of the core, or of a wire inside it as `instance.wire`.
    probes: dict[str, Signal] = field(default_factory=dict)
    assertions: list[Assertion] = field(default_factory=list)
    # By the situation that each stands for.
    covers: dict[str, Signal] = field(default_factory=dict)
    outputs: list[Signal] = field(default_factory=list)

    def __post_init__(self) -> None:
        # This reset is tied low: the core's is a probe like any other.
        self.m.domains.sync = self._domain = ClockDomain("sync")

    def unknown(self, shape: Shape) -> Signal:
        self.free.append(Signal(shape, name=f"free{len(self.free)}"))
        return self.free[-1]

    def probe(self, path: str, shape: Shape | int | range = 1) -> Value:
        signal = Signal(shape, name=f"probe{len(self.probes)}")
        return self.probes.setdefault(path, signal) if len(signal) else Const(0)

    def before(self, value: Value, cycles: int = 1) -> Value:
        """The value as it stood that many cycles ago, and 0 until then."""
        return Line(self.m, Value.cast(value), 0, "before")[cycles]

    def entry(self, column: Words, index: Value) -> Value:
        """column[index] at once, and 0 past its end."""
        found = Signal(shape_of([0, *column]))
        for place, word in enumerate(column.tolist()):
            with self.m.If(index == place):
                self.m.d.comb += found.eq(word)
        return found

    def require(
        self,
        check: str | None,
        text: str,
        holds: Value,
        shown: Mapping[str, Value] | None = None,
        replay: Callable[[dict[str, int]], str | None] | None = None,
    ) -> None:
        outputs = {name: self._output(value) for name, value in (shown or {}).items()}
        self.assertions.append(Assertion(check, text, self._output(holds.bool()), outputs, replay))

    def require_inside(
        self, check: str, vector: str, valid: Value, element: Value, result: Value, lower: Value, upper: Value
    ) -> None:
        def replay(values: dict[str, int]) -> str | None:
            inside = int(clamp(np.array(values["result"]), values["lower"], values["upper"]))
            where = f"{vector}[{values['element']}] is {values['result']}"
            return None if inside == values["result"] else f"{where}, which the golden model would move to {inside}"

        shown = {"element": element, "result": result, "lower": lower, "upper": upper}
        self.require(check, "it is in its box", implies(valid, lower <= result, result <= upper), shown, replay)

    def cover(self, text: str, reached: Value) -> None:
        self.covers[text] = self._output(reached.bool())

    def built(self, formula: Formula, variables: Mapping[str, Value]) -> Value:
        """A formula of the golden model as logic. Amaranth's arithmetic widens as it goes, so nothing wraps."""
        values: dict[Formula, Value] = {}
        for term in in_order(formula):
            given = [values[one] if isinstance(one, Term) else Const(one) for one in term.arguments]
            if term.operation == "variable":
                values[term] = variables[term.detail[0][0]]
            elif term.operation == "floor_shift":
                values[term] = given[0].shift_right(term.detail)
            else:
                values[term] = named(self.m, _OPERATIONS[term.operation](*given), "model")
        return values[formula] if isinstance(formula, Term) else Const(formula)

    def netlist(self) -> str:
        ports = [self._domain.clk, self._domain.rst, *self.free, *self.probes.values(), *self.outputs]
        return str(rtlil.convert(self.m, name=MODULE, ports=ports, emit_src=False))

    def _output(self, value: Value) -> Signal:
        self.outputs.append(named(self.m, value, f"shown{len(self.outputs)}"))
        return self.outputs[-1]


def implies(condition: Value, *consequences: Value) -> Value:
    return ~condition.bool() | reduce(lambda both, one: both & one.bool(), consequences, Const(1))


def _product(left: Value, right: Value) -> Value:
    if isinstance(right, Const) and right.value > 0 and right.value.bit_count() == 1:
        return left.shift_left(right.value.bit_length() - 1)
    return left * right


_OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": lambda left, right: left + right,
    "subtract": lambda left, right: left - right,
    "multiply": _product,
    "minimum": lambda left, right: Mux(left < right, left, right),
    "maximum": lambda left, right: Mux(left < right, right, left),
    "less": lambda left, right: left < right,
    "select": Mux,
}
