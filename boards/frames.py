"""The circuits that read a request and write a reply, as `protocol.py` lays them out."""

from typing import Any

from amaranth import Cat, Const, Module, Signal, Value
from amaranth.lib import crc, stream, wiring
from amaranth.lib.wiring import In, Out

from almforge.boards.protocol import (
    CHECKSUM_GROUPS,
    END,
    GROUP_BITS,
    REPLY_HEAD,
    REQUEST_HEAD_GROUPS,
    START,
    TICKET_BITS,
    groups,
)


def _crc32(start: int) -> Any:
    """The circuit for zlib.crc32(data, start), whose register holds the start value inverted and mirrored."""
    algorithm = crc.Algorithm(
        crc_width=32,
        polynomial=0x04C11DB7,
        initial_crc=int(f"{start ^ 0xFFFFFFFF:032b}"[::-1], 2),
        reflect_input=True,
        reflect_output=True,
        xor_output=0xFFFFFFFF,
    )
    return algorithm(data_width=8).create()


def _padded(value: Value, count: int) -> Value:
    return Cat(value, Const(0, count * GROUP_BITS - len(value)))


class RequestReader(wiring.Component):
    """Bytes, at least four cycles apart, to words for the input buffer and a verdict on each frame.

    `ended` is high for one cycle at every END. `accepted` is high with it if the frame has the right length, ticket and
    checksum; `warm` and `checksum` then hold until the next byte. A frame is forgotten while `deaf` is high.
    """

    def __init__(self, *, design_id: int, count: int, bits: int) -> None:
        self._design_id, self._count = design_id, count
        super().__init__(
            {
                "byte": In(8),
                "valid": In(1),
                "deaf": In(1),
                "ticket": In(TICKET_BITS),
                "word": Out(bits),
                "address": Out(range(count)),
                "write": Out(1),
                "ended": Out(1),
                "accepted": Out(1),
                "warm": Out(1),
                "checksum": Out(32),
            }
        )

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.crc = checker = _crc32(self._design_id)
        word_groups = groups(len(self.word))
        start, end, group, whole, good, same_ticket, same_checksum = (Signal() for _ in range(7))
        number = Signal(max(len(self.word), 32), reset_less=True)
        left = Signal(range(max(word_groups, CHECKSUM_GROUPS) + 1), reset_less=True)

        heard = self.valid & ~self.deaf
        m.d.sync += [
            start.eq(heard & (self.byte == START)),
            end.eq(heard & (self.byte == END)),
            group.eq(heard & (self.byte != START) & (self.byte != END)),
            # Two cycles after a group, so that the comparisons have a cycle of their own.
            whole.eq(self._later(m, group & (left == 1))),
            same_ticket.eq(number[:TICKET_BITS] == self.ticket),
            same_checksum.eq(number[:32] == checker.crc),
            self.ended.eq(end),
            self.accepted.eq(0),
        ]
        m.d.comb += [checker.start.eq(start), checker.data.eq(self.byte)]
        m.d.comb += [self.word.eq(number), self.checksum.eq(checker.crc)]
        with m.If(group):
            m.d.sync += [number.eq(Cat(self.byte[:GROUP_BITS], number)), left.eq(left - 1)]
            m.d.sync += good.eq(good & ~self.byte[GROUP_BITS])

        with m.FSM():
            with m.State("head"):
                m.d.comb += checker.valid.eq(group)
                m.d.sync += self.address.eq(0)
                with m.If(whole):
                    m.d.sync += [good.eq(good & same_ticket), self.warm.eq(number[TICKET_BITS]), left.eq(word_groups)]
                    m.next = "words"
            with m.State("words"):
                m.d.comb += [checker.valid.eq(group), self.write.eq(whole)]
                with m.If(whole):
                    m.d.sync += [self.address.eq(self.address + 1), left.eq(word_groups)]
                    with m.If(self.address == self._count - 1):
                        m.d.sync += left.eq(CHECKSUM_GROUPS)
                        m.next = "checksum"
                self._restart(m, start)
            with m.State("checksum"):
                with m.If(whole):
                    m.d.sync += good.eq(good & same_checksum)
                    m.next = "end"
                self._restart(m, start)
            with m.State("end"):
                m.d.sync += self.accepted.eq(end & good)
                with m.If(group):
                    m.d.sync += good.eq(0)
                self._restart(m, start)

        with m.If(start):
            m.d.sync += [good.eq(1), left.eq(REQUEST_HEAD_GROUPS)]
        with m.If(end | self.deaf):
            m.d.sync += good.eq(0)
        return m

    @staticmethod
    def _later(m: Module, value: Value) -> Signal:
        delayed = Signal()
        m.d.sync += delayed.eq(value)
        return delayed

    @staticmethod
    def _restart(m: Module, start: Value) -> None:
        with m.If(start):
            m.next = "head"


