"""The simulated top level, against an independent UART and against the host's driver through a pseudo-terminal."""

import os
import threading
import tty
import zlib
from dataclasses import replace

import numpy as np
import pytest
import serial
from random_designs import assert_same, random_design, random_words

from almforge.boards.host import Link, LinkError, solve_on_link, solve_on_port
from almforge.boards.protocol import END, QUERY, START, Packets, next_ticket, pack, parse_reply
from almforge.boards.top import simulated_top
from almforge.golden.first_order.model import solve
from almforge.golden.first_order.program import Array
from almforge.golden.formats import Format
from almforge.golden.interface import Status, solve_in_turn
from almforge.golden.storage import design_id
from almforge.sim.emulator import emulate
from almforge.sim.runner import run_bench

DESIGN = random_design(4, "gradient", bits=(18, 18), array=Array(1, 2), warm=True)


@pytest.fixture(scope="module")
def top():
    return simulated_top(DESIGN)


@pytest.fixture(scope="module")
def port(top):
    with emulate(top, cycles=0) as emulator:
        yield emulator.port


class FaultyLine(serial.Serial):
    """Damages one frame: the `frame`-th that is written, or the reply to it."""

    def __init__(self, port, direction, frame, damage):
        super().__init__(port, timeout=0.02)
        self.direction, self.frames_left, self.damage = direction, frame, damage

    def write(self, data):
        self.frames_left -= 1
        return super().write(self.damage(data) if (self.direction, self.frames_left) == ("out", 0) else data)

    def read(self, size=1):
        if size and (self.direction, self.frames_left) == ("in", 0):
            self.direction, self.timeout = None, 30
            reply, self.timeout = self.read_until(bytes([END])), 0.02
            return self.damage(reply)
        return super().read(size)


def flip(place, mask):
    return lambda data: bytes(byte ^ mask * (at == place % len(data)) for at, byte in enumerate(data))


def drop(place):
    return lambda data: bytes(byte for at, byte in enumerate(data) if at != place % len(data))


DAMAGE = {
    "flipped start": flip(0, 0x01),
    "flipped head": flip(1, 0x04),
    "flipped word": flip(-7, 0x10),
    "flipped top bit": flip(-8, 0x80),
    "flipped checksum": flip(-2, 0x01),
    "dropped start": drop(0),
    "dropped word": drop(-7),
    "dropped end": drop(-1),
    "extra byte": lambda data: data[:-1] + b"\0" + data[-1:],
    "early end": lambda data: data[:5] + bytes([END]) + data[6:],
    "lost": lambda data: b"",
}


def test_the_port_gives_what_the_model_gives(port):
    words = random_words(DESIGN, 24)
    words[5, 0] = DESIGN.inputs[0].high + 1
    warm = [index % 7 != 3 for index in range(len(words))]
    expected = solve_in_turn(DESIGN, words, warm)
    assert {Status.SOLVED, Status.OUT_OF_RANGE} <= set(expected.status)
    assert (expected.words != solve(DESIGN, words).words).any()
    # The second connection finds a core that is still warm from the first, and must not use that.
    for _ in range(2):
        assert_same(solve_on_port(DESIGN, port, words, warm), expected)


def test_no_instances_give_empty_results(port):
    assert solve_on_port(DESIGN, port, random_words(DESIGN, 0), []).words.shape == (0, len(DESIGN.outputs))


