"""The core's two ends: input words in, and the answer out."""

from collections.abc import Sequence

from amaranth import Module, Mux, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from almforge.golden.interface import InputWord
from almforge.hw.lib.arithmetic import BoxClamp
from almforge.hw.lib.registers import Line, Ram, address_bits, constants, read_only, select


class InputPort(wiring.Component):
    """Accepts one packet, clamps each word to its range, and waits for `reopen` before it accepts the next.

    `index` counts the words as they are accepted, and `start` is high with the last. `word` stands `latency` cycles
    later, with `write`; `early` is high a cycle before for a word with no target. `out_of_range` is final two cycles
    after the last `word`. `wish` is `warm` as it stood with the first word, from that cycle on.
    """

    def __init__(self, *, words: Sequence[InputWord], bits: int, latency: int) -> None:
        self._words, self.latency = words, latency
        super().__init__(
            {
                **{name: In(1) for name in ("valid", "warm", "reopen")},
                **{name: Out(1) for name in ("start", "wish", "early", "write", "out_of_range")},
                "ready": Out(1, init=1),
                "data": In(signed(bits)),
                "index": Out(range(len(words))),
                "word": Out(signed(bits)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        words, accepted = self._words, self.valid & self.ready
        first, last, wished = Signal(init=1), Signal(init=len(words) == 1, name="expects_last"), Signal()
        m.d.comb += [self.start.eq(accepted & last), self.wish.eq(Mux(first, self.warm, wished))]
        with m.If(accepted):
            m.d.sync += [self.index.eq(Mux(last, 0, self.index + 1)), first.eq(last), wished.eq(self.wish)]
            m.d.sync += [last.eq((self.index == len(words) - 2) | (len(words) == 1)), self.ready.eq(~last)]
        with m.If(self.reopen):
            m.d.sync += self.ready.eq(1)

        columns = {
            "low": [word.low for word in words],
            "high": [word.high for word in words],
            "operand": [int(word.target is None) for word in words],
        }
        if self.latency > 2:
            found = constants(m, "ranges", columns, self.index)
        else:
            found = read_only(m, "ranges", columns, self.index, style="logic")
        m.submodules.clamp = clamp = BoxClamp(bits=len(self.data))
        strobe = Line(m, accepted, 0, "accepted", clear=self.reopen)
        m.d.comb += [
            clamp.value.eq(Line(m, self.data, 0, "data")[self.latency - 1]),
            clamp.lower.eq(found["low"]),
            clamp.upper.eq(found["high"]),
            self.early.eq(strobe[self.latency - 1] & found["operand"]),
            self.write.eq(strobe[self.latency]),
            self.word.eq(clamp.point),
        ]
        m.d.sync += self.out_of_range.eq((self.out_of_range | (self.write & clamp.moved)) & ~self.reopen)
        return m


class OutputPort(wiring.Component):
    """Buffers the `size` output words, which are written `writers` at a time, and streams them out.

    The first is offered in the cycle after `release`, and the others one a cycle while `ready` is high. Each must have
    been written at least two cycles before its turn. `done` is high as the last is taken. Another `ignored` words are
    written after them, and dropped.
    """

    def __init__(self, *, size: int, writers: int, bits: int, ignored: int = 0) -> None:
        self._size, self._groups, self._writes = size, -(-size // writers), -(-(size + ignored) // writers)
        super().__init__(
            {
                **{name: In(1) for name in ("write", "release", "ready")},
                **{name: Out(1) for name in ("valid", "last", "done")},
                "words": In(signed(bits)).array(writers),
                "data": Out(signed(bits)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        writers = len(self.words)
        written = Signal(address_bits(self._writes))
        group, unit = Signal(address_bits(self._groups), name="group"), Signal(range(writers), name="unit")
        with m.If(self.write):
            m.d.sync += written.eq(Mux(written == self._writes - 1, 0, written + 1))
        write = self.write & (written < self._groups) if self._writes > self._groups else self.write
        buffers = [
            Ram(m, f"buffer{index}", self._groups, write=write, address=written, data=word)
            for index, word in enumerate(self.words[: self._size])
        ]

        taken = self.valid & self.ready
        m.d.comb += self.done.eq(taken & self.last)
        with m.If(self.release | (taken & ~self.last)):
            last = (group == self._groups - 1) & (unit == (self._size - 1) % writers)
            wraps = last | (unit == writers - 1)
            m.d.sync += [
                self.data.eq(select(unit, [buffer.read(group, domain="comb") for buffer in buffers])),
                self.valid.eq(1),
                self.last.eq(last),
                unit.eq(Mux(wraps, 0, unit + 1)),
                group.eq(Mux(last, 0, group + wraps)),
            ]
        with m.Elif(taken):
            m.d.sync += [self.valid.eq(0), self.last.eq(0)]
        return m
