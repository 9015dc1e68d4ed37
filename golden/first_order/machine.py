"""The loops of `algorithms.py` as the circuit runs them: over a batch of instances, one phase at a time.

An iteration is one step of the inner loop. The last of each inner loop is an *outer step*, which updates λ too.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from almforge.golden.first_order import elements
from almforge.golden.first_order.arithmetic import ExactProduct, FloatProduct, is_exact
from almforge.golden.first_order.program import INPUT, Block, Kind, Phase, Program, Role, Stage, Writes
from almforge.golden.formats import Words, clamp, saturate


@dataclass
class Verdict:
    """What the comparator saw in one iteration."""

    # By block, for those in the exit test.
    residuals: dict[str, Words]
    # For each instance.
    converged: Words
    saturated: Words


class Machine:
    """Runs a design's phases. With float words it is the floating-point model: no rounding, and no formats."""

    def __init__(self, design: Program, words: Words, *, check: bool = True) -> None:
        self.design = design
        exact = is_exact(design.output.bias)
        self._check = check and exact
        product = ExactProduct if exact else FloatProduct
        self._products = {phase: product(design, phase) for phase in design.phases() if phase.matrices}

        low, high = np.array([(word.low, word.high) for word in design.inputs]).T
        self.inputs = clamp(words, low, high)
        self.out_of_range = (self.inputs != words).any(axis=1)
        # By segment. Each holds a row for each instance.
        self.operands: dict[str, Words] = {INPUT: self.inputs[:, : design.operand_inputs]}
        # By block, then by name: what setup phases computed, and what elements remember.
        self.state: dict[str, dict[str, Words]] = {block.name: {} for block in design.blocks}
        # Which instances of the first batch are left, and what the comparator last saw of them.
        self.instances = np.arange(len(words))
        self.verdict: Verdict | None = None
        self._inner_count = np.zeros(len(words), dtype=np.int64)
        self._inner_converged = np.zeros(len(words), dtype=bool)
        self.outer_count = np.zeros(len(words), dtype=np.int64)
        self._saturated_before = np.zeros(len(words), dtype=bool)

        for phase in design.setup:
            self.state[phase.block][phase.role] = self._value(phase)

    def start(self, stage: Stage, earlier: Mapping[str, Words] | None = None) -> None:
        """Runs the cold start, or the warm start on the `earlier` solve's operands."""
        self.operands.update(earlier or {})
        values = [(self.design.block(phase.block), self._value(phase)) for phase in stage]
        for block, value in values:
            self._store(block, elements.start(block, value, *self._limits(block)))

    def iterate(self) -> Verdict:
        design = self.design
        outer_step = (self._inner_count + 1 >= design.inner_limit) | self._inner_converged
        verdict = Verdict({}, np.ones_like(outer_step), np.zeros_like(outer_step))
        inner_converged = ~outer_step & (design.inner_shift is not None)
        ending = outer_step & (self.outer_count + 1 == (design.outer_limit or 0))
        for stage in design.loop:
            values = [(design.block(phase.block), self._value(phase)) for phase in stage]
            for block, value in values:
                update = self._step(block, value, outer_step)
                if block.writes is not Writes.ALWAYS:
                    writes = outer_step if block.writes is Writes.ON_OUTER_STEP else ending
                    update = elements.hold(update, self.state[block.name], writes)
                verdict.saturated |= self._store(block, update)
                if block.threshold is None or update.residual is None:
                    continue
                verdict.residuals[block.name] = update.residual
                verdict.converged &= elements.stopping_criterion(update.residual, block.threshold)
                if block.in_inner_test and design.inner_shift is not None:
                    inner_converged &= elements.stopping_criterion(
                        update.residual, block.threshold * (1 << design.inner_shift)
                    )
        if design.outer_limit is not None:
            self._saturated_before = self._saturated_before | (outer_step & verdict.saturated)
            verdict.saturated |= ending & self._saturated_before
            verdict.converged |= ending
            self.outer_count = self.outer_count + outer_step
        self._inner_count = np.where(outer_step, 0, self._inner_count + 1)
        self._inner_converged = inner_converged
        self.verdict = verdict
        return verdict

    def outputs(self) -> tuple[Words, Words]:
        """The output words if the solve ended now, and the instances with one saturated, or a screened row broken."""
        design, returned = self.design, len(self.design.outputs)
        value = self._value(design.output)
        point = clamp(value, *self._limits(design.block(design.output.block)))
        words = saturate(point, design.formats.operand)
        saturated = (words != point).any(axis=1)
        if design.screened:
            saturated |= (point[:, returned:] != value[:, returned:]).any(axis=1)
        return words[:, :returned], saturated

    def keep(self, instances: Words) -> None:
        """Drops the other instances from the batch."""
        self.inputs, self.out_of_range = self.inputs[instances], self.out_of_range[instances]
        self.instances, self._inner_count = self.instances[instances], self._inner_count[instances]
        self._inner_converged, self.outer_count = self._inner_converged[instances], self.outer_count[instances]
        self._saturated_before = self._saturated_before[instances]
        for arrays in (self.operands, *self.state.values()):
            arrays.update({name: array[instances] for name, array in arrays.items()})

    def _value(self, phase: Phase) -> Words:
        state = self.state[phase.block] if phase.role is Role.STEP else {}
        value = np.broadcast_to(phase.bias, (len(self.inputs), len(phase.bias)))
        if phase.matrices:
            parts = [self.operands[segment] for segment in phase.matrices]
            operands = parts[0] if len(parts) == 1 else np.hstack(parts)
            value = value + self._products[phase](operands, self.inputs, state.get("multiplier"))
        if Role.OFFSET in state:
            value = value + state[Role.OFFSET]
        if self._check:
            self.design.formats.value.check(f"the {phase.role} value of {phase.block}", value)
        return value

    def _limits(self, block: Block) -> tuple[Words, Words]:
        state = self.state[block.name]
        lower = state[Role.LOWER] if block.lower is None else block.lower
        return lower, state[Role.UPPER] if block.upper is None else block.upper

    def _step(self, block: Block, value: Words, outer_step: Words) -> elements.Update:
        if block.table is not None:
            return elements.interpolate(block.table, value)
        lower, upper = self._limits(block)
        state = self.state[block.name]
        if block.kind is Kind.VARIABLE:
            update = elements.projected_gradient_step(block, value, lower, upper, state)
        elif block.kind is Kind.ROW:
            update = elements.multiplier_update(block, value, lower, upper, state, outer_step)
        else:
            update = elements.admm_update(block, value, lower, upper, state)
        if block.lower is None or block.upper is None:
            crossed = lower - upper > self.design.crossing_slack
            update.saturated = crossed if update.saturated is None else update.saturated | crossed
        return update

    def _store(self, block: Block, update: elements.Update) -> Words:
        """Saturates and stores the operands. Returns the instances that have a saturated element."""
        formats = self.design.formats
        if self._check:
            formats.difference.check(f"the operand of {block.name}", update.operand)
            if update.residual is not None:
                formats.difference.check(f"the residual of {block.name}", update.residual)
            if "multiplier" in update.state:
                formats.multiplier.check(f"the multiplier of {block.name}", update.state["multiplier"])
        operand = saturate(update.operand, formats.operand)
        self.operands[block.name] = operand
        self.state[block.name].update(update.state)
        if block.kind is Kind.VARIABLE:
            self.state[block.name]["operand"] = operand
        saturated = operand != update.operand
        if update.saturated is not None:
            saturated |= update.saturated
        return np.asarray(saturated.any(axis=1))
