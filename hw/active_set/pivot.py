"""The middle of the core: the scalar arithmetic on the one row that has been gathered from the lanes."""

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.active_set.arithmetic import LOG_BITS, LOG_FRACTION, fine
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.rows import STATE_BITS, Kind
from almforge.golden.active_set.schedule import GATHERED
from almforge.golden.pipeline import READ_LATENCY, tree_stages
from almforge.hw.active_set.logarithm import magnitude, rough_log
from almforge.hw.active_set.root import InverseRoot
from almforge.hw.active_set.slots import gated
from almforge.hw.lib.arithmetic import BoxClamp, Term, adder_tree, partial_products, saturated, shift_and_add
from almforge.hw.lib.registers import Line, Ram, address_bits, constants, named, register


class PivotUnit(wiring.Component):
    """The scalars of the model's `enter`, `leave` and `pivot`, and the multipliers of its `gather`.

    A slot's `row` stands in cycle 1, the row's `state` and `up` in the cycle before GATHERED, and its `word` in that
    one, with the strobe that says what it is. A `multiplier` stands a cycle later, with `at_hard_end`. What follows
    from a pivot and a free value stands until the next ones, well before the schedule asks for it.
    """

    def __init__(self, design: ActiveSetDesign) -> None:
        self._design, word = design, signed(design.word.bits)
        super().__init__(
            {
                "row": In(address_bits(len(design.rows))),
                "state": In(STATE_BITS),
                "word": In(word),
                **{name: In(1) for name in ("up", "is_pivot", "is_free", "is_multiplier")},
                **{name: Out(word) for name in ("multiplier", "root", "length", "held", "room")},
                **{name: Out(1) for name in ("at_hard_end", "fine", "pivots", "ends_hard")},
                # The key that a blocking row must pass, and the state that the row will take.
                "threshold": Out(LOG_BITS + 1),
                "next_state": Out(STATE_BITS),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        design, rows, bits = self._design, self._design.rows, self._design.word.bits
        row, shape = Line(m, self.row, 1, "row"), signed(bits)
        columns = {name: getattr(rows, name) for name in ("lower", "upper", "least", "most")}
        columns |= dict(zip(("hard_below", "hard_above"), rows.hard_ends(), strict=True))
        found = constants(m, "rows", columns | {"equal": rows.lower == rows.upper}, row[GATHERED - 1 - READ_LATENCY])
        write = register(m, self.is_multiplier, "write")
        multipliers = Ram(m, "multipliers", len(rows), write=write, address=row[GATHERED + 1], data=self.multiplier)
        inside = register(m, multipliers.read(row[GATHERED - 1 - READ_LATENCY]), "inside")

        kind = self.state[1:]
        active, upper = kind == Kind.ACTIVE, named(m, Mux(kind == Kind.ZERO, self.up, self.state[0]), "upper")
        low = named(m, gated(~upper | found["equal"], found["least"]), "low", shape)
        high = named(m, gated(upper | found["equal"], found["most"]), "high", shape)
        limit = named(m, Mux(upper, found["upper"], found["lower"]), "limit", shape)
        held = gated(kind == Kind.INSIDE, inside) | gated(kind == Kind.END, Mux(upper, high, low))
        held, stop = named(m, held, "held_multiplier", shape), named(m, Mux(self.up, high, low), "stop")
        at_end = gated((self.up == upper) | found["equal"], Cat(self.up, Const(Kind.END, 2)))

        # A multiplier that is held is clamped to itself.
        m.submodules.clamp = clamp = BoxClamp(bits=bits)
        m.d.comb += [
            clamp.value.eq(self.word),
            clamp.lower.eq(register(m, Mux(active, low, held), "least")),
            clamp.upper.eq(register(m, Mux(active, high, held), "most")),
            self.multiplier.eq(clamp.point),
            self.at_hard_end.eq(
                Line(m, (kind == Kind.END) & Mux(upper, found["hard_above"], found["hard_below"]), 0, "at_hard_end")[2]
                & write
            ),
        ]

        def taken(value: Value, name: str) -> Signal:
            kept = Signal(value.shape(), name=name, reset_less=True)
            with m.If(self.is_free):
                m.d.sync += kept.eq(value)
            return kept

        base = register(m, Mux(active, limit, held), "base")
        excess = saturated(m, taken(self.word - register(m, Mux(active, stop, limit), "target"), "excess"), bits)[0]
        m.d.comb += self.room.eq(saturated(m, taken(register(m, stop, "end") - base, "room"), bits)[0])
        m.d.comb += self.held.eq(taken(base, "taken_base"))
        hard = Mux(self.up, found["hard_above"], found["hard_below"]) & at_end.any()
        m.d.sync += self.ends_hard.eq(taken(register(m, hard, "hard"), "is_hard") & (self.next_state[1:] == Kind.END))
        states = taken(register(m, Cat(active, upper, at_end), "next_states"), "states")

        m.submodules.root = root = InverseRoot(
            word=design.word, table=design.root_table, dsp_bits=design.dsp_bits, in_logic=design.in_logic
        )
        m.d.comb += [
            root.entry.eq(self.word),
            root.take.eq(self.is_pivot),
            self.root.eq(root.root),
            self.fine.eq(root.fine),
        ]
        self._length(m, excess)
        moves = self._rank(m, root.size, excess)
        m.d.sync += self.pivots.eq(states[0] | ~moves)
        m.d.sync += self.next_state.eq(Mux(states[0] | moves, states[2:], Cat(states[1], Const(Kind.ACTIVE, 2))))
        return m

    def _length(self, m: Module, excess: Value) -> None:
        """round(excess × root): the multiple of u that takes the excess away."""
        design, root = self._design, register(m, self.root, "factor")
        usual, finer = design.word.fraction, fine(design.word).fraction
        if design.in_logic:
            terms = [Term(register(m, shift_and_add(m, root[:-1], Term(excess)).value, "product"))]
        else:
            terms = partial_products(m, register(m, excess, "multiplicand"), root, design.dsp_bits)
        (product,) = adder_tree(m, terms, tree_stages(len(terms), 1))
        doubled = Mux(self.fine, product.whole().shift_right(finer - 1), product.whole().shift_right(usual - 1))
        rounded = register(m, (doubled + 1).shift_right(1), "rounded")
        m.d.comb += self.length.eq(saturated(m, rounded, design.word.bits)[0])

    def _rank(self, m: Module, size: Value, excess: Value) -> Value:
        """Whether the multiplier reaches its end before the row its limit."""
        pivot, distance, room = (rough_log(m, one) for one in (size, magnitude(excess), magnitude(self.room)))
        one = Const((self._design.word.fraction + 1) << LOG_FRACTION, LOG_BITS)
        to_limit = register(m, Cat(pivot, 1) - distance, "to_limit", self.threshold.shape())
        to_end = register(m, Cat(one, 1) - room, "to_end", self.threshold.shape())
        moves = register(m, to_end > to_limit, "moves")
        m.d.sync += self.threshold.eq(Mux(moves, to_end, to_limit))
        return moves
