"""The inverse square root of a pivot."""

from amaranth import Cat, Const, Module, Mux, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.active_set.arithmetic import SEGMENT_BITS, fine, least_pivot, position_bits, root_bits
from almforge.golden.active_set.schedule import horner_bits, horner_terms, root_latency
from almforge.golden.formats import Format, Words
from almforge.golden.pipeline import READ_LATENCY, tree_stages
from almforge.hw.active_set.logarithm import leading, magnitude
from almforge.hw.lib.arithmetic import Term, adder_tree, partial_products, shift_and_add, to_signed
from almforge.hw.lib.registers import Line, constants, named, read_only, register


class InverseRoot(wiring.Component):
    """`inverse_root` of the model, for the magnitude of the diagonal `entry` that was last taken.

    `size` is that magnitude, from the next cycle on. `root`, and whether it is `fine`, stand from `latency` on. Only
    one pivot is worked on at a time, so no stage needs to keep pace with another.
    """

    def __init__(self, *, word: Format, table: Words, dsp_bits: int, in_logic: bool) -> None:
        self._word, self._table, self._dsp_bits, self._in_logic = word, table, dsp_bits, in_logic
        self.latency = root_latency(table, dsp_bits, in_logic)
        ports = {"entry": In(signed(word.bits)), "take": In(1), "size": Out(word.bits - 1)}
        super().__init__({**ports, "root": Out(signed(word.bits)), "fine": Out(1)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        word, table, floor = self._word, self._table, least_pivot(self._word).bit_length()
        with m.If(self.take):
            m.d.sync += self.size.eq(magnitude(self.entry))
        # Of a pivot below the floor, only the floor's own bit is seen.
        above = self.size[floor - 1 :]
        length = register(m, leading(m, Cat(Const(1, 1), above[1:]), 0)[0], "length")
        seen = register(m, Mux(above.any(), self.size, 0), "seen")
        bits = position_bits(table, 1)
        # The bits after the leading one, which is bit floor + length − 2.
        shifted = Cat(Const(0, SEGMENT_BITS + bits + 2), seen)[floor:] >> length
        mantissa = register(m, shifted[: SEGMENT_BITS + bits], "mantissa")

        exponents = [divmod(floor + count - 2 - word.fraction, 2) for count in range(len(above) + 1)]
        shifts = [root_bits(table) + e - (fine(word) if e >= 0 else word).fraction for e, _ in exponents]
        columns = {
            "octave": [octave for _, octave in exponents],
            "fine": [int(exponent >= 0) for exponent, _ in exponents],
            "shift": [shift - min(shifts) for shift in shifts],
        }
        scale = read_only(m, "scales", columns, length, style="logic")
        powers = {str(power): column for power, column in enumerate(table.T)}
        found = constants(m, "table", powers, Cat(mantissa[bits:], scale["octave"]))
        position = Line(m, mantissa[:bits], 0, "position")[READ_LATENCY]

        root = found[str(table.shape[1] - 1)]
        for power in reversed(range(1, table.shape[1])):
            root = self._horner(m, power, root, position, found[str(power - 1)])
        result = root[: root_bits(table) + 1].shift_left(-min(shifts)) >> register(m, scale["shift"], "shift")
        m.d.comb += [
            self.root.eq(register(m, result[: word.bits - 1], "root")),
            self.fine.eq(register(m, scale["fine"], "is_fine")),
        ]
        return m

    def _horner(self, m: Module, power: int, root: Value, position: Value, coefficient: Value) -> Value:
        """coefficient + ⌊root × position⌋."""
        root_width, kept = horner_bits(self._table, power)[0], position_bits(self._table, power)
        factor, part = named(m, root, "factor", signed(root_width)), position[len(position) - kept :]
        if self._in_logic:
            terms = [Term(register(m, shift_and_add(m, part, Term(factor)).value, "product"))]
        else:
            terms = partial_products(m, factor, to_signed(part), self._dsp_bits)
        stages = tree_stages(horner_terms(self._table, power, self._dsp_bits, self._in_logic), 1)
        (total,) = adder_tree(m, [*terms, Term(to_signed(coefficient), kept)], stages)
        return total.whole().shift_right(kept)
