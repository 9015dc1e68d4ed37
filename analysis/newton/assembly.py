"""From tuned settings to a design: the traced routines, the ports and the tables."""

from dataclasses import replace

import numpy as np

from almforge.analysis.newton.algorithm import Algorithm
from almforge.analysis.newton.scheduler import estimated
from almforge.analysis.newton.settings import SETTINGS, Tuning
from almforge.analysis.newton.study import Study, port_bits
from almforge.analysis.newton.tables import root_table
from almforge.analysis.newton.tracing import Listing, Trace, Value, total, without_unread
from almforge.analysis.words import dsp_bits, output_span
from almforge.golden.formats import Format, Words
from almforge.golden.interface import InputWord, OutputWord
from almforge.golden.newton.arithmetic import word_of
from almforge.golden.newton.design import NewtonDesign
from almforge.golden.newton.pipeline import Depths
from almforge.golden.newton.program import CONVERGED, EVALUATE, Operation, Routine
from almforge.problem.form import Affine

# A bound this near a word, in last bits, is that word.
_SAME_WORD = 1e-6


def assemble(study: Study, tuning: Tuning, lanes: int) -> NewtonDesign:
    """Not yet scheduled, and with a budget for a trial. Raises TooShort if the word cannot hold the problem."""
    form, options, word = study.form, study.tuning.options, word_of(tuning.bits)
    scales = enumerate(study.input_step(k, word) for k in range(len(form.inputs.names)))
    inputs = [InputWord(form.inputs.names[k], k, center, step, -end, end) for k, (center, step, end) in scales]
    inputs = inputs or [InputWord("start", None, 0.0, 1.0, 0, 0)]
    trace = Trace(word, Depths.of(word, dsp_bits(options)), len(inputs))
    algorithm = Algorithm(trace, study, tuning, warm=options.warm)
    outputs, bounds = _trace_outputs(trace, study, algorithm)

    first, kept = len(trace.constants), [one.cell for one in algorithm.x + algorithm.lam]
    listings, tested = without_unread(trace.listings, set(kept)), {one.cell for one in algorithm.residuals}
    sums = enumerate(listings[EVALUATE].sums)
    tables = [root_table(), *(table.words for curve in study.curves for table in (curve.slope, curve.curvature))]
    design = NewtonDesign(
        name=form.name,
        word=word,
        port_bits=port_bits(word),
        inputs=tuple(inputs),
        outputs=outputs,
        constants=np.array(list(trace.constants)),
        cells=first + trace.cells,
        routines=tuple(_routine(listing, first) for listing in listings),
        tables=np.array(tables),
        output_bounds=bounds,
        kept=first + np.array(kept),
        residuals=np.array([k for k, one in sums if one.operation == Operation.NONZERO and one.target in tested]),
        budget=0,
        lanes=lanes,
        dsp_bits=dsp_bits(options),
        warm=options.warm,
    )
    routines = estimated(design, lanes)
    return replace(design, routines=routines, budget=SETTINGS.trial_steps * sum(one.cycles for one in routines[1:-1]))


def _routine(listing: Listing, constants: int) -> Routine:
    signs, *factors = np.array([term for one in listing.sums for term in one.terms]).T
    left, right = (np.where(cells < 0, -1 - cells, constants + cells) for cells in factors)
    lengths, operations, targets = np.array([(len(one.terms), one.operation, one.target) for one in listing.sums]).T
    targets += constants * ~np.isin(operations, (Operation.BRANCH, Operation.OUTPUT))
    branches = tuple(listing.branches)
    return Routine(listing.name, lengths, operations, targets, 0 * lengths, left, right, signs, 0 * signs, branches, 0)


def _trace_outputs(trace: Trace, study: Study, algorithm: Algorithm) -> tuple[tuple[OutputWord, ...], Words]:
    """The returned words, and their constant bounds. A working range fills half the port, unless that is too fine."""
    form, problem, outputs = study.form, algorithm.problem, study.form.outputs
    box, largest = (form.inputs.low, form.inputs.high), Format(port_bits(trace.word), 0).largest
    low, high = output_span(form, study.tuning, study.tuning.optima.outputs, SETTINGS.output_headroom)
    center, step = (low + high) / 2, (high - low) / (largest + 1)
    moving = [limit for limit in (outputs.lower, outputs.upper) if limit.gain.any()]
    reach = np.abs(outputs.matrix).sum(axis=1) * study.size + np.abs(np.array(outputs.offset.span(*box)) - center).max(
        axis=0
    )
    for limit in moving:
        reach = np.maximum(
            reach, np.abs(np.array(limit.span(*box)) - center).max(axis=0).clip(max=1e300) * limit.gain.any(axis=1)
        )
    step *= 2.0 ** np.ceil(np.log2(np.maximum(1, 2 * reach * trace.last_bit / step / problem.reach)))
    ends = np.array([outputs.lower.span(*box)[0], outputs.upper.span(*box)[1]])
    words = ((ends - center) / step).clip(-largest, largest)
    bounds = np.array([np.ceil(words[0] - _SAME_WORD), np.floor(words[1] + _SAME_WORD)]).astype(np.int64)
    bounds[0] = np.minimum(*bounds)

    def limit_value(limit: Affine, k: int, side: int) -> Value:
        """Drawn in by more than its own rounding."""
        if not limit.gain[k].any():
            return float(bounds[(1 + side) // 2, k]) * trace.last_bit
        input_steps = np.array([study.input_step(j, trace.word)[1] for j in range(len(box[0]))])
        rounding = np.abs(limit.gain[k]) @ input_steps / step[k] / 2 + np.count_nonzero(limit.gain[k]) + 2
        return (problem.affine(limit, k) - center[k]) * (trace.last_bit / step[k]) - side * rounding * trace.last_bit

    trace.begin("output")
    for k, row in enumerate(outputs.matrix):
        moved = total(algorithm.x[j] * float(row[j] * problem.unit) for j in np.flatnonzero(row))
        value = (moved + problem.affine(outputs.offset, k) - center[k]) * (trace.last_bit / step[k])
        if moving:
            trace.output(3 * k, limit_value(outputs.lower, k, -1), whole=True)
            trace.output(3 * k + 1, value)
            trace.output(3 * k + 2, limit_value(outputs.upper, k, 1), whole=True)
        else:
            trace.output(k, value)
    trace.jump(CONVERGED)
    lowest, highest = ([float(end) if np.isfinite(end) else None for end in side] for side in ends)
    return tuple(map(OutputWord, outputs.names, center.tolist(), step.tolist(), lowest, highest)), bounds
