"""The blocks that a certified ALM adds: the trail, the average, and the multipliers' momentum."""

from dataclasses import replace
from math import floor, log2, sqrt

import numpy as np

from almforge.analysis.first_order.blocks import OUTPUTS, ROWS, VARIABLES
from almforge.analysis.first_order.certified.proof.gradient import LEAD, TRAIL
from almforge.analysis.first_order.certified.proof.outer import AVERAGE, KEPT, MULTIPLIER_STEP, TO_AVERAGE
from almforge.analysis.intervals import Interval, require
from almforge.analysis.words import Span
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import Block, Kind, Phase, Role, Writes
from almforge.problem.form import Floats

# Room around a span, as a share of its width, for the rounding of what it holds.
PAD = 1 / 32


def padded(interval: Interval, share: float = PAD) -> Span:
    pad = 2 * share * interval.radius + 1e-9 * np.abs(interval.middle) + 1e-60
    return interval.low - pad, interval.high + pad


class Followers:
    """Adds to a floating-point model the blocks that only store linear maps of its iterates."""

    def __init__(self, float_design: FirstOrderDesign, spans: dict[str, Span]) -> None:
        self._float_design, self.spans = float_design, spans
        self._blocks = {block.name: block for block in float_design.blocks}
        self._steps = {phase.block: phase for stage in (*float_design.loop, (float_design.output,)) for phase in stage}
        self._starts: list[Phase] = []

    def _add(
        self, name: str, writes: Writes, span: Span, factors: dict[str, float], base: Floats | float = 0.0
    ) -> None:
        size = len(span[0])
        self.spans[name] = span
        self._blocks[name] = Block(name, Kind.VARIABLE, size, *span, writes=writes)
        matrices = {segment: factor * np.eye(size) for segment, factor in factors.items()}
        self._steps[name] = Phase(Role.STEP, name, matrices, 0, base + np.zeros(size))
        self._starts.append(Phase(Role.START, name, {}, 0, (span[0] + span[1]) / 2))

    def _also_read(self, block: str, segment: str, matrix: Floats) -> None:
        self._steps[block] = replace(self._steps[block], matrices=self._steps[block].matrices | {segment: matrix})

    def _around_variables(self) -> Span:
        return padded(Interval.between(*self.spans[VARIABLES]), 1 / 256)

    def add_momentum(self, convexity: float) -> None:
        """Nesterov's β for this convexity, rounded up until 1 − β has two bits."""
        require(convexity > 1e-12, "the cost is not strongly convex")
        root = 0.99 * sqrt(convexity)
        shift = 1 - floor(log2(2 * root / (1 + root)))
        momentum = 2**shift - floor(2 * root / (1 + root) * 2**shift)
        self._blocks[VARIABLES] = replace(self._blocks[VARIABLES], momentum=momentum, momentum_shift=shift)
        self._add(TRAIL, Writes.ALWAYS, self._around_variables(), {VARIABLES: 1.0})

    def add_outer_loop(self, caps: Floats, rounds: int | None, damping: float) -> None:
        """`caps` is what the words of the multiplier estimates must hold."""
        low, high = self._around_variables()
        self.spans[ROWS] = (-caps * (1 + PAD), caps * (1 + PAD))
        if rounds:
            self._add(
                AVERAGE,
                Writes.ON_OUTER_STEP,
                (low, high),
                {AVERAGE: 1.0, VARIABLES: 1 / rounds},
                -(low + high) / 2 / rounds,
            )
        else:
            self._add(AVERAGE, Writes.ON_OUTER_STEP, (low, high), {AVERAGE: 1 - damping, VARIABLES: damping})
            keep, room = 1 - damping, 1.25 * caps
            self._add(LEAD, Writes.ON_OUTER_STEP, (-2 * room, 2 * room), {ROWS: 2 * keep - 1, KEPT: -keep * keep})
            self._add(KEPT, Writes.ON_OUTER_STEP, (-room, room), {ROWS: 1.0})
            self._add(MULTIPLIER_STEP, Writes.AT_END, (-2 * room, 2 * room), {ROWS: 1.0, KEPT: -1.0, LEAD: -1.0})
            self._also_read(ROWS, LEAD, np.eye(len(caps)))
        self._add(TO_AVERAGE, Writes.AT_END, (low - high, high - low), {AVERAGE: 1.0, VARIABLES: -1.0})
        if VARIABLES in self._steps[OUTPUTS].matrices:
            self._also_read(OUTPUTS, TO_AVERAGE, self._steps[OUTPUTS].matrices[VARIABLES])

    def finish(self, loop: list[list[str]]) -> FirstOrderDesign:
        """A warm start carries x over. The outer bounds are for multipliers that start at zero."""
        float_design = self._float_design
        cold = (*float_design.cold_start, *self._starts)
        return replace(
            float_design,
            blocks=tuple(sorted(self._blocks.values(), key=lambda block: block.kind is Kind.OUTPUT)),
            cold_start=cold,
            warm_start=float_design.warm_start
            and (float_design.warm_start[0], *(replace(phase) for phase in cold[1:])),
            loop=tuple(tuple(self._steps[name] for name in stage) for stage in loop if stage),
            output=self._steps[OUTPUTS],
        )