@pytest.mark.parametrize("direction", ["out", "in"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_warm_sequence_survives_damage(port, direction, damage):
    words, warm = random_words(DESIGN, 3), [True] * 3
    expected = solve_in_turn(DESIGN, words, warm)
    solved_twice = solve_in_turn(DESIGN, words[[0, 1, 1]], warm)
    assert (solved_twice.words[2] != expected.words[1]).any()
    with FaultyLine(port, direction, 3, DAMAGE[damage]) as line:
        link = Link(DESIGN, line)
        assert_same(solve_on_link(link, words, warm), expected)
    assert link.retries >= 1


def test_another_designs_core_is_refused(port):
    other = random_design(2)
    with pytest.raises(LinkError, match=f"design {design_id(DESIGN):08x}, not {design_id(other):08x}"):
        solve_on_port(other, port, random_words(other, 1), [False])


@pytest.mark.parametrize("intrusions", [1, 2])
def test_a_warm_start_from_another_hosts_solve_is_an_error(port, intrusions):
    words = random_words(DESIGN, 4)
    with serial.Serial(port, timeout=0.02) as line:
        link = Link(DESIGN, line)
        link.solve(words[0], False)
        solve_on_link(Link(DESIGN, line), words[1 : 1 + intrusions], [False] * intrusions)
        with pytest.raises(LinkError, match="warm start is lost"):
            link.solve(words[3], True)
        solve_on_link(Link(DESIGN, line), words[1 : 1 + intrusions], [False] * intrusions)
        assert_same(solve_on_link(link, words[3:], [False]), solve(DESIGN, words[3:]))


def test_a_port_in_use_or_missing_gets_a_message(port, tmp_path):
    words = random_words(DESIGN, 1)
    with serial.Serial(port, exclusive=True), pytest.raises(LinkError, match="another program"):
        solve_on_port(DESIGN, port, words, [False])
    with pytest.raises(LinkError, match="No such file"):
        solve_on_port(DESIGN, str(tmp_path / "ttyUSB0"), words, [False])


@pytest.mark.parametrize(("noise", "message"), [(b"", "no reply"), (b"login: ", "only damaged replies")])
def test_a_port_with_no_bridge_times_out(noise, message):
    near, far = os.openpty()
    tty.setraw(far)
    done = threading.Event()

    def babble():
        while not done.wait(0.01):
            os.write(near, noise)

    thread = threading.Thread(target=babble)
    thread.start()
    try:
        with pytest.raises(LinkError, match=message):
            solve_on_port(DESIGN, os.ttyname(far), random_words(DESIGN, 1), [False], timeout=0.3)
    finally:
        done.set()
        thread.join()
        os.close(near)
        os.close(far)


def test_only_a_whole_new_request_reaches_the_core(top):
    packets, words, bit = Packets(DESIGN), random_words(DESIGN, 3), top["bit_ns"]
    tickets = [0, next_ticket(0), next_ticket(next_ticket(0))]
    first, second, third = (packets.request(ticket, row, True)[0] for ticket, row in zip(tickets, words, strict=True))
    foreign = Packets(replace(DESIGN, name="other")).request(tickets[1], words[1], True)[0]
    refused = [first, third, foreign, QUERY, second[:-6] + second[-1:]]
    refused += [change(second) for at in range(len(second) - 1) for change in (drop(at), flip(at, 1 << at % 8))]
    # The host's clock may be 2% off either way, and a new START abandons a frame.
    frames = [(bit, QUERY), (bit + 2, first), *((bit, frame) for frame in refused), (bit - 2, third[:6] + second)]
    job = {"clocks": top["clocks"], "bit_ns": bit, "frames": [(ns, list(frame)) for ns, frame in frames]}
    result = run_bench(top["verilog"], top["top"], "uart_bench", job | {"patience": 1000})

    hello, one, *unchanged, two = (parse_reply(bytes(reply)) for reply in result["replies"])
    assert {len(reply) for reply in result["replies"]} == {packets.reply_bytes}
    assert (hello.design_id, hello.ticket, one.ticket, two.ticket) == (design_id(DESIGN), *tickets)
    assert unchanged == [one] * len(refused)
    expected = solve_in_turn(DESIGN, words[:2], [True, True])
    assert [packets.outputs(reply) for reply in (one, two)] == expected.words.tolist()
    assert [reply.cycles for reply in (one, two)] == expected.cycles.tolist()


def test_the_request_is_as_the_manual_says():
    body = bytes([0x06, 0x00, 0x05, 0x7F, 0x7F, 0x7E, 0x00, 0x02, 0x2C])
    checksum = zlib.crc32(body, design_id(DESIGN))
    assert Packets(DESIGN).request(0x8005, [-2, 300], True)[0] == bytes([START, *body, *pack(checksum, 5), END])
    assert [next_ticket(ticket) for ticket in (0, 0x8001, 0xFFFF)] == [0x8001, 0x8002, 0x8000]


# Takes a word in every other cycle, then gives them all back.
ECHO = """
module random(input clk, rst, in_valid, in_warm, out_ready, input [55:0] in_data, output in_ready, out_valid, out_last,
              output [55:0] out_data, output [1:0] out_status, output [%(iteration_bits)d - 1:0] out_iterations);
  reg [55:0] words [0:%(count)d - 1];
  reg [15:0] at = 0;
  reg odd = 0;
  assign in_ready = odd && at < %(count)d, out_valid = at >= %(count)d, out_last = at == 2 * %(count)d - 1;
  assign out_data = words[at - %(count)d], out_status = 3, out_iterations = -1;
  always @(posedge clk) begin
    odd <= !odd;
    if (in_valid && in_ready) words[at] <= in_data;
    at <= rst || out_last ? 0 : at + (in_valid && in_ready || out_valid);
  end
endmodule
"""


@pytest.mark.parametrize("count", [1, 130])
def test_wide_words_in_long_packets_come_back(count):
    design = replace(
        DESIGN,
        formats=replace(DESIGN.formats, operand=Format(56, 55)),
        inputs=DESIGN.inputs[:1] * count,
        outputs=DESIGN.outputs[:1] * count,
    )
    top = simulated_top(design, core=ECHO % {"count": count, "iteration_bits": design.iteration_bits})
    words = np.random.default_rng(0).integers(-(2**55), 2**55, (2, count))
    words[:, 0] = -(2**55), 2**55 - 1
    with emulate(top, cycles=0) as emulator:
        results = solve_on_port(design, emulator.port, words, [False, False])
    np.testing.assert_array_equal(results.words, words)
    assert results.cycles.tolist() == [3 * count - 1] * 2
    assert results.iterations.tolist() == [2**design.iteration_bits - 1] * 2
