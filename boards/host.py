"""The host's driver: solves instances on a board, or on the emulator, through a serial port."""

import errno
import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import serial

from almforge.boards.protocol import BAUD, END, QUERY, Packets, Reply, next_ticket, parse_reply
from almforge.boards.tools import Progress, silent
from almforge.golden.formats import Words
from almforge.golden.interface import Design, Results
from almforge.golden.support.errors import ToolError

TIMEOUT_SECONDS = 5.0
_RETRY_SECONDS = 0.25
_POLL_SECONDS = 0.02
# Allowances generous enough for the emulator. They only lengthen the wait for a reply that is lost.
_BYTE_SECONDS = 0.005
_CYCLE_SECONDS = 1e-4


class LinkError(ToolError):
    """The port cannot be used, or what is behind it is not this design's core in the state expected."""


class Link:
    """A conversation with one bridge, over an open port with pyserial's methods.

    A request is sent again until its own reply comes back whole; the bridge solves it only once. The first solve is
    cold, as it is after a reset. `retries` counts the frames that were sent again.
    """

    def __init__(self, design: Design, port: Any, *, timeout: float = TIMEOUT_SECONDS) -> None:
        self.retries, self.outputs = 0, len(design.outputs)
        self._design, self._port = design, port
        self._patience = timeout + _CYCLE_SECONDS * design.worst_case_cycles
        self._packets = Packets(design)
        self._has_history = False
        self._ticket = self._exchange(QUERY, time.monotonic() + timeout).ticket

    def solve(self, words: Sequence[int], warm: bool) -> tuple[list[int], Reply]:
        design = self._design
        limit = 1 << (design.input_bits - 1)
        if len(words) != len(design.inputs) or not all(-limit <= word < limit for word in words):
            raise ValueError(f"a solve takes {len(design.inputs)} words of {design.input_bits} bits")
        warm = bool(warm) and self._has_history and design.has_warm_start
        request, checksum = self._packets.request(self._ticket, words, warm)
        deadline = time.monotonic() + self._patience + 4 * _BYTE_SECONDS * (len(request) + self._packets.reply_bytes)
        self._has_history = False
        while True:
            reply = self._exchange(request, deadline)
            if reply.ticket == next_ticket(self._ticket) and reply.receipt == checksum:
                self._ticket, self._has_history = reply.ticket, True
                return self._packets.outputs(reply), reply
            if reply.ticket != self._ticket:
                self._ticket = reply.ticket
                if warm:
                    raise LinkError(
                        f"{self._port.name}: the board was reset or used by another program, so its warm start is lost"
                    )
                request, checksum = self._packets.request(self._ticket, words, warm)
            if time.monotonic() > deadline:
                raise LinkError(f"{self._port.name}: the board answers, but no request reaches it whole")
            self.retries += 1

    def _exchange(self, frame: bytes, deadline: float) -> Reply:
        """Sends a frame until any whole reply comes."""
        wait, heard = _RETRY_SECONDS + _BYTE_SECONDS * len(frame), False
        while True:
            self._port.read(self._port.in_waiting)
            self._port.write(frame)
            data = self._read_frame(wait, deadline)
            if reply := parse_reply(data):
                return self._checked(reply)
            heard |= bool(data)
            if time.monotonic() > deadline:
                cause = f"only damaged replies came; the line must run at {BAUD} baud" if heard else "no reply came"
                raise LinkError(f"{self._port.name}: {cause}. Is the board programmed, and is this its port?")
            self.retries += 1
            wait *= 1 if data else 2

    def _read_frame(self, wait: float, deadline: float) -> bytes:
        """The bytes up to an END, or up to `wait` seconds of silence."""
        data, give_up = bytearray(), time.monotonic() + wait
        # A long reply may still be arriving at the deadline. An endless one may not.
        deadline += _BYTE_SECONDS * self._packets.reply_bytes
        while time.monotonic() < min(give_up, deadline):
            if chunk := self._port.read(max(1, self._port.in_waiting)):
                before, end, _ = chunk.partition(bytes([END]))
                data += before + end
                if end:
                    break
                give_up = time.monotonic() + wait
        return bytes(data)

    def _checked(self, reply: Reply) -> Reply:
        if reply.design_id != self._packets.design_id:
            raise LinkError(
                f"{self._port.name}: that core is design {reply.design_id:08x}, not {self._packets.design_id:08x}. "
                "Use the design.json that it was built from, or the same files and flags, --board included."
            )
        return reply


def solve_on_port(
    design: Design,
    port: str,
    words: Words,
    warm: Sequence[bool],
    *,
    timeout: float = TIMEOUT_SECONDS,
    progress: Progress = silent,
) -> Results:
    """What `golden.solve_in_turn` gives, from the core behind `port`. The core's memory stays there."""
    try:
        with serial.Serial(os.fspath(port), BAUD, timeout=_POLL_SECONDS, exclusive=True) as line:
            line.write_timeout = timeout + _BYTE_SECONDS * 8 * len(design.inputs)
            return solve_on_link(Link(design, line, timeout=timeout), words, warm, progress)
    except OSError as error:
        raise LinkError(f"{port}: {_cause(error)}") from error


def solve_on_link(link: Link, words: Words, warm: Sequence[bool], progress: Progress = silent) -> Results:
    outputs, replies, shown = [], [], time.monotonic()
    for row, wish in zip(words, warm, strict=True):
        output, reply = link.solve([int(word) for word in row], wish)
        outputs.append(output)
        replies.append((reply.status, reply.iterations, reply.cycles))
        if time.monotonic() - shown > 2:
            shown = time.monotonic()
            progress(f"Solved {len(outputs)} of {len(words)} through the port")
    status, iterations, cycles = np.array(replies, dtype=np.int64).reshape(-1, 3).T
    return Results(
        np.array(outputs, dtype=np.int64).reshape(len(outputs), link.outputs), status, iterations, cycles, {}
    )


def _cause(error: OSError) -> str:
    if error.errno in (errno.EAGAIN, errno.EBUSY):
        return "another program has the port open"
    if error.errno:
        return f"cannot open the port: {os.strerror(error.errno)}"
    return f"the port failed: {error}"
