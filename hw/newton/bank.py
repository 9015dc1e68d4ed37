"""A bank of cells, and the program memory that steers it and its writer."""

from collections.abc import Mapping, Sequence

from amaranth import Module, Mux, Value
from amaranth.lib.memory import Memory

from almforge.golden.formats import Words
from almforge.golden.newton.layout import SIDES
from almforge.hw.lib.registers import address_bits, constants, register

Row = Mapping[str, Value]


def fetched(m: Module, controls: Mapping[str, Words], counter: Value) -> Row:
    """The controls of the row that the program counter named READ_LATENCY cycles before."""
    return constants(m, "program", controls, counter)


def bank(m: Module, contents: Sequence[int], row: Row, *, word: Value, write: Value, target: Value) -> list[Value]:
    """Stores `word`. Returns the two ports' words, READ_LATENCY cycles after their addresses.

    A bypass gives a port the word that is being written in the cycle between.
    """
    # No cell is addressed in the cycle of its write, so synthesis need not say what that would give.
    m.submodules.cells = memory = Memory(
        shape=word.shape(), depth=1 << address_bits(len(contents)), init=contents, attrs={"no_rw_check": 1}
    )
    writer, found = memory.write_port(), []
    m.d.comb += [writer.en.eq(write), writer.addr.eq(target), writer.data.eq(word)]
    for side in SIDES:
        reader = memory.read_port()
        m.d.comb += reader.addr.eq(row[f"{side}_address"])
        found.append(register(m, Mux(row[f"{side}_bypass"], word, reader.data), f"{side}_word"))
    return found
