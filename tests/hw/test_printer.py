"""Whatever Amaranth can express is printed as Verilog that lints, and that does what Amaranth's simulator does."""

import operator
import random
import shutil
import subprocess
from itertools import product

import pytest
from amaranth import Cat, Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out
from amaranth.sim import Simulator
from linting import lint

from almforge.golden.support.errors import ToolError
from almforge.hw.lib.registers import named, register
from almforge.hw.verilog import to_verilog

INPUTS = {"a": 3, "b": 6, "c": signed(4), "d": signed(7), "e": 1}
BINARY = [getattr(operator, name) for name in "add sub mul and_ or_ xor eq ne lt le gt ge".split()]  # noqa: SIM905


class Zoo(wiring.Component):
    def __init__(self):
        super().__init__({name: In(shape) for name, shape in INPUTS.items()} | {"y": Out(4000)})

    def elaborate(self, platform):
        m = Module()
        a, b, c, d, e = words = [getattr(self, name) for name in INPUTS]
        values = [apply(left, right) for apply, left, right in product(BINARY, words, words)]
        # Some of these comparisons are settled by their constants.
        values += [apply(word, limit) for apply, word, limit in product(BINARY[6:], (a, c), (0, 7, 8, -8))]
        values += [c.as_unsigned() < d.as_unsigned(), (c.as_unsigned() & b[:4]) > a, a[:0].all(), a[:0] + c]
        for word in words:
            values += [-word, ~word, abs(word), word.any(), word.all(), word.xor(), word << a, word >> a]
            values += [word.bit_select(a, 2), word.word_select(a, 3), Mux(b, word, c), ~(word ^ d) + 1]
        chosen = Signal(signed(8))
        with m.Switch(a):
            for case, word in zip((0, 1, "1-0", 7), words, strict=False):
                with m.Case(case):
                    m.d.comb += chosen.eq(word)
        counter = Signal(5, init=19)
        with m.If(e):
            m.d.sync += counter.eq(counter + a)
        values += [chosen, counter, register(m, d, "release"), named(m, b + 1, "wire"), named(m, b - 1, "wire")]

        m.submodules.memory = memory = Memory(shape=6, depth=8, init=range(40, 48))
        writer = memory.write_port(granularity=3)
        m.d.comb += [writer.addr.eq(a), writer.data.eq(b), writer.en.eq(c)]
        for reader in (memory.read_port(), memory.read_port(transparent_for=[writer]), memory.read_port(domain="comb")):
            m.d.comb += reader.addr.eq(named(m, d[:3].as_signed(), "address"))
            values.append(reader.data)
        assert len(Cat(values)) <= len(self.y)
        m.d.comb += self.y.eq(Cat(values))
        return m


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("zoo")
    (folder / "zoo.v").write_text(to_verilog(Zoo(), "zoo"))
    return folder


def test_every_operator_lints(folder):
    assert lint(folder, "zoo.v") == ""


@pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus Verilog is not installed")
def test_every_operator_does_what_amaranth_simulates(folder):
    zoo, rng, expected = Zoo(), random.Random(0), []
    ports = [getattr(zoo, name) for name in INPUTS]
    bits = len(Cat(ports))
    stimuli = [0, (1 << bits) - 1, *(rng.getrandbits(bits) for _ in range(200))]

    async def bench(context):
        for stimulus in stimuli:
            context.set(Cat(ports), stimulus)
            await context.tick()
            expected.append(f"{context.get(zoo.y):01000x}")

    simulator = Simulator(zoo)
    simulator.add_clock(1e-6)
    simulator.add_testbench(bench)
    simulator.run()

    steps = "".join(f'{{e, d, c, b, a}} = {one}; #1 clk = 1; #1 clk = 0; $display("%h", y);\n' for one in stimuli)
    inputs = "".join(f"reg [{len(port) - 1}:0] {port.name};" for port in ports)
    (folder / "bench.v").write_text(
        f"module bench; reg clk = 0; {inputs} wire [3999:0] y; zoo zoo(clk, 1'b0, a, b, c, d, e, y);"
        f"initial begin {steps} end endmodule"
    )
    subprocess.run(["iverilog", "-g2005", "-o", "bench", "zoo.v", "bench.v"], cwd=folder, check=True)
    shown = subprocess.run(["vvp", "bench"], cwd=folder, capture_output=True, text=True, check=True).stdout
    assert shown.split() == expected


def test_a_cell_that_cannot_be_printed_is_refused():
    class Divider(Zoo):
        def elaborate(self, platform):
            m = Module()
            m.d.comb += self.y.eq(self.b // self.a)
            return m

    with pytest.raises(ToolError, match="divfloor"):
        to_verilog(Divider(), "divider")
