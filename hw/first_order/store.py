"""Where operands and coefficients wait for their slots."""

from collections import defaultdict

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from almforge.golden.first_order.pipeline import units_per_operand
from almforge.golden.first_order.resources import FEW_ROWS
from almforge.golden.formats import Words
from almforge.golden.pipeline import FAN_IN, READ_LATENCY
from almforge.hw.first_order.program import Program
from almforge.hw.lib.registers import REPLICA, Line, Ram, address_bits, any_of, constants, named, register, replica

# One copy of a control register serves this many lanes.
_NEIGHBOURS = FAN_IN


class SegmentStore(wiring.Component):
    """One segment's operands, across the lanes: in registers if they are one chunk, else in a RAM for each lane.

    They are written in order, `writers` at a time: `write` in one cycle, `data` in the next. `chunk` and `previous`
    choose what `words` shows, `latency` cycles later. Registers show the last group in the very cycle of its data;
    the other groups, a cycle later; a RAM, two cycles later.

    With two banks, writes go to the one not being read. `swap` moves later reads to the other bank, `settle` moves
    them to the last that was completed, and `previous` reads the other one.
    """

    def __init__(self, *, size: int, lanes: int, writers: int, bits: int, banked: bool) -> None:
        self._size, self._lanes, self._writers, self._banked = size, lanes, writers, banked
        self._chunks = -(-size // lanes)
        self.latency = 1 if self._chunks == 1 else 2
        super().__init__(
            {
                **{name: In(1) for name in ("write", "swap", "settle", "previous")},
                "data": In(signed(bits)).array(writers),
                "chunk": In(address_bits(self._chunks)),
                "words": Out(signed(bits)).array(min(size, lanes)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        places = -(-len(self.words) // self._writers)
        last_place = (self._size - 1) % self._lanes // self._writers
        place, chunk = Signal(range(places)), Signal.like(self.chunk, name="write_chunk")
        complete, reading = Signal(), Signal()
        ends = (place == last_place) & (chunk == self._chunks - 1)
        with m.If(self.write & ends):
            m.d.sync += [place.eq(0), chunk.eq(0), complete.eq(~complete)]
        with m.Elif(self.write & (place == places - 1) & (self._chunks > 1)):
            m.d.sync += [place.eq(0), chunk.eq(chunk + 1)]
        with m.Elif(self.write):
            m.d.sync += place.eq(place + 1)
        m.d.sync += reading.eq(Mux(self.settle, complete ^ (self.write & ends), reading ^ self.swap))

        banks = (~complete, reading ^ self.previous) if self._banked else (Const(0, 0), Const(0, 0))
        fill = self._in_registers if self._chunks == 1 else self._in_rams
        fill(m, [self.write & (place == index) for index in range(places)], chunk, *banks)
        return m

    def _in_registers(self, m: Module, writes: list[Value], _: Value, write_bank: Value, read_bank: Value) -> None:
        for lane, word in enumerate(self.words):
            place, data = lane // self._writers, self.data[lane % self._writers]
            if lane % _NEIGHBOURS == 0 and self._banked:
                second = replica(m, read_bank, "bank")
            shown = []
            for bank in range(1 + self._banked):
                write = register(m, writes[place] & (write_bank == bank), f"write{lane}_{bank}")
                held = Signal.like(word, name=f"lane{lane}_{bank}", reset_less=True)
                m.d.sync += held.eq(Mux(write, data, held))
                shown.append(Mux(write, data, held) if place == len(writes) - 1 else held)
            m.d.comb += word.eq(Mux(second, shown[1], shown[0]) if self._banked else shown[0])

    def _in_rams(self, m: Module, writes: list[Value], chunk: Value, write_bank: Value, read_bank: Value) -> None:
        for lane, word in enumerate(self.words):
            if lane % _NEIGHBOURS == 0:
                write_at = replica(m, Cat(write_bank, chunk), "write_at")
                read_at = replica(m, Cat(read_bank, self.chunk), "read_at")
            write = register(m, writes[lane // self._writers], f"write{lane}")
            data = self.data[lane % self._writers]
            ram = Ram(m, f"lane{lane}", self._chunks << self._banked, write=write, address=write_at, data=data)
            m.d.comb += word.eq(ram.read(read_at))


def lane_operands(m: Module, program: Program, stores: dict[str, SegmentStore], instruction: Line) -> list[list[Value]]:
    """By unit and lane, the operands of cycle 0. A lane keeps its own until an instruction loads one."""
    design, fields = program.design, program.layout(instruction[-2])
    operands: list[list[Value]] = [[] for _ in range(design.array.units)]
    sharing = units_per_operand(design)
    for lane in range(design.array.lanes):
        sources = {index: store.words[lane] for index, store in enumerate(stores.values()) if lane < len(store.words)}
        if lane % _NEIGHBOURS == 0:
            loads = [replica(m, fields.load, "load") for _ in operands[::sharing]]
            chosen = {index: replica(m, fields.segment == index, "segment") for index in sources if len(sources) > 1}
        if len(sources) > 1:
            sources = {index: Mux(chosen[index], word, 0) for index, word in sources.items()}
        word = named(m, any_of(sources.values()), f"next{lane}", signed(design.formats.operand.bits))
        for copy, load in enumerate(loads):
            operand = Signal.like(word, name=f"{REPLICA}_operand{lane}_{copy}", reset_less=True)
            m.d.sync += operand.eq(Mux(load, word, operand))
            for row in operands[copy * sharing : (copy + 1) * sharing]:
                row.append(operand)
    return operands


class CoefficientStore(wiring.Component):
    """The row of `coefficients` at `address`, `latency` cycles later.

    With `write`, `data` is input word `index`. If that is a matrix entry it is stored, and an `address` finds it
    from the next cycle on. `index` must stand READ_LATENCY cycles before the other two.
    """

    latency = 1 + READ_LATENCY

    def __init__(self, program: Program) -> None:
        self._program = program
        design = program.design
        self._word = signed(design.formats.coefficient.bits)
        super().__init__(
            {
                "address": In(range(len(program.instructions))),
                "coefficients": Out(self._word).array(design.array.units, design.array.lanes),
                "write": In(1),
                "index": In(range(len(design.inputs))),
                "data": In(self._word),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        words = self._program.coefficients()
        rows, units, lanes = words.shape
        write_ports = self._write_ports(m)
        for first in range(0, lanes, _NEIGHBOURS):
            address = replica(m, self.address, "address")
            cells = [(unit, lane) for unit in range(units) for lane in range(first, min(lanes, first + _NEIGHBOURS))]
            fixed = {f"{unit}_{lane}": words[:, unit, lane] for unit, lane in cells if (unit, lane) not in write_ports}
            found = constants(m, f"lanes{first}", fixed, address, style="block" if rows > FEW_ROWS else None)
            for unit, lane in cells:
                name = f"{unit}_{lane}"
                if name not in found:
                    found[name] = self._writable(m, name, words[:, unit, lane], address, write_ports[unit, lane])
                m.d.comb += self.coefficients[unit][lane].eq(found[name])
        return m

    def _write_ports(self, m: Module) -> dict[tuple[int, int], tuple[Value, Value, Value]]:
        """By unit and lane: enable, address and data."""
        program = self._program
        if not program.cells:
            return {}
        count = len(program.design.inputs)
        numbers: dict[tuple[int, int], int] = {}
        columns: dict[str, list[int]] = defaultdict(lambda: [0] * count)
        for index, cell in program.cells.items():
            columns["cell"][index] = numbers.setdefault((cell.unit, cell.lane), len(numbers) + 1)
            columns["address"][index] = cell.address
        found = constants(m, "targets", columns, self.index)
        address, data = register(m, found["address"], "write_address"), register(m, self.data, "write_data")
        return {
            cell: (register(m, self.write & (found["cell"] == number), "write_enable"), address, data)
            for cell, number in numbers.items()
        }

    def _writable(self, m: Module, name: str, words: Words, address: Value, write: tuple[Value, Value, Value]) -> Value:
        memory = Memory(shape=self._word, depth=len(words), init=words.tolist())
        m.submodules[f"cell{name}"] = memory
        reader, writer = memory.read_port(), memory.write_port()
        m.d.comb += [
            reader.addr.eq(address),
            writer.en.eq(write[0]),
            writer.addr.eq(write[1]),
            writer.data.eq(write[2]),
        ]
        return register(m, reader.data, f"coefficient{name}")
