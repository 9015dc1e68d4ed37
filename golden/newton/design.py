"""A Newton core behind the interface that every design offers."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from almforge.golden.formats import LONGEST_FORMAT, Format, Words, bit_lengths, saturate
from almforge.golden.interface import Channel, Design, Results, Usage
from almforge.golden.newton import model
from almforge.golden.newton.arithmetic import accumulator_bits, finish
from almforge.golden.newton.layout import Layout
from almforge.golden.newton.program import EVALUATE, SETUP, Operation, Program
from almforge.golden.newton.resources import estimate
from almforge.golden.newton.vetting import require_consistent
from almforge.golden.resources import Device, Resources


@dataclass(frozen=True, eq=False)
class NewtonDesign(Program, Design):
    """An iteration is a point at which the gradient is evaluated: the start, or a trial of the line search."""

    family: ClassVar[str] = "newton"

    @cached_property
    def layout(self) -> Layout:
        return Layout(self)

    @cached_property
    def _runners(self) -> list[model.Runner]:
        return [model.Runner(self, routine) for routine in self.routines]

    @property
    def deadline(self) -> int:
        """The most cycles that the routines before the last can take."""
        return self.budget - 1 + max(routine.cycles for routine in self.routines[EVALUATE:-1])

    @property
    def method(self) -> str:
        return "alm"

    @property
    def input_bits(self) -> int:
        return self.port_bits

    @property
    def output_bits(self) -> int:
        return self.port_bits

    @property
    def iteration_limit(self) -> int:  # type: ignore[override]
        return 1 + self.deadline // self.cycles_per_iteration

    @property
    def has_warm_start(self) -> bool:
        return self.warm

    @property
    def named_formats(self) -> dict[str, Format]:
        word, terms = self.word, max(int(routine.lengths.max()) for routine in self.routines)
        formats = dict.fromkeys(("coefficient", "operand", "accumulator", "value", "multiplier", "difference"), word)
        return formats | {"accumulator": Format(accumulator_bits(word, terms), 2 * word.fraction)}

    @property
    def in_logic(self) -> bool:
        return False

    @property
    def worst_case_cycles(self) -> int:
        return self.deadline + model.fixed_cycles(self)

    @property
    def cycles_per_iteration(self) -> int:
        between = (routine.cycles for routine in self.routines[EVALUATE + 1 : -1] if EVALUATE in routine.branches)
        return self.routines[EVALUATE].cycles + min(between, default=0)

    @property
    def cycle_rule(self) -> str:
        each = ", ".join(f"{routine.cycles} for each {routine.name}" for routine in self.routines[EVALUATE:-1])
        return f"{model.fixed_cycles(self) + self.routines[SETUP].cycles}, and {each}"

    def resources(self, device: Device | None = None) -> Resources:
        return estimate(self, self.layout, device)

    def solve(
        self, words: Words, *, earlier: Mapping[str, Words] | None = None, observe: model.Observer | None = None
    ) -> Results:
        return model.solve(self, self._runners, words, earlier, observe)

    def with_budget(self, cycles: int) -> "NewtonDesign":
        other = replace(self, budget=max(cycles, self.routines[SETUP].cycles + 1))
        # These take long to make, and owe nothing to the budget.
        vars(other).update({name: vars(self)[name] for name in ("layout", "_runners") if name in vars(self)})
        return other

    def limited(self, cycles: int) -> "NewtonDesign":
        return self if cycles >= self.budget else self.with_budget(cycles)

    def at_limit(self, results: Results) -> Words:
        return np.asarray(results.cycles >= self.budget + model.fixed_cycles(self))

    def require_runnable(self, device: Device | None = None) -> None:
        require_consistent(self)
        self.resources(device)
        self.limited(1).solve(np.array([[word.low for word in self.inputs]]))

    @cached_property
    def traced(self) -> dict[int, Words]:
        """By routine: the sums that pass through the function unit, in the order of time."""
        passing = (np.flatnonzero(routine.operations >= Operation.BRANCH) for routine in self.routines)
        return {k: sums[np.argsort(self.routines[k].ends[sums])] for k, sums in enumerate(passing) if len(sums)}

    @property
    def channels(self) -> tuple[Channel, ...]:
        label, bits = "the function unit's argument in the {}", self.word.bits
        return tuple(
            Channel(label.format(self.routines[number].name), "trace_argument", f"trace{number}", bits, len(sums), 1)
            for number, sums in self.traced.items()
        )

    def iterates(self, words: Words, earlier: Mapping[str, Words] | None) -> Iterator[tuple[int, int, Words]]:
        """A routine belongs to the evaluation that follows it, if one does."""
        found, runs = [], Counter[int]()

        def observe(number: int, instances: Words, sums: Words, memory: Words) -> None:
            runs[number] += 1
            if number in self.traced:
                shown = self.traced[number]
                tests = self.routines[number].operations[shown] == Operation.BRANCH
                kinds = (finish(kind, sums[shown, 0], self.word)[0] for kind in (Operation.BRANCH, Operation.PLAIN))
                iteration = runs[EVALUATE] + (number > EVALUATE)
                found.append((iteration, list(self.traced).index(number), np.where(tests, *kinds)))

        self.solve(words.reshape(1, -1), earlier=earlier, observe=observe)
        return ((min(iteration, runs[EVALUATE]), channel, shown) for iteration, channel, shown in found)

    def convergence(self, words: Words, iterations: Words) -> Iterator[tuple[Words, Words]]:
        """A residual passes if it rounds to 0 once it is scaled, so its share is twice that in last bits."""
        shares = np.zeros((len(iterations), len(words)))
        answers = np.zeros((len(iterations), len(words), len(self.outputs)), dtype=np.int64)
        runs = np.zeros(len(words), dtype=np.int64)

        def observe(number: int, instances: Words, sums: Words, memory: Words) -> None:
            if number != EVALUATE:
                return
            runs[instances] += 1
            later, local = iterations[:, None] >= runs[instances], np.arange(len(instances))
            now = 2 * np.abs(sums[self.residuals]).max(axis=0).clip(min=0.25)
            answer = model.output_words(self, self._runners[-1].run(memory, local)[0])[0]
            shares[:, instances] = np.where(later, now, shares[:, instances])
            answers[:, instances] = np.where(later[:, :, None], answer, answers[:, instances])

        self.solve(words, observe=observe)
        return zip(shares, answers, strict=True)

    def usage(self, words: Words) -> list[Usage]:
        lengths = np.zeros((len(self.routines), LONGEST_FORMAT), dtype=np.int64)

        def observe(number: int, instances: Words, sums: Words, memory: Words) -> None:
            lengths[number] += bit_lengths(saturate(sums, self.word))

        outputs, port = self.solve(words, observe=observe).words, Format(self.port_bits, self.port_bits - 1)
        found = [
            Usage("coefficient", self.word, bit_lengths(self.constants)),
            Usage("input", port, bit_lengths(words)),
            *(Usage(routine.name, self.word, seen) for routine, seen in zip(self.routines[:-1], lengths, strict=False)),
            Usage("output", port, bit_lengths(outputs)),
        ]
        return [one for one in found if one.lengths[1:].any()]

    def cycle_split(self, words: Words) -> list[tuple[str, int]]:
        runs = Counter[int]()
        self.solve(words.reshape(1, -1), observe=lambda number, *seen: runs.update([number]))
        loop = [
            (f"{routine.name.capitalize()}, {runs[number]} × {routine.cycles}", runs[number] * routine.cycles)
            for number, routine in enumerate(self.routines[EVALUATE:-1], start=EVALUATE)
        ]
        output = model.fixed_cycles(self) - len(self.inputs)
        return [("Input", len(self.inputs)), ("Set-up", self.routines[SETUP].cycles), *loop, ("Output", output)]
