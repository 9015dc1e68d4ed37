"""Drivers for Amaranth's simulator."""

from amaranth import ClockDomain, Module
from amaranth.sim import Simulator

from almforge.golden.first_order.schedule import timing


def simulate(component, bench):
    """Runs `bench(ctx)`, and returns what it returns. The reset is `ctx.set(component.reset, 1)`."""
    top, results = Module(), []
    top.domains.sync = domain = ClockDomain()
    top.submodules.component = component
    component.reset = domain.rst

    async def run(ctx):
        results.append(await bench(ctx))

    simulator = Simulator(top)
    simulator.add_clock(1e-8)
    simulator.add_testbench(run)
    simulator.run()
    return results[0]


def waveforms(component, inputs, outputs, cycles):
    """Drives each (port, words) with a word a cycle, then zeros. Returns what each output shows in each cycle."""

    async def bench(ctx):
        seen = []
        for cycle in range(cycles):
            for port, words in inputs:
                ctx.set(port, int(words[cycle]) if cycle < len(words) else 0)
            seen.append((await ctx.tick().sample(*outputs))[2:])
        return [list(column) for column in zip(*seen, strict=True)]

    return simulate(component, bench)


def measured_latency(component, inputs, expected):
    """Streams the inputs, by port name, and returns the one delay at which all the expected outputs appear."""
    count, most = len(next(iter(expected.values()))), 12
    driven = [(getattr(component, name), words) for name, words in inputs.items()]
    seen = waveforms(component, driven, [getattr(component, name) for name in expected], count + most)
    wanted = [[int(word) for word in words] for words in expected.values()]
    (latency,) = [delay for delay in range(most) if [wave[delay : delay + count] for wave in seen] == wanted]
    return latency


async def run_solve(ctx, core, words, warm=False, stall=lambda: False):
    """Returns output words, status, iterations and cycles."""
    design = core.design
    pending, answer, cycles = [int(word) for word in words], [], 0
    ports = (core.in_ready, core.out_valid, core.out_data, core.out_last, core.out_status, core.out_iterations)
    for _ in range(3 * int(timing(design).cycles(design.iteration_limit)) + 100):
        offered, ready = bool(pending) and not stall(), not stall()
        ctx.set(core.in_valid, offered)
        ctx.set(core.in_data, pending[0] if offered else -1)
        ctx.set(core.out_ready, ready)
        if design.warm_start:
            ctx.set(core.in_warm, warm if offered and len(pending) == len(words) else not warm)
        _, _, in_ready, valid, data, last, status, iterations = await ctx.tick().sample(*ports)
        assert in_ready == bool(pending)
        if offered:
            pending.pop(0)
        cycles += len(pending) < len(words)
        if valid and ready:
            answer.append((data, status, iterations))
            if last:
                ctx.set(core.in_valid, 0)
                assert {word[1:] for word in answer} == {(status, iterations)}
                return [word[0] for word in answer], status, iterations, cycles
    raise AssertionError("the solve did not end")
