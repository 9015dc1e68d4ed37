"""Joins the UART pins of a top level to a pseudo-terminal. This module runs inside the simulator."""

import os
import select
import tty
from collections.abc import Mapping
from contextlib import suppress
from itertools import groupby
from typing import Any

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import FallingEdge, Timer

from almforge.sim.link import DESCRIPTORS, read_job, write_result

# Long enough for a board's own reset counter.
_POWER_UP_CYCLES = 1200


async def power_up(dut: Any, clocks: Mapping[str, int]) -> None:
    dut.rx.value = 1
    for name, period in clocks.items():
        Clock(getattr(dut, name), period, "ns", impl="gpi").start()
    for level in (1, 0):
        if hasattr(dut, "rst"):
            dut.rst.value = level
        await Timer(_POWER_UP_CYCLES * max(clocks.values()), "ns")


@cocotb.test()
async def serve(dut: Any) -> None:
    job = read_job()
    await power_up(dut, job["clocks"])
    # Holding the far end open too lets hosts come and go.
    near, far = os.openpty()
    tty.setraw(far)
    os.set_blocking(near, False)
    cocotb.start_soon(_forward(dut.tx, near, job["bit_ns"]))
    write_result({"port": os.ttyname(far)})

    runner = int(os.environ[DESCRIPTORS].split()[0])
    pause, quiet = Timer(30 * job["bit_ns"], "ns"), 0
    while True:
        # Simulated time stands still, and costs nothing, while there is nothing to do.
        ready = select.select([near, runner], [], [], None if quiet >= 2 else 0)[0]
        if runner in ready and not os.read(runner, 4096):
            return
        if near in ready:
            await _send(dut.rx, os.read(near, 64), job["bit_ns"])
            quiet = 0
        else:
            await pause
            quiet = 0 if dut.busy.value else quiet + 1


async def _send(line: Any, data: bytes, bit_ns: int) -> None:
    bits = (bit for byte in data for bit in (0, *((byte >> place) & 1 for place in range(8)), 1))
    for level, run in groupby(bits):
        line.value = level
        await Timer(bit_ns * len(list(run)), "ns")


async def _forward(line: Any, terminal: int, bit_ns: int) -> None:
    first, other = Timer(bit_ns * 3 // 2, "ns"), Timer(bit_ns, "ns")
    while True:
        await FallingEdge(line)
        byte = 0
        for place in range(8):
            await (other if place else first)
            byte |= int(line.value) << place
        # As on a wire, what nobody reads is lost.
        with suppress(BlockingIOError):
            os.write(terminal, bytes([byte]))
