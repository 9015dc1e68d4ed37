"""What a Newton design promises, and the proofs that are read off the design as stored."""

import numpy as np

from almforge.analysis.claims import structural_claims, with_sampled_claims, working_ranges
from almforge.analysis.newton.candidate import Candidate
from almforge.analysis.options import Guarantee, Outcome
from almforge.analysis.overshoot import Limit, computed_limit, constant_limit, overshoot_guarantee
from almforge.analysis.reference.check import Validation
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.tuning_set import TuningSet
from almforge.golden.formats import Format
from almforge.golden.newton.arithmetic import POSITION_BITS, TABLE_BITS, table_reach
from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.program import Operation
from almforge.golden.units import decode
from almforge.problem.form import Floats, StandardForm


def describe(core: Candidate, seen: Validation, tuning: TuningSet, sampler: Sampler) -> Outcome:
    design, chosen = core.design, core.tuning
    bits, bounds = design.named_formats["accumulator"].bits, bounds_guarantee(tuning.goal.scaled.user, design)
    method: dict[str, str | int | float] = {
        "method": design.method,
        "inner_loop": "newton",
        "penalty": chosen.penalty,
        "whole_steps": chosen.whole_steps,
        "damping": chosen.damping,
        "normalised_rows": int(core.study.normalised.sum()),
        "lanes": design.lanes,
        "iteration_limit": design.iteration_limit,
    }
    if design.warm:
        method["warm_start"] = "the last solution and multipliers" + ", shifted" * bool(core.study.form.successors)
    largest = Format(design.port_bits, 0).largest
    low, high = decode(design, np.outer([-largest, largest], np.ones(len(design.outputs), dtype=np.int64)))
    unbounded = (j for j, word in enumerate(design.outputs) if word.low is None or word.high is None)
    notes = working_ranges([word.name for word in design.outputs], low, high, unbounded)
    claims = structural_claims(bits, design.worst_case_cycles, bounds)
    return with_sampled_claims(Outcome(design, tuple(claims), method, notes=tuple(notes)), seen, tuning, sampler)


def bounds_guarantee(form: StandardForm, design: NewtonDesign) -> Guarantee:
    """The constant bounds are applied last. A run-time limit that saturates is beyond them, and so changes nothing."""
    if design.has_moving_limits and (form.outputs.lower.gain.any() or form.outputs.upper.gain.any()):
        lower, upper = (_moving_limit(form, design, side) for side in (0, 2))
        return overshoot_guarantee(form, design, lower, upper, constant=False, ends=design.output_bounds)
    lower, upper = (constant_limit(form, design, words) for words in design.output_bounds)
    return overshoot_guarantee(form, design, lower, upper, constant=True)


def _moving_limit(form: StandardForm, design: NewtonDesign, side: int) -> Limit:
    limit, error = computed_limit(form, design, *_limit_sums(design, side))
    # The constant term is rounded with the rest.
    return limit, error + np.array([word.step for word in design.outputs]) / 2


def _limit_sums(design: NewtonDesign, side: int) -> tuple[Floats, Floats]:
    """Each output's lower limit, or with 2 its upper, as a map of the input words. Raises ValueError if it is none."""
    routine, first, one = design.routines[-1], len(design.constants), 2.0**design.word.fraction
    matrix, bias = np.zeros((len(design.outputs), len(design.inputs))), np.zeros(len(design.outputs))
    for term, owner in enumerate(routine.owners):
        output, part = divmod(int(routine.targets[owner]), 3)
        if routine.operations[owner] != Operation.OUTPUT or part != side:
            continue
        constant, other = sorted((routine.left[term], routine.right[term]))
        if constant >= first or other >= design.warm_cell:
            raise ValueError("design.routines", "lets an iterate move an output's bound")
        factor = float(routine.signs[term] * design.constants[constant]) / one
        if other < first:
            bias[output] += factor * design.constants[other]
        else:
            matrix[output, other - first] += factor * 2.0**design.input_shift
    return matrix, bias


def require_no_overflow(design: NewtonDesign) -> None:
    """Every sum saturates, and the accumulator holds any sum of words. That leaves the constants and the tables."""
    port, tables = Format(design.port_bits, 0), design.tables
    design.word.check("a constant", design.constants)
    port.check("an input word", np.array([(one.low - 1, one.high + 1) for one in design.inputs]))
    port.check("an output's bound", np.abs(design.output_bounds))
    Format(POSITION_BITS, 0).check("a table's slope", tables[..., 1:])
    # A value within ±4 fits the word after the largest shift of a root too.
    Format(TABLE_BITS, 0).check("a table's value", np.abs(tables[..., 0]) + table_reach(tables))
    if design.has_moving_limits:
        for side in (0, 2):
            _limit_sums(design, side)
