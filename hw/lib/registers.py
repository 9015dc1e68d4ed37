"""Registers, delay lines and small memories. Data is never reset: only the strobes that say it is valid are."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import or_

from amaranth import Cat, Const, Module, Mux, Shape, Signal, Value, signed, unsigned
from amaranth.lib.memory import Memory

from almforge.golden.formats import Words

# Registers whose names start with this get `keep` in the Verilog, so that synthesis does not merge them.
REPLICA = "replica"


def register(m: Module, value: Value, name: str, shape: Shape | None = None) -> Signal:
    held = Signal(value.shape() if shape is None else shape, name=name, reset_less=True)
    m.d.sync += held.eq(value)
    return held


def replica(m: Module, value: Value, name: str) -> Signal:
    """A register that stays a copy of its own, to sit near its share of a large fan-out."""
    return register(m, value, f"{REPLICA}_{name}")


def named(m: Module, value: Value, name: str, shape: Shape | None = None) -> Signal:
    """A wire, so that an expression used in several places is built once."""
    wire = Signal(value.shape() if shape is None else shape, name=name)
    m.d.comb += wire.eq(value)
    return wire


def any_of(values: Iterable[Value]) -> Value:
    """The bitwise OR, which selects among values of which all but one are zero."""
    values = list(values)
    return reduce(or_, values) if values else Const(0)


def select(index: Value, choices: Sequence[Value]) -> Value:
    """choices[index], by a tree of two-way choices. An index past the end gives one of them."""
    level = list(choices)
    for bit in index:
        pairs = [level[first : first + 2] for first in range(0, len(level), 2)]
        level = [Mux(bit, pair[1], pair[0]) if len(pair) == 2 else pair[0] for pair in pairs]
    return level[0]


class Line:
    """A value that stands in cycle `cycle`. `line[later]` is the same value then.

    With `clear`, it is a strobe: both `clear` and reset empty the line.
    """

    def __init__(self, m: Module, value: Value, cycle: int, name: str, *, clear: Value | None = None) -> None:
        self._m, self._cycle, self._name, self._clear = m, cycle, name, clear
        self._stages = [value]

    def __getitem__(self, cycle: int) -> Value:
        if cycle < self._cycle:
            raise ValueError(f"{self._name} is wanted in cycle {cycle}, but is not known before cycle {self._cycle}")
        while len(self._stages) <= cycle - self._cycle:
            before = self._stages[-1]
            stage = Signal(before.shape(), name=f"{self._name}_{len(self._stages)}", reset_less=self._clear is None)
            self._m.d.sync += stage.eq(before if self._clear is None else Mux(self._clear, 0, before))
            self._stages.append(stage)
        return self._stages[cycle - self._cycle]


def shape_of(words: Iterable[int]) -> Shape:
    """The shortest shape that holds all the words."""
    numbers = [int(word) for word in words]
    bits = max((~number if number < 0 else number).bit_length() for number in numbers)
    return signed(bits + 1) if min(numbers) < 0 else unsigned(max(1, bits))


def address_bits(depth: int) -> int:
    return max(1, (depth - 1).bit_length())


def read_only(
    m: Module, name: str, columns: Mapping[str, Sequence[int] | Words], address: Value, *, style: str | None = None
) -> dict[str, Value]:
    """Each column's entry at `address`, a cycle later. Columns that never vary take no memory.

    `style` is synthesis's "block" or "logic", where its choice matters. With "block" the address must stay inside the
    columns; otherwise any address reads something defined.
    """
    found: dict[str, Value] = {key: Const(int(column[0])) for key, column in columns.items()}
    shapes = {key: shape_of(column) for key, column in columns.items() if min(column) != max(column)}
    if not shapes:
        return found
    depth = len(next(iter(columns.values())))
    rows = [0] * (depth if style == "block" else 1 << address_bits(depth))
    starts, width = {}, 0
    for key, shape in shapes.items():
        for index, word in enumerate(columns[key]):
            rows[index] |= (int(word) % (1 << shape.width)) << width
        starts[key], width = width, width + shape.width
    m.submodules[name] = memory = Memory(
        shape=width, depth=len(rows), init=rows, attrs={"rom_style": style} if style else None
    )
    port = memory.read_port()
    m.d.comb += port.addr.eq(address)
    for key, shape in shapes.items():
        bits = port.data[starts[key] : starts[key] + shape.width]
        found[key] = bits.as_signed() if shape.signed else bits
    return found


def constants(
    m: Module, name: str, columns: Mapping[str, Sequence[int] | Words], address: Value, *, style: str | None = None
) -> dict[str, Value]:
    """`read_only`, registered: READ_LATENCY cycles after the address."""
    return {
        key: word if isinstance(word, Const) else register(m, word, f"{name}_{key}")
        for key, word in read_only(m, name, columns, address, style=style).items()
    }


class Ram:
    """A memory with one write port. A word can be addressed from the cycle after its write."""

    def __init__(self, m: Module, name: str, depth: int, *, write: Value, address: Value, data: Value) -> None:
        self._m = m
        m.submodules[name] = self._memory = Memory(shape=data.shape(), depth=1 << address_bits(depth), init=[])
        port = self._memory.write_port()
        m.d.comb += [port.en.eq(write), port.addr.eq(address), port.data.eq(data)]

    def read(self, address: Value, *, domain: str = "sync") -> Value:
        """The word a cycle later, or at once in the "comb" domain."""
        port = self._memory.read_port(domain=domain)
        self._m.d.comb += port.addr.eq(address)
        return port.data


def is_among(value: Value, numbers: Iterable[int]) -> Value:
    return Cat(value == number for number in numbers).any()