class ReplyWriter(wiring.Component):
    """Sends a reply after `start`. The head must hold while `busy`, and `word` follow `address` in two cycles."""

    def __init__(self, *, head: dict[str, int], count: int, bits: int) -> None:
        """`head` gives the width of each number of REPLY_HEAD."""
        self._count = count
        ports = {"start": In(1), "busy": Out(1), "address": Out(range(count)), "word": In(bits)}
        super().__init__(ports | {"bytes": Out(stream.Signature(8))} | {name: In(head[name]) for name in REPLY_HEAD})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.crc = checker = _crc32(0)
        head = Cat(_padded(getattr(self, name), count) for name, count in reversed(REPLY_HEAD.items()))
        word = _padded(self.word, groups(len(self.word)))
        checksum = _padded(checker.crc, CHECKSUM_GROUPS)
        # Counts the groups of a number down to 0.
        place = Signal(range(max(len(head), len(word)) // GROUP_BITS), reset_less=True)
        sent, last_group, last_word = Signal(), Signal(), Signal()

        # A byte is offered some cycles after the last was taken, when the buffer and the multiplexers have settled.
        settling = Signal(8)
        m.d.sync += [sent.eq(self.bytes.valid & self.bytes.ready), settling.eq(Cat(sent | self.start, settling))]
        m.d.sync += self.bytes.valid.eq(settling[-1] & self.busy | self.bytes.valid & ~self.bytes.ready)
        m.d.sync += [last_group.eq(place == 0), last_word.eq(self.address == self._count - 1)]
        m.d.comb += checker.data.eq(self.bytes.payload)
        with m.If(sent):
            m.d.sync += place.eq(place - 1)

        def offer(number: Value) -> None:
            count = len(number) // GROUP_BITS
            with m.Switch(place[: (count - 1).bit_length()]):
                for index in range(count):
                    with m.Case(index):
                        m.d.sync += self.bytes.payload.eq(number.word_select(index, GROUP_BITS))

        def begin(state: str, number: Value) -> None:
            m.d.sync += place.eq(len(number) // GROUP_BITS - 1)
            m.next = state

        with m.FSM():
            with m.State("start"):
                m.d.comb += checker.start.eq(1)
                m.d.sync += [self.bytes.payload.eq(START), self.address.eq(0), self.busy.eq(self.busy | self.start)]
                with m.If(sent):
                    begin("head", head)
            with m.State("head"):
                offer(head)
                m.d.comb += checker.valid.eq(sent)
                with m.If(sent & last_group):
                    begin("words", word)
            with m.State("words"):
                offer(word)
                m.d.comb += checker.valid.eq(sent)
                with m.If(sent & last_group & last_word):
                    begin("checksum", checksum)
                with m.Elif(sent & last_group):
                    m.d.sync += self.address.eq(self.address + 1)
                    begin("words", word)
            with m.State("checksum"):
                offer(checksum)
                with m.If(sent & last_group):
                    m.next = "end"
            with m.State("end"):
                m.d.sync += self.bytes.payload.eq(END)
                with m.If(sent):
                    m.d.sync += [self.busy.eq(0), settling.eq(0)]
                    m.next = "start"
        return m
