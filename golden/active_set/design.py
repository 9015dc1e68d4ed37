"""The active-set core behind the interface that every design offers."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from almforge.golden.active_set.arithmetic import LOG_FRACTION, magnitude, rough_log, sum_bits
from almforge.golden.active_set.data import CoreData
from almforge.golden.active_set.model import Solver
from almforge.golden.active_set.resources import estimate
from almforge.golden.active_set.rows import Kind
from almforge.golden.active_set.schedule import Schedule
from almforge.golden.active_set.vetting import require_consistent
from almforge.golden.formats import Format, Words, bit_lengths, clamp
from almforge.golden.interface import Channel, Design, Results, Status, Usage
from almforge.golden.resources import Device, Resources

Observer = Callable[[str, Solver], None]
_OPERATIONS = {
    "start": "Set-up and stored start",
    "enter": "Constraints that enter",
    "leave": "Constraints that leave",
    "move": "Multipliers that move to an end",
    "check": "Checks",
    "relax": "Checks",
}


@dataclass(frozen=True, eq=False)
class ActiveSetDesign(CoreData, Design):
    """An iteration is a step: a pivot, or a multiplier's move to its end. The start counts as the first."""

    family: ClassVar[str] = "active-set"

    @cached_property
    def schedule(self) -> Schedule:
        return Schedule.of(self)

    @property
    def deadline(self) -> int:
        """The last cycle in which the output phase can begin, from the last input word."""
        return self.schedule.deadline(self.budget, self.history, len(self.rows))

    @property
    def method(self) -> str:
        return self.family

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
        return self.warm is not None

    @property
    def named_formats(self) -> dict[str, Format]:
        word = self.word
        formats = dict.fromkeys(("coefficient", "operand", "accumulator", "value", "multiplier", "difference"), word)
        accumulator = Format(sum_bits(word, self.most_terms), 2 * word.fraction)
        return formats | {"accumulator": accumulator, "difference": Format(word.bits + 1, word.fraction)}

    @property
    def worst_case_cycles(self) -> int:
        return len(self.inputs) + self.deadline + self.schedule.output()

    @property
    def cycles_per_iteration(self) -> int:
        """Of the shortest step."""
        return self.schedule.column(1, entering=False, wide=False) + self.schedule.update(holding=True, wide=False)

    @property
    def cycle_rule(self) -> str:
        return f"{self.cycles_per_iteration} or more for each iteration, besides the set-up and the checks"

    def resources(self, device: Device | None = None) -> Resources:
        return estimate(self, device)

    def solve(
        self, words: Words, *, earlier: Mapping[str, Words] | None = None, observe: Observer | None = None
    ) -> Results:
        low, high = np.array([(word.low, word.high) for word in self.inputs]).T
        inputs, count, size = clamp(words, low, high), len(words), len(self.rows)
        outputs = np.zeros((count, len(self.outputs)), dtype=np.int64)
        status, iterations, cycles, wide = np.zeros((4, count), dtype=np.int64)
        states, multipliers = np.zeros((2, count, size), dtype=np.int64)
        for k in range(count):
            solver = Solver(self, self.schedule, inputs[k], observe)
            if earlier is not None and self.warm == "multipliers":
                solver.state[:], solver.multipliers[:] = earlier["state"][k], earlier["multipliers"][k]
                solver.warm, solver.wide = True, bool(earlier["wide"][k])
            converged = solver.run()
            outputs[k], saturated = solver.outputs()
            status[k] = Status.MULTIPLIER_LIMIT if saturated else Status.SOLVED if converged else Status.MAX_ITER
            iterations[k], cycles[k] = solver.iterations, solver.cycles
            states[k], multipliers[k], wide[k] = solver.state, solver.multipliers, solver.wide
        status[(inputs != words).any(axis=1)] = Status.OUT_OF_RANGE
        memory = {"state": states, "multipliers": multipliers, "wide": wide}
        return Results(outputs, status, iterations, len(self.inputs) + cycles + self.schedule.output(), memory)

    def limited(self, cycles: int) -> "ActiveSetDesign":
        return self if cycles >= self.budget else replace(self, budget=max(cycles, 2 * self.schedule.offsets(True)))

    def at_limit(self, results: Results) -> Words:
        return np.asarray(results.cycles > len(self.inputs) + self.budget + self.schedule.output())

    def require_runnable(self, device: Device | None = None) -> None:
        require_consistent(self)
        self.limited(1).solve(np.array([[word.low for word in self.inputs]]))
        self.resources(device)

    @property
    def channels(self) -> tuple[Channel, ...]:
        shown = {"diagonal": "the diagonal of T", "free": "the free value of row"}
        return tuple(
            Channel(label, "trace_result", f"trace_{name}", self.word.bits, self.working_rows, self.lanes)
            for name, label in shown.items()
        )

    def iterates(self, words: Words, earlier: Mapping[str, Words] | None) -> Iterator[tuple[int, int, Words]]:
        found: list[tuple[int, int, Words]] = []

        def observe(operation: str, solver: Solver) -> None:
            vectors = enumerate((solver.diagonal, solver.free))
            found.extend((solver.iterations, index, vector[: self.working_rows]) for index, vector in vectors)

        self.solve(words.reshape(1, -1), earlier=earlier, observe=observe)
        return iter(found)

    def convergence(self, words: Words, iterations: Words) -> Iterator[tuple[Words, Words]]:
        """The residual is the largest excess. Each answer is the one that a check would give at that moment."""
        shares = np.zeros((len(iterations), len(words)))
        answers = np.zeros((len(iterations), len(words), len(self.outputs)), dtype=np.int64)

        def observe(operation: str, solver: Solver) -> None:
            later, twin = iterations >= solver.iterations, solver.as_checked()
            logs = rough_log(magnitude(twin.excesses()))
            shares[later, k] = 2.0 ** ((logs - self.rows.margin).max() / (1 << LOG_FRACTION))
            answers[later, k] = twin.outputs()[0]

        for k in range(len(words)):
            self.solve(words[k : k + 1], observe=observe)
        return zip(shares, answers, strict=True)

    def usage(self, words: Words) -> list[Usage]:
        seen: dict[str, list[Words]] = {"value": [], "multiplier": [], "diagonal": []}

        def observe(operation: str, solver: Solver) -> None:
            active = solver.state >> 1 == Kind.ACTIVE
            for name, vector in zip(seen, (solver.free[~active], solver.free[active], solver.diagonal), strict=True):
                seen[name].append(vector)

        outputs, port = self.solve(words, observe=observe).words, Format(self.port_bits, self.word.fraction)
        found = [
            Usage("coefficient", self.word, bit_lengths(np.append(self.matrix, self.offsets))),
            Usage("input", port, bit_lengths(words)),
            *(Usage(name, self.word, bit_lengths(np.concatenate(vectors))) for name, vectors in seen.items()),
            Usage("output", port, bit_lengths(outputs)),
        ]
        return [one for one in found if one.lengths[1:].any()]

    def cycle_split(self, words: Words) -> list[tuple[str, int]]:
        spent: Counter[str] = Counter({} if self.starts else {"Set-up": self.schedule.offsets(stored_start=False)})

        def observe(operation: str, solver: Solver) -> None:
            spent[_OPERATIONS[operation]] += solver.cycles - spent.total()

        self.solve(words.reshape(1, -1), observe=observe)
        return [("Input", len(self.inputs)), *spent.items(), ("Output", self.schedule.output())]
