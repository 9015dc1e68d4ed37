"""A lane: its side of the crossbar, one product with its accumulator, and the bank that it writes."""

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.layout import SIDES, Accumulate
from almforge.golden.newton.pipeline import Depths
from almforge.golden.newton.program import Operation
from almforge.hw.lib.arithmetic import adder_tree, partial_products
from almforge.hw.lib.registers import named, register, select
from almforge.hw.newton.bank import Row, bank, fetched


class Lane(wiring.Component):
    """result = `finish` of `rounded_sums` in the model, `Depths.result` cycles after the sum's last slot.

    `left` and `right` are the ports of all banks, and `words` those of its own. `cut` stands with a saturated result.
    """

    def __init__(self, design: NewtonDesign, index: int) -> None:
        self._design, self._index, word = design, index, signed(design.word.bits)
        super().__init__(
            {
                "counter": In(range(design.layout.rows)),
                **{side: In(word).array(design.lanes + 1) for side in SIDES},
                "words": Out(word).array(len(SIDES)),
                "result": Out(word),
                "cut": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        design, layout = self._design, self._design.layout
        row = fetched(m, layout.banks[self._index] | layout.lanes[self._index], self.counter)
        left, right = (
            register(m, select(row[f"{side}_bank"], getattr(self, side)), f"{side}_factor") for side in SIDES
        )
        products = partial_products(m, left, right, design.dsp_bits)
        stages = Depths.of(design.word, design.dsp_bits).lane_stages
        (product,) = adder_tree(m, products, stages, 2 * design.word.bits)
        self._finish(m, row, self._accumulate(m, row, product.whole()))
        contents = layout.contents[self._index]
        words = bank(m, contents, row, word=self.result, write=row["write"], target=row["target"])
        m.d.comb += [port.eq(word) for port, word in zip(self.words, words, strict=True)]
        return m

    def _accumulate(self, m: Module, row: Row, product: Value) -> Value:
        """The rounded sum so far, a cycle later."""
        accumulator, fraction = self._design.named_formats["accumulator"], self._design.word.fraction
        so_far, negate = Signal(signed(accumulator.bits), name="so_far", reset_less=True), row["negate"][0]
        addend = named(m, product, "addend", so_far.shape()) ^ negate.replicate(accumulator.bits)
        # The bit below carries the 1 that completes the negation.
        running = named(m, (Cat(Const(1, 1), so_far) + Cat(negate, addend))[1:], "running", so_far.shape())
        with m.If(row["accumulate"] != Accumulate.HOLD):
            m.d.sync += so_far.eq(Mux(row["accumulate"] == Accumulate.ADD, running, 1 << (fraction - 1)))
        return register(m, running.shift_right(fraction), "total")

    def _finish(self, m: Module, row: Row, total: Value) -> None:
        word, operation, negative = self._design.word, row["operation"], total[-1]
        is_flag = operation >= Operation.NONZERO
        zero = named(m, is_flag | ((operation == Operation.RELU) & negative), "zero")
        beyond = named(m, Mux(negative, ~total[word.bits - 1 :].all(), total[word.bits - 1 :].any()), "beyond")
        flag = is_flag & Mux(operation == Operation.NONZERO, total.any(), ~negative)
        held = Mux(beyond, Mux(negative, word.smallest, word.largest), total[: word.bits].as_signed())
        result = register(m, Mux(zero, 0, held) | flag.shift_left(word.fraction), "finished", self.result.shape())
        m.d.comb += [self.result.eq(result), self.cut.eq(register(m, row["ends"] & beyond & ~zero, "was_cut"))]
