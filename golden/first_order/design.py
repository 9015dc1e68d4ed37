"""A first-order program as a `Design`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

from almforge.golden.first_order import model, observing, resources, vetting
from almforge.golden.first_order.arithmetic import is_exact
from almforge.golden.first_order.program import Array, Kind, Program
from almforge.golden.first_order.schedule import Timing, timing
from almforge.golden.formats import Format, Words
from almforge.golden.interface import Channel, Design, Results, Usage
from almforge.golden.resources import Device, Resources


class FirstOrderDesign(Program, Design):
    family = "first-order"

    @property
    def method(self) -> str:
        kinds = {block.kind for block in self.blocks}
        return "admm" if Kind.ADMM_ROW in kinds else "alm" if Kind.ROW in kinds else "pgm"

    @property
    def output_bits(self) -> int:
        return self.formats.operand.bits

    @property
    def has_warm_start(self) -> bool:
        return self.warm_start is not None

    @property
    def named_formats(self) -> dict[str, Format]:
        return dict(vars(self.formats))

    @property
    def exact(self) -> bool:
        return is_exact(self.output.bias)

    def solve(self, words: Words, *, earlier: Mapping[str, Words] | None = None) -> Results:
        return model.solve(self, words, earlier=earlier)

    def limited(self, cycles: int) -> "FirstOrderDesign":
        iterations = max(2, cycles // self.cycles_per_iteration)
        return replace(self, iteration_limit=iterations) if iterations < self.iteration_limit else self

    @cached_property
    def _timing(self) -> Timing:
        return timing(self)

    @property
    def worst_case_cycles(self) -> int:
        return max(int(self._timing.cycles(self.iteration_limit, warm=warm)) for warm in (False, True))

    @property
    def cycles_per_iteration(self) -> int:
        return self._timing.iteration

    @property
    def cycle_rule(self) -> str:
        warm = f" (warm: {self._timing.cycles(0, warm=True)})" if self.has_warm_start else ""
        return f"{self._timing.cycles(0)}{warm} + {self.cycles_per_iteration} × iterations"

    @property
    def dsp_bits(self) -> int:
        return self.array.dsp_bits

    @property
    def in_logic(self) -> bool:
        return self.array.in_logic

    def resources(self, device: Device | None = None) -> Resources:
        return resources.estimate(self, device)

    def smaller(self, dsps: int, dsp_bits: int) -> "FirstOrderDesign":
        return replace(self, array=Array(1, dsps, dsp_bits))

    def require_runnable(self, device: Device | None = None) -> None:
        vetting.require_runnable(self, device)

    @property
    def channels(self) -> tuple[Channel, ...]:
        return tuple(observing.channels(self).values())

    def iterates(self, words: Words, earlier: Mapping[str, Words] | None) -> Iterator[tuple[int, int, Words]]:
        return observing.iterates(self, words, earlier)

    def convergence(self, words: Words, iterations: Words) -> Iterator[tuple[Words, Words]]:
        return observing.convergence(self, words, iterations)

    def usage(self, words: Words) -> list[Usage]:
        return observing.usage(self, words)

    def cycle_split(self, words: Words) -> list[tuple[str, int]]:
        parts, iterations = self._timing, int(self.solve(words[None]).iterations[0])
        return [
            ("Input", parts.input),
            ("Set-up", parts.cold_setup),
            (f"Products, {iterations:,} × {parts.slots}", iterations * parts.slots),
            (f"Pipeline, {iterations:,} × {parts.bubbles}", iterations * parts.bubbles),
            ("Exit test", parts.exit_test),
            ("Output", parts.output),
        ]
