"""The working range of each operand. It is sampled, and that is safe: a solve that ends beyond it is not `solved`."""

import numpy as np

from almforge.analysis.first_order.blocks import OUTPUTS, ROWS
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.reference.optima import Flags
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.analysis.words import Span, output_span
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.program import Block, Kind
from almforge.golden.formats import Words
from almforge.problem.form import Floats


class Extremes:
    """Follows a run of the floating-point model, and keeps each instance's extreme operands and multipliers."""

    def __init__(self, float_design: FirstOrderDesign, count: int) -> None:
        sizes = {
            block.name: block.size for block in float_design.blocks if block.kind not in (Kind.OUTPUT, Kind.SMOOTH)
        }
        self._low = {name: np.full((count, size), np.inf) for name, size in sizes.items()}
        self._high = {name: np.full((count, size), -np.inf) for name, size in sizes.items()}
        self._multipliers = np.zeros((count, sizes.get(ROWS, 0)))

    def __call__(self, iteration: int, machine: Machine) -> None:
        if len(self._multipliers) == 1 or iteration % (1 + iteration // 8) == 0:
            self._note(machine, slice(None))
        elif machine.verdict is not None and machine.verdict.converged.any():
            self._note(machine, machine.verdict.converged)

    def _note(self, machine: Machine, which: Words | slice) -> None:
        instances = machine.instances[which]
        for name in self._low.keys() & machine.operands.keys():
            self._low[name][instances] = np.minimum(self._low[name][instances], machine.operands[name][which])
            self._high[name][instances] = np.maximum(self._high[name][instances], machine.operands[name][which])
        if ROWS in self._low:
            sizes = np.abs(machine.state[ROWS]["multiplier"][which])
            self._multipliers[instances] = np.maximum(self._multipliers[instances], sizes)

    def spans(self, plan: Plan, tuning: TuningSet, solved: Flags, outputs: Floats, headroom: float) -> dict[str, Span]:
        """What the drawn instances reached, times the headroom."""
        duals = (self._multipliers / plan.multiplier_lengths).max(axis=1, initial=0) * solved
        counted, spans = solved & tuning.owed(duals), {}
        for name in self._low:
            low, high = self._low[name][counted].min(axis=0), self._high[name][counted].max(axis=0)
            if name == ROWS and tuning.options.all_rows and plan.float_design.block(ROWS).kind is Kind.ADMM_ROW:
                low, high = _out_to_the_limits(plan.float_design.block(ROWS), low, high)
            radius = (high - low) / 2
            if name == ROWS:
                # A row that no draw made active still gets room for a usual multiplier.
                usual = np.quantile(duals[counted], 0.95) * plan.multiplier_lengths * (tuning.drawn > 1)
                radius = np.max([radius, 0.85 * self._multipliers[counted].max(axis=0), usual / 2], axis=0)
            lengths = plan.effects[name].lengths if name in plan.effects else np.ones(len(low))
            least = np.maximum(1e-2 * (radius / lengths).max() * lengths, 16 * plan.thresholds.get(name, 1e-9))
            radius = headroom * np.maximum(radius, least)
            spans[name] = (low + high) / 2 - radius, (low + high) / 2 + radius
        answers = np.vstack([tuning.optima.outputs, outputs[solved]])
        return spans | {OUTPUTS: output_span(plan.form, tuning, answers, 2 * headroom)}


def _out_to_the_limits(block: Block, low: Floats, high: Floats) -> Span:
    """A row can be solved for only if its word reaches its limits, however far the draws stayed from them."""
    lower, upper = (np.inf if limit is None else limit for limit in (block.lower, block.upper))
    low = np.minimum(low, np.where(np.isfinite(lower), lower, low))
    return low, np.maximum(high, np.where(np.isfinite(upper), upper, high))
