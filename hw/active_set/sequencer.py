"""The model's `run`, as a state machine that steps through one slot in each cycle."""

from enum import Enum, auto

from amaranth import Cat, Const, Module, Mux, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.memory import Columns
from almforge.golden.active_set.rows import Kind
from almforge.golden.active_set.schedule import LEAST_GAP, OUTPUT_LEAD, SCALAR_LATENCY, SCAN_GAP
from almforge.hw.active_set.lane import offer_layout
from almforge.hw.active_set.slots import gated, slot_layout
from almforge.hw.lib.registers import address_bits, any_of, named, read_only, register


class Phase(Enum):
    """The sweeps, and the waits before them. The schedule counts the cycles of each.

    One runs at a time, but for SCAN and OUTPUT. Those begin during CHOOSE, in case no step follows.
    """

    SCORE = auto()
    OFFSETS = auto()
    BEFORE_START = auto()
    START = auto()
    SCAN = auto()
    BEFORE_CHECK = auto()
    CHECK = auto()
    CHOOSE = auto()
    # Gathers a row's entries in the history, then its pivot, then its free value.
    HISTORY = auto()
    PIVOT = auto()
    FREE = auto()
    BEFORE_COLUMN = auto()
    COLUMN = auto()
    BEFORE_SCALE = auto()
    SCALE = auto()
    RATIO_TEST = auto()
    UPDATE = auto()
    OUTPUT = auto()


def row_layout(design: ActiveSetDesign) -> data.StructLayout:
    """An offer, and the place of its group."""
    slot = slot_layout(design)
    return data.StructLayout(
        {**offer_layout(design).members, **{name: slot[name].shape for name in ("group", "offset")}}
    )


def position_layout(design: ActiveSetDesign) -> data.StructLayout:
    """Where the sequencer stands in cycle 0 of a slot."""
    slot = slot_layout(design)
    return data.StructLayout(
        {
            **{phase.name.lower(): 1 for phase in Phase},
            # Low while a sweep waits for an input word. `scanned` marks a row that the scan has found.
            **dict.fromkeys(("advances", "scanned", "last_term", "last_group"), 1),
            "term": address_bits(design.most_terms + 1),
            # The column of a term that is on an input.
            "place": slot["address"].shape,
            **{name: slot[name].shape for name in ("group", "offset")},
            # One bit for each of the five terms of an update.
            "update_term": 5,
            # The row that is being gathered or pivoted.
            "row": row_layout(design),
            # The history's length; the rows that the scan has found; and where the columns of this round's T begin.
            "age": slot["age"].shape,
            "count": address_bits(len(design.rows) + 2),
            "source": slot["address"].shape,
            # The solve began warm; a hard multiplier has reached its end; this check begins the solve again for that.
            **dict.fromkeys(("warm", "infeasible", "relaxing"), 1),
        }
    )


class Sequencer(wiring.Component):
    """Waits for input words, and runs while it is `busy`. Then it steps through the outputs, until `restart`.

    `arrived` is high for each input word that a slot can read, and `warm` stands from before the last. `scored`,
    `chosen` or `tested` is high in the cycle in which the argmax's `best` is final. `loaded` marks the lanes whose row
    in `scan_group` has a multiplier.
    """

    def __init__(self, design: ActiveSetDesign) -> None:
        self._design = design
        super().__init__(
            {
                **{name: In(1) for name in ("arrived", "warm", "late", "restart", "found", "pivots", "ends_hard")},
                **{name: In(1) for name in ("scored", "chosen", "tested")},
                "best": In(row_layout(design)),
                "loaded": In(design.lanes),
                "scan_group": Out(slot_layout(design)["group"].shape),
                "at": Out(position_layout(design)),
                **{name: Out(1) for name in ("busy", "stepped")},
            }
        )

    def elaborate(self, platform: object) -> Module:
        return _Builder(self, self._design).build()


