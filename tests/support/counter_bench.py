"""The smallest bench, for the tests of the runner."""

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import Timer

from almforge.sim.link import jobs, write_progress, write_result


@cocotb.test()
async def count(dut):
    Clock(dut.clk, 10, "ns", impl="gpi").start()
    for job in jobs():
        print("chatter")
        await Timer(10 * job["cycles"], "ns")
        write_progress("counted")
        write_result({"count": int(dut.count.value)})
        assert job["cycles"] != 13, "an unlucky count"
