"""The cocotb bench of the bare core. It drives solves and reports what it saw; `cosim.py` judges that.

Python runs in the cycles that move a word, and sleeps while the core computes.
"""

import random
from typing import Any

import cocotb
from cocotb.clock import Clock
from cocotb.simtime import get_sim_time
from cocotb.triggers import First, RisingEdge, Timer

from almforge.sim.link import jobs, write_result

PERIOD_NS = 10
# A watchdog may be further off than the simulator's 64 bits of time reach.
_LONGEST_SLEEP = 1 << 30


class _Fault(Exception):
    """The core broke the rules of its ports."""


class _OutOfTime(Exception):
    pass


class _Solve:
    """One job: see `rtl.Drive`. Signals are read at a rising edge, as the core's own registers read them."""

    def __init__(self, dut: Any, job: dict[str, Any]) -> None:
        self.dut, self.job = dut, job
        self.random = random.Random(job["seed"])
        self.deadline = _cycle() + job["cycle_limit"]
        self.first_cycle = 0
        self.seen: dict[str, Any] = {"words": [], "status": -1, "iterations": -1, "cycles": -1, "fault": None}

    async def run(self) -> dict[str, Any]:
        self.dut.tracing.value = self.job["traced"]
        try:
            await self.send()
            await self.receive()
            await self.rest(self.job["rest"])
        except _Fault as fault:
            self.seen["fault"] = str(fault)
        except _OutOfTime:
            if not self.job["interrupted"]:
                self.seen["fault"] = f"the solve had not ended after {self.job['cycle_limit']} cycles"
        if self.seen["fault"] or self.job["interrupted"]:
            await _reset(self.dut)
        return self.seen

    async def edge(self) -> None:
        if _cycle() >= self.deadline:
            raise _OutOfTime
        await RisingEdge(self.dut.clk)

    def stalls(self) -> bool:
        return self.random.random() < self.job["stall_share"]

    def offer(self, word: int | None, warm: bool) -> None:
        """With no word, the data lines carry noise."""
        bits = len(self.dut.in_data)
        self.dut.in_valid.value = word is not None
        self.dut.in_data.value = self.random.getrandbits(bits) if word is None else word % (1 << bits)
        self.dut.in_warm.value = warm

    async def quiet_edge(self) -> None:
        await self.edge()
        if self.dut.out_valid.value:
            raise _Fault("out_valid is high while no answer is due")

    async def send(self) -> None:
        warm = self.job["warm"]
        for index, word in enumerate(self.job["words"]):
            # A word that is already on offer may not be taken back.
            while (index or not self.dut.in_valid.value) and self.stalls():
                self.offer(None, not warm)
                await self.quiet_edge()
            self.offer(word, warm if index == 0 else not warm)
            await self.quiet_edge()
            while not self.dut.in_ready.value:
                await self.quiet_edge()
            if index == 0:
                self.first_cycle = _cycle()
        self.offer(self.job["next_word"], self.job["next_warm"])

    async def receive(self) -> None:
        dut, held = self.dut, None
        while True:
            ready = not self.stalls()
            dut.out_ready.value = ready
            await self.edge()
            if dut.in_ready.value:
                raise _Fault("in_ready is high before the last output word has left")
            offered = self.offered()
            if held is not None and offered != held:
                raise _Fault(f"output word {len(self.seen['words'])} changed while out_ready was low")
            if offered is None:
                await self.sleep(RisingEdge(dut.out_valid), RisingEdge(dut.in_ready))
                continue
            if held is None:
                self.seen["cycles"] = _cycle() - self.first_cycle + 1
            held = None if ready else offered
            if ready and self.take(*offered):
                return

    def offered(self) -> tuple[int, bool, int, int] | None:
        dut = self.dut
        if not dut.out_valid.value:
            return None
        word, last = dut.out_data.value.to_signed(), bool(dut.out_last.value)
        return word, last, int(dut.out_status.value), int(dut.out_iterations.value)

    def take(self, word: int, last: bool, status: int, iterations: int) -> bool:
        seen = self.seen
        if seen["words"] and (status, iterations) != (seen["status"], seen["iterations"]):
            raise _Fault("out_status or out_iterations changed within one answer")
        seen.update(status=status, iterations=iterations, words=[*seen["words"], word])
        if last != (len(seen["words"]) == self.job["outputs"]):
            raise _Fault(f"out_last is {int(last)} with word {len(seen['words'])} of {self.job['outputs']}")
        return last

    async def sleep(self, *wakers: Any) -> None:
        """Until one of them, or half a cycle before the deadline."""
        cycles = min(self.deadline - _cycle(), _LONGEST_SLEEP)
        if cycles > 0:
            await First(*wakers, Timer(cycles * PERIOD_NS - PERIOD_NS // 2, "ns"))

    async def rest(self, cycles: int) -> None:
        """Nothing more may come out."""
        if cycles:
            self.deadline = _cycle() + cycles
            await self.sleep(RisingEdge(self.dut.out_valid))
            await self.quiet_edge()


def _cycle() -> int:
    return int(get_sim_time("ns")) // PERIOD_NS


async def _reset(dut: Any) -> None:
    """One cycle must be enough."""
    dut.rst.value, dut.in_valid.value = 1, 0
    await RisingEdge(dut.clk)
    dut.rst.value = 0


@cocotb.test()
async def serve_solves(dut: Any) -> None:
    Clock(dut.clk, PERIOD_NS, "ns", impl="gpi").start()
    await Timer(PERIOD_NS // 2, "ns")
    await _reset(dut)
    for job in jobs():
        write_result(await _Solve(dut, job).run())
