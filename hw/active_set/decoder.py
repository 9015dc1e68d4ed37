"""From where the sequencer stands to a slot for the lanes, and the scalar that goes with it."""

from amaranth import Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.memory import Columns
from almforge.golden.active_set.rows import STATE_BITS, Kind
from almforge.golden.active_set.schedule import GATHERED
from almforge.hw.active_set.sequencer import position_layout
from almforge.hw.active_set.slots import Operand, Renew, gated, slot_layout
from almforge.hw.lib.registers import Line, Ram, address_bits, any_of, named, register


def _one_of(*options: tuple[Value, Value | int]) -> Value:
    return any_of(gated(*option) for option in options)


class Decoder(wiring.Component):
    """The position `at` stands in cycle 0, its `slot` and `row` in cycle 1, and its `scalar` in cycle 3.

    The scalars come from the pivot unit, from the input words, and from a list of what was gathered: a `word` of the
    history in cycle GATHERED of its slot, or a `multiplier` a cycle later.
    """

    def __init__(self, design: ActiveSetDesign) -> None:
        self._design, word = design, signed(design.word.bits)
        super().__init__(
            {
                "at": In(position_layout(design)),
                "input_word": In(signed(design.port_bits)),
                "input_index": In(range(len(design.inputs))),
                **{name: In(word) for name in ("word", "multiplier", "root", "length", "held", "room")},
                **{name: In(1) for name in ("input_write", "is_history", "is_multiplier", "pivots")},
                "next_state": In(STATE_BITS),
                "slot": Out(slot_layout(design)),
                "row": Out(address_bits(len(design.rows))),
                "scalar": Out(word),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        at, design = self.at, self._design
        m.d.sync += self.row.eq(at.row.lane + _times(at.row.group, design.lanes, design.schedule.groups))
        self._first_term = named(m, at.term == 0, "first_term")
        self._leaving = register(m, at.row.state[1:] == Kind.ACTIVE, "leaving")
        self._slot(m)
        self._scalar(m)
        return m

    def _slot(self, m: Module) -> None:
        at, columns, schedule, first_term = self.at, Columns.of(self._design), self._design.schedule, self._first_term
        newest = register(m, at.age + 1, "newest")
        # A check reads ahead by two terms in the list of the scanned rows' columns.
        index, scanned = register(m, at.count, "index"), register(m, at.scanned, "scanned")
        source = register(m, at.source + self.row, "source")
        listed = Ram(
            m,
            "columns",
            len(self._design.rows),
            write=scanned,
            address=index,
            data=named(m, self.row + columns.matrix + 1, "matrix_column"),
        )
        listed_column = register(m, listed.read(at.term), "listed_column")

        update = [named(m, at.update & bit, "update") for bit in at.update_term]
        second_term, u = at.term == 1, gated(self.pivots, newest)
        column = _one_of(
            (at.score | at.offsets | at.start, at.place),
            (
                at.check,
                Mux(
                    first_term,
                    Mux(at.relaxing, columns.matrix - 1, columns.matrix),
                    Mux(second_term, columns.offsets, listed_column),
                ),
            ),
            (at.history, at.term),
            (at.column & ~at.last_term, Mux(first_term, source, at.term)),
            (at.pivot | update[0], columns.diagonal),
            (at.free | at.scanned | at.output | update[2] | (at.column & at.last_term), columns.free),
            (update[1] | update[4], u),
        )
        gathers = at.history | at.pivot | at.free | at.scanned | at.output
        diagonal = named(m, ((at.start | at.check) & first_term) | update[1], "ends_diagonal")
        free = named(m, (at.start | at.check | at.update) & at.last_term, "ends_free")
        entry = named(m, at.column & (at.term == at.age), "ends_entry")
        sweeping = (at.score | at.offsets | at.start | at.check | at.column | at.scale | at.update) & at.advances
        is_open = Signal(name="is_open")
        with m.If(sweeping):
            m.d.sync += is_open.eq(~(at.last_term | diagonal | entry | at.scale))
        keys = {
            "choose": free & (at.group < schedule.groups),
            "ratio": at.column & at.last_term & ~self._leaving,
            "score": at.score & at.last_term,
        }
        keyed = free | keys["ratio"] | keys["score"]
        minus = at.scale & ~self._leaving
        fields = {
            "address": column + Mux(gathers, at.row.offset, at.offset),
            "target": _one_of(
                (at.offsets, columns.offsets), (diagonal, columns.diagonal), (free, columns.free), (at.scale, newest)
            ),
            "group": Mux(gathers, at.row.group, at.group),
            "offset": at.offset,
            "lane": at.row.lane,
            "hit": gathers | ((at.scale | at.update) & (at.group == at.row.group)),
            "age": Mux(at.column & ~at.last_term, at.term, -1),
            "first": ~is_open,
            "others": sweeping & ~update[3] & ~(update[1] & ~self.pivots),
            "selected": _one_of(
                (at.scale | (update[3] & self.pivots), Cat(minus, 1)),
                (Mux(self.pivots, update[0] | update[2], update[1] | update[3]), Operand.ZERO),
            ),
            "square": update[1],
            "fine": at.scale,
            "write": (at.offsets & at.last_term) | diagonal | free | entry | at.scale,
            "kept": diagonal | entry,
            "opens": keyed & (at.group == 0),
            "decides": keyed & at.last_group,
            **keys,
            "commit": update[0],
            "born": self.pivots,
            "birth": newest,
            "state": self.next_state,
            "up": at.row.up,
            "renew": _one_of(
                (at.offsets & at.last_term & ~at.warm, Renew.CLEAR),
                (at.start & first_term, Renew.LOAD),
                (at.check & first_term, Mux(at.relaxing, Renew.CLEAR, Renew.HOLD)),
            ),
            "working": at.group < schedule.working_groups,
            "history": at.history,
            "pivot": at.pivot,
            "free": at.free,
            "multiplier": at.scanned,
        }
        m.d.sync += [self.slot[name].eq(value) for name, value in fields.items()]

    def _scalar(self, m: Module) -> None:
        at, design, first_term = self.at, self._design, self._first_term
        terms = len(at.term)
        inputs = Ram(
            m,
            "inputs",
            len(design.inputs) + 1,
            write=self.input_write,
            address=self.input_index + 1,
            data=self.input_word,
        )
        place = Line(m, Mux(at.scanned, at.count + 2, at.term)[:terms], 0, "place")
        is_multiplier = register(m, self.is_multiplier, "is_multiplier")
        # Where a step cuts a scan short, its first word can meet the scan's last.
        gathered = Ram(
            m,
            "gathered",
            design.most_terms,
            write=self.is_history | is_multiplier,
            address=Mux(self.is_history, place[GATHERED], place[GATHERED + 1]),
            data=named(m, Mux(self.is_history, self.word, self.multiplier), "gathered_word"),
        )
        entered = Ram(
            m, "signs", design.history + 2, write=at.scale, address=at.age + 1, data=named(m, ~self._leaving, "enters")
        )

        # The sign that the stored diagonal has: minus after a row has entered.
        flipped = Signal(name="flipped")
        with m.If(at.start | at.check):
            m.d.sync += flipped.eq(0)
        with m.Elif(at.update & at.last_term & at.last_group & self.pivots):
            m.d.sync += flipped.eq(~self._leaving)

        update = [at.update & bit for bit in at.update_term]
        on_inputs, on_history = at.score | at.offsets | at.start, at.column & ~first_term & ~at.last_term
        on_list = at.check & (at.term >= 2)
        kinds = {
            "input": on_inputs & ~first_term & ~at.last_term,
            "list": on_list | on_history,
            "history": on_history,
            "one": (on_inputs & (first_term | at.last_term))
            | (at.check & ~on_list)
            | (at.column & ~on_history)
            | update[0]
            | update[2],
            "root": at.scale,
            "held": update[3],
            "length": update[4] & self.pivots,
            "room": update[4] & ~self.pivots,
            "minus": on_list | (update[0] & self.pivots & (flipped == self._leaving)) | (update[4] & ~self._leaving),
        }
        kind = {name: register(m, when, f"takes_{name}") for name, when in kinds.items()}
        direct = _one_of(
            (kind["one"], design.one),
            *((kind[name], getattr(self, name)) for name in ("root", "held", "length", "room")),
        )
        parts = (direct, gated(kind["input"], inputs.read(at.term)), gated(kind["list"], gathered.read(at.term)))
        scalar = any_of(register(m, part, "part", self.scalar.shape()) for part in parts)
        minus = register(m, kind["minus"] | (kind["history"] & entered.read(at.term)), "minus")
        m.d.comb += self.scalar.eq(register(m, (scalar ^ minus.replicate(len(scalar))) + minus, "broadcast"))


def _times(index: Value, factor: int, count: int) -> Value:
    """index × factor for an index below `count`, by a table: a product would take a DSP block."""
    return _one_of(*((index == k, k * factor) for k in range(count)))
