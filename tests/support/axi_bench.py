"""Lends cocotbext-axi's masters and stream ends to a test, with idle gaps and backpressure on every channel."""

import logging
import random

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, RisingEdge, Timer, with_timeout
from cocotbext.axi import AxiLiteBus, AxiLiteMaster, AxiStreamBus, AxiStreamSink, AxiStreamSource

from almforge.sim.link import jobs, write_result


class Ends:
    def __init__(self, dut):
        self.dut = dut
        clocking = {"clock": dut.aclk, "reset": dut.aresetn, "reset_active_level": False}
        if hasattr(dut, "irq"):
            self.master = AxiLiteMaster(AxiLiteBus.from_prefix(dut, "s_axi"), **clocking)
            writes, reads = self.master.write_if, self.master.read_if
            self.channels = [writes.aw_channel, writes.w_channel, writes.b_channel, reads.ar_channel, reads.r_channel]
        else:
            self.source = AxiStreamSource(AxiStreamBus.from_prefix(dut, "s_axis"), **clocking, byte_lanes=1)
            self.sink = AxiStreamSink(AxiStreamBus.from_prefix(dut, "m_axis"), **clocking, byte_lanes=1)
            self.channels = [self.source, self.sink]

    async def reset(self):
        self.dut.aresetn.value = 0
        await ClockCycles(self.dut.aclk, 2)
        self.dut.aresetn.value = 1

    async def pause(self, share):
        for seed, channel in enumerate(self.channels):
            draw = random.Random(seed).random
            channel.set_pause_generator(iter(lambda draw=draw: draw() < share, None) if share else None)
            channel.pause = False

    async def wait(self, cycles):
        await Timer(10 * cycles, "ns")

    async def exchange(self, requests, answers):
        """Queues every request at once. Returns the answers, and whether anything came after them."""
        for request in requests:
            await self.source.send([word % (1 << len(self.dut.s_axis_tdata)) for word in request])
        received = [list((await self.sink.recv()).tdata) for _ in range(answers)]
        await self.source.wait()
        await self.wait(100 if answers else 1)
        return received, not (self.sink.empty() and self.sink.idle())

    async def write(self, offset, value, size):
        data = (value % (1 << 8 * size)).to_bytes(size, "little")
        return int((await self.master.write(offset, data)).resp)

    async def read(self, offset, size):
        answer = await self.master.read(offset, size)
        return int.from_bytes(answer.data, "little"), int(answer.resp)

    async def together(self, *calls):
        tasks = [cocotb.start_soon(getattr(self, name)(*arguments)) for name, *arguments in calls]
        return [await task for task in tasks]

    async def irq(self):
        await ClockCycles(self.dut.aclk, 2)
        return int(self.dut.irq.value)

    async def await_irq(self):
        if not await self.irq():
            await RisingEdge(self.dut.irq)


@cocotb.test()
async def serve(dut):
    logging.getLogger(f"cocotb.{dut._name}").setLevel(logging.WARNING)
    Clock(dut.aclk, 10, "ns", impl="gpi").start()
    ends = Ends(dut)
    await ends.reset()
    for job in jobs():
        write_result({"value": await with_timeout(getattr(ends, job["call"])(*job["arguments"]), 500, "us")})
