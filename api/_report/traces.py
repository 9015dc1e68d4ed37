"""What the report's plots show, recorded from cold solves in the golden model."""

from collections import defaultdict
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from almforge._solving import error_shares, returned
from almforge._store.saved import Saved
from almforge.analysis.reference.optima import solve_reference
from almforge.golden.first_order.machine import Machine, Verdict
from almforge.golden.formats import Format, Formats, Words
from almforge.golden.interface import Design, Results, Status
from almforge.golden.units import encode
from almforge.problem.form import Floats

_TRACED = 40
_POINTS = 150
_LONGEST = 64


@dataclass(frozen=True, eq=False)
class Convergence:
    """A row for each iteration that was recorded, a column for each solve; NaN after a solve's end."""

    iterations: Words
    # The largest residual ÷ its threshold. The exit test passes at 1.
    residuals: Floats
    # The largest error ÷ what `solved` allows. None where the tolerance is on the objective, or no optimum is at hand.
    errors: Floats | None


@dataclass(frozen=True, eq=False)
class Signal:
    name: str
    format: Format
    # How many values needed 0, 1, 2, … bits beside their sign.
    lengths: Words


def convergence(saved: Saved, thetas: Floats, results: Results) -> Convergence | None:
    """Traces some of the solves that ended `solved`, from the quickest to the slowest."""
    form, design, allowed = saved.form, saved.outcome.design, saved.outcome.allowed_error
    solved = np.flatnonzero(results.status == Status.SOLVED)
    if not len(solved):
        return None
    solved = solved[np.argsort(results.iterations[solved], kind="stable")]
    chosen = solved[np.unique(np.linspace(len(solved) - 1, 0, _TRACED).astype(int))]
    thetas, ends = thetas[chosen], results.iterations[chosen]
    recorded = np.union1d(np.linspace(1, ends.max(), _POINTS).astype(int), ends)
    has_optima = allowed and all(curve.derivative for curve in form.curves)
    exact = solve_reference(form, thetas).outputs if has_optima else None

    machine = Machine(design, encode(design, thetas), check=False)
    machine.start(design.cold_start)
    residuals, errors = np.full((2, len(recorded), len(chosen)), np.nan)
    for row, gap in enumerate(np.diff(recorded, prepend=0)):
        for _ in range(gap):
            verdict = machine.iterate()
        running = ends >= recorded[row]
        residuals[row, running] = _residual_shares(design, verdict)[running]
        if exact is not None:
            errors[row, running] = error_shares(returned(form, design, thetas, machine.outputs()[0]), exact, allowed)[
                running
            ]
    return Convergence(recorded, residuals, None if exact is None else errors)


def _residual_shares(design: Design, verdict: Verdict) -> Floats:
    shares = np.zeros(len(verdict.converged))
    for name, residual in verdict.residuals.items():
        # Under a threshold of 0, any residual but 0 must plot above 1.
        threshold = np.maximum(np.asarray(design.block(name).threshold), 0.5)
        shares = np.maximum(shares, (np.abs(residual) / threshold).max(axis=1))
    return shares


def _lengths(words: Words | Floats) -> Words:
    return np.bincount(np.frexp(np.abs(words).astype(float).ravel())[1].clip(0), minlength=2 * _LONGEST)


@dataclass(frozen=True)
class _Watched(Format):
    """A format that counts the values which the model checks against it."""

    lengths: Words = field(default_factory=lambda: _lengths(np.zeros(0)), compare=False)

    def check(self, name: str, words: Words) -> None:
        self.lengths[:] += _lengths(words)


def signals(design: Design, words: Words) -> list[Signal]:
    """The values that each signal takes while the instances are solved."""
    watched = {
        name: _Watched(**asdict(getattr(design.formats, name))) for name in ("value", "difference", "multiplier")
    }
    formats: Formats = replace(design.formats, **watched)
    operands: dict[str, Words] = defaultdict(lambda: _lengths(np.zeros(0)))
    sums = _lengths(np.zeros(0))
    steps = [phase for stage in design.loop for phase in stage if phase.matrices]

    def observe(iteration: int, machine: Machine) -> None:
        # Long solves are sampled ever more thinly.
        if not iteration or iteration % (1 + iteration // 200):
            return
        for phase in steps:
            operands[phase.block] += _lengths(machine.operands[phase.block])
            products = [machine.operands[name] @ matrix.T.astype(float) for name, matrix in phase.matrices.items()]
            sums[:] += _lengths(np.sum(products, axis=0))

    results = model.solve(replace(design, formats=formats), words, observe=observe)
    coefficients = [matrix.ravel() for phase in design.phases() for matrix in phase.matrices.values()]
    found = [
        Signal("coefficient", formats.coefficient, _lengths(np.concatenate([np.zeros(0), *coefficients]))),
        Signal("input", formats.operand, _lengths(words[:, : design.operand_inputs])),
        *(Signal(f"operand ({name})", formats.operand, lengths) for name, lengths in operands.items()),
        Signal("output", formats.operand, _lengths(results.words)),
        Signal("accumulator", formats.accumulator, sums),
        *(Signal(name, kind, kind.lengths) for name, kind in watched.items()),
    ]
    return [signal for signal in found if signal.lengths[1:].any()]
