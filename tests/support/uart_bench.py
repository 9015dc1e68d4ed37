"""Talks to the bridge through cocotbext-uart, which owes nothing to our own UART."""

import logging

import cocotb
from cocotb.triggers import Timer
from cocotbext.uart import UartSink, UartSource

from almforge.sim.emulator_bench import power_up
from almforge.sim.link import read_job, write_result


@cocotb.test()
async def converse(dut):
    """Sends each frame with its own bit time, and gives what came back before the line fell quiet."""
    job = read_job()
    await power_up(dut, job["clocks"])
    logging.getLogger("cocotb").setLevel(logging.WARNING)
    sink = UartSink(dut.tx, baud=1e9 / job["bit_ns"] - 1)
    sources = {bit_ns: UartSource(dut.rx, baud=1e9 / bit_ns - 1) for bit_ns, _ in job["frames"]}
    replies = []
    for bit_ns, frame in job["frames"]:
        await sources[bit_ns].write(frame)
        await sources[bit_ns].wait()
        for _ in range(job["patience"]):
            await Timer(30 * job["bit_ns"], "ns")
            if not dut.busy.value:
                break
        await Timer(30 * job["bit_ns"], "ns")
        replies.append(list(sink.read_nowait()))
    write_result({"replies": replies})
