"""A lane: one memory, one product with its accumulator, and the key by which its rows compete in the argmax."""

import numpy as np
from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from almforge.golden.active_set.arithmetic import LOG_BITS, fine, sum_bits
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.model import KEY_BITS, LOG_BIAS
from almforge.golden.active_set.rows import STATE_BITS, Kind
from almforge.golden.active_set.schedule import ADDRESS, MASKED, WORD, Schedule
from almforge.golden.formats import Format, Words
from almforge.hw.active_set.logarithm import magnitude, rough_log
from almforge.hw.active_set.slots import Operand, Renew, gated, slot_layout
from almforge.hw.lib.arithmetic import adder_tree, partial_products, saturated
from almforge.hw.lib.registers import Line, Ram, any_of, named, read_only, register, replica


def lane_fields(schedule: Schedule) -> list[tuple[str, int]]:
    """The fields of a slot that a lane takes, each with its cycle. The port of ("group", 2) is `group2`."""
    result = schedule.result
    return [
        *((name, ADDRESS) for name in ("address", "group", "lane", "hit")),
        *((name, WORD - 1) for name in ("age", "others", "selected")),
        *((name, WORD) for name in ("square", "group", "renew", "commit", "born", "birth", "state")),
        *((name, result - 3) for name in ("first", "fine", "group")),
        *((name, result - 1) for name in ("fine", "kept", "score")),
        *((name, result) for name in ("write", "up")),
        ("ratio", result + 1),
        *((name, result + 3) for name in ("kept", "choose", "working", "ratio", "score")),
    ]


def offer_layout(design: ActiveSetDesign) -> data.StructLayout:
    """What a lane enters in the argmax."""
    slot = slot_layout(design)
    shapes = {name: slot[name].shape for name in ("lane", "state", "birth")}
    return data.StructLayout({"key": KEY_BITS, **shapes, "up": 1})