class _Builder:
    def __init__(self, ports: Sequencer, design: ActiveSetDesign) -> None:
        self.m, self.ports, self.design = Module(), ports, design
        self.schedule, self.columns = design.schedule, Columns.of(design)
        self.first = Phase.SCORE if design.starts else Phase.OFFSETS
        self.phase = {phase: Signal(name=phase.name.lower(), init=phase is self.first) for phase in Phase}
        self.moves: list[tuple[Phase | None, Value, Phase | None]] = []
        groups = self.schedule.score_groups or self.schedule.all_groups
        first_column = self.columns.scores if design.starts else self.columns.input_map
        initial = {"term": 1, "place": first_column, "last_group": groups == 1, "update_term": 1}
        shapes = {name: field.shape for name, field in ports.at.shape() if name.upper() not in Phase.__members__}
        self.at = {
            name: Signal(data.Layout.cast(shape).size if name == "row" else shape, name=name, init=initial.get(name, 0))
            for name, shape in shapes.items()
        }
        self.row = row_layout(design)(self.at["row"])
        self.wide = Signal(name="wide")
        # High in the last slot of a group, and of a sweep.
        self.group_ends = named(self.m, self.at["last_term"] | self.phase[Phase.SCALE], "group_ends")
        self.ends = named(self.m, self.group_ends & self.at["last_group"], "sweep_ends")

    def build(self) -> Module:
        m, ports = self.m, self.ports
        self.begin()
        self.choose()
        self.step()
        self.scan()
        self.count_terms()
        self.count_groups()
        self.count_outputs()
        # Last, so that it overrides the scan's row and the outputs'.
        with m.If(self.steps):
            m.d.sync += self.at["row"].eq(Mux(self.holding, self.waiting, ports.best.as_value()))
        for phase, now in self.phase.items():
            leaves = any_of(when for source, when, _ in self.moves if source is phase)
            enters = any_of(
                self.phase[source] & when if source else when for source, when, target in self.moves if target is phase
            )
            m.d.sync += now.eq((now & ~leaves) | enters)
            m.d.comb += ports.at[phase.name.lower()].eq(now)
        m.d.comb += [ports.at[name].eq(signal) for name, signal in self.at.items()]
        with m.If(ports.restart):
            fresh = [self.at[name] for name in ("term", "place", "last_term", "last_group", "group", "offset")]
            m.d.sync += [signal.eq(signal.init) for signal in (*self.phase.values(), *fresh, self.streaming)]
        return m

    def move(self, source: Phase | None, when: Value, target: Phase | None) -> None:
        self.moves.append((source, when, target))

    def during(self, *phases: Phase) -> Value:
        return any_of(self.phase[phase] for phase in phases)

    def since(self, event: Value, cycles: int, name: str) -> Value:
        """High from the cycle in which a move makes the next phase begin that many cycles after the last event."""
        assert cycles >= LEAST_GAP
        left, over = Signal(range(cycles), name=f"{name}_left"), Signal(name=name)
        with self.m.If(event):
            self.m.d.sync += [left.eq(cycles - LEAST_GAP), over.eq(cycles == LEAST_GAP)]
        with self.m.Elif(left != 0):
            self.m.d.sync += [left.eq(left - 1), over.eq(left == 1)]
        return over

    def fork(self, cycles: int, when: Value, target: Phase) -> None:
        """Begins a phase beside CHOOSE, that many cycles after the sweep before. A step cuts it short."""
        name = target.name.lower()
        due = self.since(self.during(Phase.START, Phase.CHECK, Phase.UPDATE), cycles, f"{name}_due")
        self.move(None, self.phase[Phase.CHOOSE] & due & ~register(self.m, due, f"{name}_was_due") & when, target)
        self.move(target, self.steps, None)

    def sticky(self, event: Value, cleared: Value, name: str) -> Signal:
        seen = Signal(name=name)
        self.m.d.sync += seen.eq((seen | event) & ~cleared)
        return seen

    def begin(self) -> None:
        m, ports, at, phase = self.m, self.ports, self.at, self.phase
        self.streaming = Signal(init=1, name="streaming")
        with m.If(ports.arrived & (at["term"] == self.schedule.inputs)):
            m.d.sync += self.streaming.eq(0)
        m.d.comb += at["advances"].eq(~self.streaming | ports.arrived)
        stored = named(m, ~ports.warm if self.design.starts else Const(0), "stored_start")
        self.move(Phase.SCORE, self.ends, Phase.OFFSETS)
        self.move(Phase.OFFSETS, self.ends & stored, Phase.BEFORE_START)
        self.move(Phase.OFFSETS, self.ends & ~stored, Phase.BEFORE_CHECK)
        self.move(Phase.BEFORE_START, self.sticky(ports.scored, phase[Phase.CHOOSE], "has_start"), Phase.START)
        self.move(Phase.START, self.ends, Phase.CHOOSE)

        # The start's number, lane + lanes × group, times its size.
        size, self.start_column = self.columns.start_size, Signal.like(at["place"], name="start_column")
        numbers = {"lane": range(self.design.lanes), "group": range(0, len(self.design.starts), self.design.lanes)}
        parts = [
            any_of(gated(ports.best[name] == k, base + size * number) for k, number in enumerate(numbers[name]))
            for name, base in (("lane", self.columns.starts), ("group", 0))
        ]
        place = Signal(len(ports.best.lane) + len(ports.best.group), name="start_place")
        with m.If(ports.scored):
            m.d.sync += [self.start_column.eq(parts[0] + parts[1]), place.eq(Cat(ports.best.lane, ports.best.group))]
        sources = [0] * (1 << len(place))
        for number, source in enumerate(self.columns.sources):
            sources[number % self.design.lanes + (number // self.design.lanes << len(ports.best.lane))] = source
        self.start_source = read_only(m, "sources", {"source": sources}, place, style="logic")["source"]
        m.d.comb += at["warm"].eq(ports.warm)
        with m.If(phase[Phase.OFFSETS] & at["last_term"] & ~ports.warm):
            m.d.sync += [at["count"].eq(0), self.wide.eq(0)]

    def choose(self) -> None:
        m, ports, at, phase = self.m, self.ports, self.at, self.phase
        self.holding, self.waiting = Signal(name="holding"), Signal.like(self.at["row"], name="waiting")
        checked, full = Signal(name="checked"), Signal(name="full")
        m.d.sync += full.eq(at["age"] == self.design.history)
        with m.If(self.during(Phase.START, Phase.CHECK, Phase.UPDATE)):
            m.d.sync += checked.eq(phase[Phase.CHECK] & ~at["relaxing"])
        with m.If(self.during(Phase.START, Phase.CHECK)):
            source = Mux(phase[Phase.START], self.start_source, self.columns.matrix + 1)
            m.d.sync += [at["age"].eq(0), at["source"].eq(source), self.holding.eq(0)]

        relaxed, must_relax = Signal(name="relaxed"), Signal(name="must_relax")
        m.d.sync += must_relax.eq(at["infeasible"] & ~relaxed)
        # A row that leaves only because a start put its multiplier too far out shows nothing.
        if self.design.relaxes:
            with m.If(ports.stepped & ports.ends_hard & (self.holding | ~ports.pivots)):
                m.d.sync += at["infeasible"].eq(1)
        with m.If(phase[Phase.CHOOSE]):
            m.d.sync += at["relaxing"].eq(ports.chosen & must_relax & ~ports.late)
        with m.If(phase[Phase.CHECK] & at["relaxing"]):
            m.d.sync += [relaxed.eq(1), self.wide.eq(1)]
        with m.If(ports.restart):
            m.d.sync += [relaxed.eq(0), at["infeasible"].eq(0)]

        must_check = ports.late | full | must_relax | (checked & relaxed)
        written = self.since(phase[Phase.UPDATE], self.schedule.stored, "written")
        resumes = named(m, phase[Phase.CHOOSE] & self.holding & written & ~must_check, "resumes")
        chosen = named(m, phase[Phase.CHOOSE] & ports.chosen, "has_chosen")
        self.steps = named(m, resumes | (chosen & ports.found & ~must_check), "steps")
        self.move(Phase.CHOOSE, self.steps, Phase.HISTORY)
        self.move(Phase.CHOOSE, chosen & ~self.steps & ~checked, Phase.BEFORE_CHECK)
        self.move(Phase.CHOOSE, chosen & checked, None)
        self.fork(self.schedule.scan_delay, ~checked & ~resumes, Phase.SCAN)
        self.fork(self.schedule.decided - OUTPUT_LEAD, checked, Phase.OUTPUT)
        m.d.comb += ports.busy.eq(~(chosen & ~self.steps & checked))
        if self.schedule.groups > self.schedule.working_groups:
            with m.If(phase[Phase.PIVOT] & (self.row.group >= self.schedule.working_groups)):
                m.d.sync += self.wide.eq(1)
        with m.If(resumes):
            m.d.sync += self.holding.eq(0)

    def step(self) -> None:
        m, ports, at, phase, schedule = self.m, self.ports, self.at, self.phase, self.schedule
        gathering = self.during(Phase.HISTORY, Phase.PIVOT, Phase.FREE, Phase.BEFORE_COLUMN)
        has_scalars = self.since(~gathering, SCALAR_LATENCY + 1, "has_scalars")
        self.move(Phase.HISTORY, at["term"] == at["age"], Phase.PIVOT)
        self.move(Phase.PIVOT, Const(1), Phase.FREE)
        self.move(Phase.FREE, ~has_scalars, Phase.BEFORE_COLUMN)
        for source in (Phase.FREE, Phase.BEFORE_COLUMN):
            self.move(source, has_scalars, Phase.COLUMN)
        self.move(Phase.COLUMN, self.ends, Phase.BEFORE_SCALE)
        has_column = self.since(phase[Phase.COLUMN], schedule.column_gap, "has_column")
        self.move(
            Phase.BEFORE_SCALE, has_column & self.since(phase[Phase.PIVOT], schedule.root_gap, "has_root"), Phase.SCALE
        )
        self.move(Phase.SCALE, self.ends, Phase.RATIO_TEST)

        leaving = register(m, self.row.state[1:] == Kind.ACTIVE, "leaving")
        tested = ports.tested | self.sticky(ports.tested, phase[Phase.HISTORY], "was_tested")
        ready = self.since(phase[Phase.BEFORE_SCALE], schedule.stored, "has_u") & (leaving | tested)
        blocked = named(m, ports.found & ~leaving, "blocked")
        self.move(Phase.RATIO_TEST, ready & blocked, Phase.HISTORY)
        self.move(Phase.RATIO_TEST, ready & ~blocked, Phase.UPDATE)
        with m.If(phase[Phase.RATIO_TEST] & ready & blocked):
            m.d.sync += [self.waiting.eq(at["row"]), at["row"].eq(ports.best), self.holding.eq(1)]
        self.move(Phase.UPDATE, self.ends, Phase.CHOOSE)
        m.d.comb += ports.stepped.eq(phase[Phase.UPDATE] & self.ends)
        with m.If(ports.stepped & ports.pivots):
            m.d.sync += at["age"].eq(at["age"] + 1)

    def scan(self) -> None:
        """Finds a row in each cycle, and takes one more to leave each group."""
        m, ports, at, scanning = self.m, self.ports, self.at, self.phase[Phase.SCAN]
        pending, empty = Signal(self.design.lanes, name="pending"), Signal(name="empty")
        m.d.comb += [empty.eq(pending == 0), ports.scan_group.eq(gated(scanning, at["group"] + 1))]
        m.d.sync += [
            pending.eq(Mux(scanning & ~empty, pending & (pending - 1), ports.loaded)),
            at["scanned"].eq(scanning & ~empty & ~self.steps),
        ]
        with m.If(scanning):
            lowest = any_of(gated(bit & ~pending[:lane].any(), lane) for lane, bit in enumerate(pending))
            m.d.sync += [self.row.lane.eq(lowest), self.row.group.eq(at["group"]), self.row.offset.eq(at["offset"])]
        # The count follows the scan by a cycle, and so does its new beginning. To relax is to check with no row.
        with m.If((scanning & ~register(m, scanning, "scanned_before")) | at["relaxing"]):
            m.d.sync += at["count"].eq(0)
        with m.Elif(at["scanned"]):
            m.d.sync += at["count"].eq(at["count"] + 1)
        self.scan_advances = scanning & empty
        self.move(Phase.SCAN, empty & at["last_group"], None)
        gaps = {Phase.SCAN: SCAN_GAP, Phase.OFFSETS: self.schedule.offsets_gap}
        waits = [self.since(self.phase[phase], gap, f"after_{phase.name.lower()}") for phase, gap in gaps.items()]
        after_scan = self.sticky(scanning, self.phase[Phase.CHECK], "after_a_scan")
        self.move(Phase.BEFORE_CHECK, Mux(after_scan, *waits), Phase.CHECK)
        self.move(Phase.CHECK, self.ends, Phase.CHOOSE)

    def count_terms(self) -> None:
        """Terms on the inputs count from 1, those on the history by their age, and those of a check from 0."""
        m, ports, at, phase, columns = self.m, self.ports, self.at, self.phase, self.columns
        on_inputs = self.during(Phase.SCORE, Phase.OFFSETS, Phase.START)
        counting = on_inputs | self.during(Phase.CHECK, Phase.HISTORY, Phase.COLUMN)
        waiting_birth = row_layout(self.design)(self.waiting).birth
        first_terms = [
            (self.during(Phase.SCORE, Phase.OFFSETS), 1),
            (phase[Phase.CHOOSE], Mux(self.holding, waiting_birth, ports.best.birth)),
            (phase[Phase.RATIO_TEST], ports.best.birth),
            (self.during(Phase.PIVOT, Phase.FREE, Phase.BEFORE_COLUMN, Phase.COLUMN), self.row.birth),
        ]
        first_columns = [
            (phase[Phase.SCORE], Mux(at["last_group"], columns.input_map, at["place"] + 1)),
            (phase[Phase.OFFSETS], columns.input_map),
            (self.during(Phase.BEFORE_START, Phase.START), self.start_column),
        ]
        with m.If(at["advances"]):
            goes_on = named(m, counting & ~at["last_term"], "goes_on")
            m.d.sync += at["term"].eq(Mux(goes_on, at["term"] + 1, any_of(gated(*one) for one in first_terms)))
            m.d.sync += at["place"].eq(Mux(goes_on, at["place"] + 1, any_of(gated(*one) for one in first_columns)))

        # Only the group of the pivot row has the fourth term, which puts its held value in place.
        here, terms = register(m, at["group"] == self.row.group, "here"), at["update_term"]
        with m.If(phase[Phase.UPDATE]):
            m.d.sync += terms.eq(Cat(terms[4], terms[:2], terms[2] & here, terms[3] | (terms[2] & ~here)))
        before_last = [
            on_inputs & at["advances"] & (at["term"] == self.schedule.inputs),
            phase[Phase.CHECK] & (at["term"] == at["count"]),
            phase[Phase.COLUMN] & (at["term"] == at["age"]),
            terms[3] | (terms[2] & ~here),
        ]
        m.d.sync += at["last_term"].eq(any_of(before_last))

    def next_offset(self, group: Value, offset: Value) -> Value:
        working = (*self.columns.bases, self.columns.scores)[1]
        return offset + Mux(group < self.schedule.working_groups, working, self.columns.starts)

    def count_groups(self) -> None:
        m, at, schedule, scoring = self.m, self.at, self.schedule, self.phase[Phase.SCORE]
        stepping = self.during(Phase.START, Phase.SCAN, Phase.COLUMN, Phase.SCALE, Phase.UPDATE)
        sizes = [
            (scoring, schedule.score_groups),
            (self.during(Phase.OFFSETS, Phase.CHECK), schedule.all_groups),
            *((stepping & (self.wide == wide), schedule.swept(wide)) for wide in (False, True)),
        ]
        with m.If(self.group_ends | self.scan_advances):
            m.d.sync += [
                at["group"].eq(gated(~at["last_group"], at["group"] + 1)),
                at["offset"].eq(gated(~at["last_group"] & ~scoring, self.next_offset(at["group"], at["offset"]))),
                at["last_group"].eq(any_of(now & (at["group"] == size - 2) for now, size in sizes if size > 1)),
            ]
            with m.If(at["last_group"]):
                m.d.sync += at["last_group"].eq(schedule.all_groups == 1)
        # A step can cut a scan short in any group.
        with m.If(self.phase[Phase.PIVOT]):
            m.d.sync += [at["group"].eq(0), at["offset"].eq(0)]
        with m.If(~any_of(now for now, _ in sizes)):
            single = Mux(
                self.phase[Phase.BEFORE_CHECK],
                schedule.all_groups == 1,
                Mux(self.wide, schedule.groups == 1, schedule.working_groups == 1),
            )
            m.d.sync += at["last_group"].eq(single)

    def count_outputs(self) -> None:
        m, row, lanes = self.m, self.row, self.design.lanes
        with m.If(self.phase[Phase.OUTPUT]):
            wraps = row.lane == lanes - 1
            m.d.sync += row.lane.eq(gated(~wraps, row.lane + 1))
            m.d.sync += [
                row.group.eq(row.group + wraps),
                row.offset.eq(Mux(wraps, self.next_offset(row.group, row.offset), row.offset)),
            ]
        with m.If(self.phase[Phase.CHECK]):
            group, lane = divmod(len(self.design.rows), lanes)
            m.d.sync += [row.lane.eq(lane), row.group.eq(group), row.offset.eq(self.columns.bases[group])]
