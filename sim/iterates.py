"""Compares every iterate and multiplier of one solve with the golden model's."""

from collections import defaultdict

import numpy as np

from almforge.golden.interface import Design, solve_in_turn
from almforge.sim.instances import Case


def first_wrong_iterate(design: Design, chain: list[Case], log: str) -> str | None:
    """The first difference between the harness's `log` and the last solve of `chain`, in the order of computing."""
    channels, end = design.channels, chain[-1].expected
    shown: dict[int, list[int]] = defaultdict(list)
    for line in log.splitlines():
        first, *words = line.split()
        half = 1 << (channels[int(first)].bits - 1)
        # Verilator may print stray bits above a slice, which this drops.
        shown[int(first)] += [(int(word, 16) + half) % (2 * half) - half for word in words]

    inputs, earlier = np.array([case.drive.words for case in chain]), None
    if len(chain) > 1:
        before = solve_in_turn(design, inputs[:-1], [case.drive.warm for case in chain[:-1]])
        earlier = {name: rows[-1:] for name, rows in before.memory.items()}
    taken = [0] * len(channels)
    for iteration, place, expected in design.iterates(inputs[-1], earlier):
        if iteration > end.iterations:
            break
        channel = channels[place]
        where = f"{f'iteration {iteration}' if iteration else 'the start (iteration 0)'}: {channel.label}"
        got = shown[place][taken[place] : taken[place] + channel.size]
        taken[place] += -(-channel.size // channel.width) * channel.width
        for element, (word, wanted) in enumerate(zip(got, expected.tolist(), strict=False)):
            if word != wanted:
                return f"{where}[{element}] is {word}, expected {wanted}"
        if len(got) < channel.size:
            return f"{where}[{len(got)}] was never computed"
    for place, channel in enumerate(channels):
        if len(shown[place]) > taken[place] and end.ended:
            return f"after iteration {end.iterations}: {channel.label} went on"
    return None
