"""The inside of solves: every iterate for the co-simulation, and residuals and magnitudes for the report."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from almforge.golden.first_order import model
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.program import Kind, Program
from almforge.golden.formats import Format, Formats, Words, bit_lengths
from almforge.golden.interface import Channel, Usage


def channels(design: Program) -> dict[tuple[str, str], Channel]:
    """By block and signal."""
    return {
        (block.name, signal): Channel(
            label=f"the {signal} of {block.name}",
            wire=f"trace{index}_{signal}",
            valid=f"trace{index}_valid",
            bits=getattr(design.formats, signal).bits,
            size=block.size,
            width=design.array.units,
        )
        for index, block in enumerate(design.blocks)
        for signal in ("operand", "multiplier")
        if (block.kind is not Kind.OUTPUT if signal == "operand" else block.multiplier_min is not None)
    }


def iterates(design: Program, words: Words, earlier: Mapping[str, Words] | None) -> Iterator[tuple[int, int, Words]]:
    places = {key: place for place, key in enumerate(channels(design))}
    machine, converged = Machine(design, words[None]), False
    phases = design.warm_start if earlier is not None and design.warm_start else design.cold_start
    machine.start(phases, earlier)
    for iteration in range(design.iteration_limit + 1):
        if iteration:
            converged, phases = machine.iterate().converged[0], sum(design.loop, ())
        for name in (phase.block for phase in phases):
            if (name, "multiplier") in places:
                yield iteration, places[name, "multiplier"], machine.state[name]["multiplier"][0]
            yield iteration, places[name, "operand"], machine.operands[name][0]
        if converged:
            return


def convergence(design: Program, words: Words, iterations: Words) -> Iterator[tuple[Words, Words]]:
    machine = Machine(design, words, check=False)
    machine.start(design.cold_start)
    for gap in np.diff(iterations, prepend=0):
        for _ in range(gap):
            verdict = machine.iterate()
        shares = np.zeros(len(words))
        for name, residual in verdict.residuals.items():
            # Under a threshold of 0, any residual but 0 must plot above 1.
            threshold = np.maximum(np.asarray(design.block(name).threshold), 0.5)
            shares = np.maximum(shares, (np.abs(residual) / threshold).max(axis=1))
        yield shares, machine.outputs()[0]


@dataclass(frozen=True)
class _Counting(Format):
    """A format that counts the values which the model checks against it."""

    lengths: Words = field(default_factory=lambda: bit_lengths(np.zeros(0)), compare=False)

    def check(self, name: str, words: Words) -> None:
        self.lengths[:] += bit_lengths(words)


def usage(design: Program, words: Words) -> list[Usage]:
    counting = {
        name: _Counting(**asdict(getattr(design.formats, name))) for name in ("value", "difference", "multiplier")
    }
    formats: Formats = replace(design.formats, **counting)
    operands: dict[str, Words] = defaultdict(lambda: bit_lengths(np.zeros(0)))
    sums = bit_lengths(np.zeros(0))
    steps = [phase for stage in design.loop for phase in stage if phase.matrices]

    def observe(iteration: int, machine: Machine) -> None:
        # Long solves are sampled ever more thinly.
        if not iteration or iteration % (1 + iteration // 200):
            return
        for phase in steps:
            operands[phase.block] += bit_lengths(machine.operands[phase.block])
            products = [machine.operands[name] @ matrix.T.astype(float) for name, matrix in phase.matrices.items()]
            sums[:] += bit_lengths(np.sum(products, axis=0))

    results = model.solve(replace(design, formats=formats), words, observe=observe)
    coefficients = [matrix.ravel() for phase in design.phases() for matrix in phase.matrices.values()]
    return [
        Usage("coefficient", formats.coefficient, bit_lengths(np.concatenate([np.zeros(0), *coefficients]))),
        Usage("input", formats.operand, bit_lengths(words[:, : design.operand_inputs])),
        *(Usage(f"operand ({name})", formats.operand, lengths) for name, lengths in operands.items()),
        Usage("output", formats.operand, bit_lengths(results.words)),
        Usage("accumulator", formats.accumulator, sums),
        *(Usage(name, kind, kind.lengths) for name, kind in counting.items()),
    ]
