"""Compares every iterate and multiplier of one solve with the golden model's."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from almforge.golden.first_order.machine import Machine
from almforge.golden.formats import Words
from almforge.golden.interface import Design, solve_in_turn
from almforge.sim.harness import traced_signals
from almforge.sim.instances import Case


def first_wrong_iterate(design: Design, chain: list[Case], log: str) -> str | None:
    """The first difference between the harness's `log` and the last solve of `chain`, in the order of computing."""
    signals, units = traced_signals(design), design.array.units
    shown: dict[int, list[int]] = defaultdict(list)
    for line in log.splitlines():
        first, *words = line.split()
        half = 1 << (getattr(design.formats, signals[int(first)][1]).bits - 1)
        # Verilator may print stray bits above a slice, which this drops.
        shown[int(first)] += [(int(word, 16) + half) % (2 * half) - half for word in words]

    taken = dict.fromkeys(range(len(signals)), 0)
    for iteration, place, expected in _golden_iterates(design, chain):
        block, signal = design.blocks[signals[place][0]], signals[place][1]
        moment = f"iteration {iteration}" if iteration else "the start (iteration 0)"
        got = shown[place][taken[place] : taken[place] + block.size]
        taken[place] += -(-block.size // units) * units
        for element, (word, wanted) in enumerate(zip(got, expected.tolist(), strict=False)):
            if word != wanted:
                return f"{moment}: the {signal} of {block.name}[{element}] is {word}, expected {wanted}"
        if len(got) < block.size:
            return f"{moment}: the {signal} of {block.name}[{len(got)}] was never computed"
    for place, (index, signal) in enumerate(signals):
        if len(shown[place]) > taken[place] and chain[-1].expected.ended:
            return (
                f"after iteration {chain[-1].expected.iterations}: the {signal} of {design.blocks[index].name} went on"
            )
    return None


def _golden_iterates(design: Design, chain: list[Case]) -> list[tuple[int, int, Words]]:
    """(iteration, place in `traced_signals`, words)."""
    places = {
        (design.blocks[index].name, signal): place for place, (index, signal) in enumerate(traced_signals(design))
    }
    started = design.has_warm_start if len(chain) > 1 and design.has_warm_start else design.cold_start
    stepped = [phase for stage in design.loop for phase in stage]
    iterates: list[tuple[int, int, Words]] = []

    def observe(iteration: int, machine: Machine) -> None:
        if iteration == 0:
            iterates.clear()
        for phase in stepped if iteration else started:
            if (phase.block, "multiplier") in places:
                multiplier = machine.state[phase.block]["multiplier"]
                iterates.append((iteration, places[phase.block, "multiplier"], multiplier[0]))
            iterates.append((iteration, places[phase.block, "operand"], machine.operands[phase.block][0]))

    words = np.array([case.drive.words for case in chain])
    if not chain[-1].expected.ended:
        design = replace(design, iteration_limit=chain[-1].expected.iterations)
    solve_in_turn(design, words, [case.drive.warm for case in chain], observe=observe)
    return iterates