class Accumulator(wiring.Component):
    """result = `mac` of the model, over the products since the last `first`.

    The factors stand in cycle 0, `first` and `starts_fine` in cycle `stages`, `ends_fine` two later, and the result of
    the sum so far one after that.
    """

    def __init__(self, *, word: Format, terms: int, stages: int, dsp_bits: int, in_logic: bool) -> None:
        self._word, self._stages, self._dsp_bits, self._in_logic = word, stages, dsp_bits, in_logic
        self._bits = sum_bits(word, terms)
        flags = {name: In(1) for name in ("first", "starts_fine", "ends_fine")}
        super().__init__(
            {"left": In(signed(word.bits)), "right": In(signed(word.bits)), **flags, "result": Out(signed(word.bits))}
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        usual, finer = self._word.fraction, fine(self._word).fraction
        products = partial_products(m, self.left, self.right, self._dsp_bits, self._in_logic)
        (product,) = adder_tree(m, products, self._stages, 2 * self._word.bits)
        accumulator = Signal(signed(self._bits), name="so_far", reset_less=True)
        running = named(m, accumulator + product.whole(), "running", signed(self._bits))
        half = Mux(self.starts_fine, 1 << (finer - 1), 1 << (usual - 1))
        m.d.sync += accumulator.eq(Mux(self.first, half, running))
        total = register(m, running, "total")
        scaled = Mux(self.ends_fine, total.shift_right(finer), total.shift_right(usual))
        m.d.comb += self.result.eq(saturated(m, scaled, self._word.bits)[0])
        return m


class Lane(wiring.Component):
    """Serves rows `index`, `index` + lanes and so on. `lane_fields` lists the cycle of each control port.

    `scalar` stands in cycle WORD, and so does `tap`, which is the selected row's word, or 0; `tapped_state` is
    a cycle earlier. The `result` is written to `target` in its own cycle, and `loaded` stands in the one before.
    """

    def __init__(self, design: ActiveSetDesign, index: int, contents: Words) -> None:
        self._design, self._index, self._contents = design, index, contents
        slot, word = slot_layout(design), signed(design.word.bits)
        super().__init__(
            {
                **{f"{name}{cycle}": In(slot[name].shape) for name, cycle in lane_fields(design.schedule)},
                "target": In(slot["address"].shape),
                "scalar": In(word),
                "tap": Out(word),
                "tapped_state": Out(STATE_BITS),
                "result": Out(word),
                "loaded": Out(1),
                "offer": Out(offer_layout(design)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        design, result = self._design, self._design.schedule.result
        # No word is read in the cycle of its write, so synthesis need not say what that would give.
        m.submodules.memory = memory = Memory(
            shape=self.result.shape(), depth=len(self._contents), init=self._contents.tolist(), attrs={"no_rw_check": 1}
        )
        reader, writer = memory.read_port(), memory.write_port()
        m.d.comb += [reader.addr.eq(self._at("address", ADDRESS)), writer.addr.eq(self.target)]
        m.d.comb += [writer.en.eq(self._at("write", result)), writer.data.eq(self.result)]
        word = register(m, reader.data, "word")
        hit = (self._at("lane", ADDRESS) == self._index) & self._at("hit", ADDRESS)
        selected = Line(m, hit, ADDRESS, "selected")

        rows, early = self._rows(m, word, selected[WORD])
        m.d.comb += [
            self.tap.eq(gated(selected[WORD], word)),
            self.tapped_state.eq(gated(selected[WORD - 1], early[:STATE_BITS])),
        ]
        m.submodules.accumulator = accumulator = Accumulator(
            word=design.word,
            terms=design.most_terms,
            stages=design.schedule.sum_stages,
            dsp_bits=design.dsp_bits,
            in_logic=design.in_logic,
        )
        m.d.comb += [
            accumulator.left.eq(self._operand(m, word, selected[WORD - 1], early[STATE_BITS:])),
            accumulator.right.eq(replica(m, Mux(self._at("square", WORD), word, self.scalar), "scalar")),
            accumulator.first.eq(self._at("first", result - 3)),
            accumulator.starts_fine.eq(self._at("fine", result - 3)),
            accumulator.ends_fine.eq(self._at("fine", result - 1)),
            self.result.eq(accumulator.result),
        ]
        row = Line(m, rows.read(self._at("group", WORD)), WORD + 1, "row")
        m.d.comb += self.loaded.eq(row[MASKED - 1][1:STATE_BITS] != Kind.ZERO)
        self._compete(m, row)
        return m

    def _at(self, name: str, cycle: int) -> Value:
        return getattr(self, f"{name}{cycle}")

    def _rows(self, m: Module, word: Value, selected: Value) -> tuple[Ram, Value]:
        """Each row's state and birth, and those of the slot's row in the cycle before WORD."""
        renew, new = self._at("renew", WORD), Signal(STATE_BITS + len(self._at("birth", WORD)))
        write = (renew != Renew.NOTHING) | (selected & self._at("commit", WORD))
        rows = Ram(m, "rows", self._design.schedule.all_groups, write=write, address=self._at("group", WORD), data=new)
        early = rows.read(self._at("group", ADDRESS))
        old = register(m, early, "old")
        held = Mux(old[1:STATE_BITS] == Kind.ACTIVE, Cat(old[0], Const(Kind.INSIDE, 2)), old[:STATE_BITS])
        committed = Cat(self._at("state", WORD), Mux(self._at("born", WORD), self._at("birth", WORD), old[STATE_BITS:]))
        options = {Renew.NOTHING: committed, Renew.LOAD: word[:STATE_BITS], Renew.HOLD: held}
        m.d.comb += new.eq(any_of(gated(renew == way, value) for way, value in options.items()))
        return rows, early

    def _operand(self, m: Module, word: Value, selected: Value, birth: Value) -> Value:
        """The word, 0 or ±1, in cycle OPERANDS."""
        kind, one = self._at("selected", WORD - 1), 1 << self._design.word.fraction
        takes_part = Mux(selected, kind == Operand.WORD, self._at("others", WORD - 1))
        keeps = register(m, takes_part & (self._at("age", WORD - 1) >= birth), "keeps")
        unit = register(m, selected & (kind >= Operand.ONE), "unit")
        minus = register(m, selected & (kind == Operand.MINUS_ONE), "minus")
        return register(m, gated(keeps, word) | gated(unit, one) | gated(minus, -one), "operand", word.shape())

    def _constants(self, m: Module, state: Value, cycle: int) -> dict[str, Value]:
        """By group and state, a cycle later. What lies past the rows is never broken."""
        design, lanes, states = self._design, self._design.lanes, 1 << STATE_BITS
        size, places = len(design.rows), self._index + lanes * np.arange(design.schedule.groups)
        real, rows = places < size, np.minimum(places, size - 1)
        low, high = design.intervals[:, :, rows] * real
        inactive = np.arange(states)[:, None] < 2 * Kind.ACTIVE
        margin = np.where(real, design.rows.margin[rows] * inactive, LOG_BIAS - 1)
        columns = {"low": low, "high": high, "margin": margin}
        group = register(m, self._at("group", cycle - 1), "group")
        return read_only(
            m, "intervals", {name: column.T.ravel() for name, column in columns.items()}, Cat(state, group)
        )

    def _compete(self, m: Module, row: Line) -> None:
        """The keys of the model's `start`, `choose` and `ratio_test`."""
        bits, cycle = self._design.word.bits, self._design.schedule.result
        found = self._constants(m, row[cycle - 2][:STATE_BITS], cycle - 2)
        plain = self._at("kept", cycle - 1) | self._at("score", cycle - 1)
        low, high = (register(m, gated(~plain, found[end]), end, signed(bits)) for end in ("low", "high"))
        above, below = register(m, self.result - high, "above"), register(m, self.result - low, "below")
        # In a ratio test, the result before a free value is its entry in the column.
        rising = register(m, register(m, self.result[-1], "negative") == self._at("up", cycle), "rising")

        testing = self._at("ratio", cycle + 1)
        up = named(m, Mux(testing, rising, ~above[-1]), "up")
        nothing = Mux(testing, Mux(rising, ~above[-1], below[-1]), above[-1] & ~below[-1])
        size = named(m, gated(~nothing, magnitude(named(m, Mux(up, above, below), "distance"))), "excess")
        ups = Line(m, up, cycle + 1, "ups")
        log, top = rough_log(m, size), register(m, size[max(0, bits - 1 - KEY_BITS) : bits - 1], "top")
        score = register(m, gated(ups[cycle + 2], top), "score")
        earlier = Signal(LOG_BITS, reset_less=True)
        with m.If(self._at("kept", cycle + 3)):
            m.d.sync += earlier.eq(log)

        active = register(m, row[cycle + 2][1:STATE_BITS] == Kind.ACTIVE, "active")
        broken = log > Line(m, found["margin"], cycle - 1, "margin")[cycle + 3]
        keys = [
            (
                self._at("choose", cycle + 3) & broken,
                Cat((Cat(0, log) + LOG_BIAS - earlier)[: LOG_BITS + 2], self._at("working", cycle + 3), active),
            ),
            (self._at("ratio", cycle + 3) & active & earlier.any(), (Cat(earlier, 1) - log)[: LOG_BITS + 1]),
            (self._at("score", cycle + 3), score),
        ]
        m.d.comb += [
            self.offer.key.eq(register(m, any_of(gated(*key) for key in keys), "key")),
            self.offer.lane.eq(self._index),
            Cat(self.offer.state, self.offer.birth).eq(row[cycle + 4]),
            self.offer.up.eq(ups[cycle + 4]),
        ]
