"""What a certified design promises: each claim, its number, and what it assumes."""

from typing import Literal

import numpy as np

from almforge.analysis.claims import DISTANCE, OBJECTIVE, TOLERANCE, VIOLATION, working_ranges
from almforge.analysis.first_order.blocks import VARIABLES
from almforge.analysis.first_order.certified.proof.enclosure import Enclosure
from almforge.analysis.first_order.certified.proof.results import Bounds, Terms
from almforge.analysis.first_order.certified.search.fitting import Fit, Target
from almforge.analysis.first_order.certified.search.study import SAMPLING_MARGIN
from almforge.analysis.first_order.overshoot import structural_guarantees
from almforge.analysis.intervals import up
from almforge.analysis.options import DEFAULT_TOLERANCE, Guarantee, Options, Outcome
from almforge.analysis.restating import NOT_OF_BOUNDS
from almforge.problem.curves import BUILT_IN
from almforge.problem.form import StandardForm


def describe(
    form: StandardForm, found: Fit, target: Target, options: Options, stated: float | None, samples: int
) -> Outcome:
    """`stated` is the bound on the multipliers that the search assumed, from the user or from `samples` instances."""
    design, proof, data = found.design, found.proof, _data_assumptions(form)
    method = {"method": found.reading.method, **found.layout.plan.method, "iteration_limit": design.iteration_limit}
    if design.outer_limit:
        method |= {"outer_limit": design.outer_limit, "inner_limit": design.inner_limit}

    basis: Literal["proved", "sampled"] = "proved"
    guarantees, assumes, ends = structural_guarantees(form, design), data, "ends solved"
    if proof.multipliers is not None and stated is not None:
        source = "as stated"
        if options.multiplier_bound == "sampled":
            basis, source = "sampled", f"{SAMPLING_MARGIN} times the largest in {samples} sampled instances"
        within = f"a 2-norm of at most {stated:.4g} ({source})"
        assumes = f"a feasible instance whose hard rows' multipliers have {within}; {data}"
        method["multiplier_bound"], ends = stated, "ends by its own tests, and never as max_iter,"
    elif proof.multipliers is not None and proof.multipliers.any():
        claim = "Every instance is feasible, with optimal multipliers of a 2-norm at most this"
        largest = up(float((proof.multipliers * (form.written.multiplier_gains if form.written else 1)).max()))
        guarantees.append(Guarantee(claim, largest, "proved", data + NOT_OF_BOUNDS))
    guarantees.append(Guarantee(f"Every instance {ends} within this many iterations", proof.iterations, "proved", data))
    if np.isfinite(proof.bounds.violation) and Enclosure(form.as_written()).hard.any():
        # It needs no bound on the multipliers, and so holds for an infeasible instance too.
        guarantees.append(Guarantee(VIOLATION, float(proof.bounds.violation), "proved", data))
    claims = _accuracy_claims(proof.bounds, target, options)
    guarantees += [
        Guarantee(claim, float(bound), basis, assumes) for claim, bound in claims.items() if np.isfinite(bound)
    ]

    notes = (_budget(proof.bounds.terms), *_working_ranges(form, found))
    allowed = tuple(target.outputs.tolist()) if target.accuracy is None else ()
    return Outcome(design, tuple(guarantees), method, allowed, notes, found.reading.to_json())


def _accuracy_claims(bounds: Bounds, target: Target, options: Options) -> dict[str, float]:
    """Infinite where there is no claim."""
    share = target.share(bounds) * (options.tolerance or DEFAULT_TOLERANCE) if target.accuracy is None else np.inf
    return {TOLERANCE: share, OBJECTIVE: bounds.objective, DISTANCE: float(bounds.outputs.max())}


def _budget(terms: Terms) -> str:
    whole, largest_first = sum(terms.values()), sorted(terms, key=terms.__getitem__, reverse=True)
    return f"The error budget goes to {', '.join(f'{term} {terms[term] / whole:.0%}' for term in largest_first)}."


def _data_assumptions(form: StandardForm) -> str:
    parts = ["inputs in range"]
    if form.plant:
        parts.append("the problem as sampled and condensed in float64")
    if Enclosure(form).convexity(None) is None and (form.P.any() or any(entry.matrix == "P" for entry in form.entries)):
        parts.append("P positive semidefinite")
    parts += [
        f"the derivative and curvature given for {curve.name}" for curve in form.curves if curve.name not in BUILT_IN
    ]
    return ", and ".join(parts)


def _working_ranges(form: StandardForm, found: Fit) -> list[str]:
    if VARIABLES not in found.reading.operands:
        return []
    block, scale = found.design.block(VARIABLES), found.reading.operands[VARIABLES]
    largest = np.full(block.size, found.design.formats.operand.largest)
    low, high = (
        scale.numbers(sign * largest if end is None else end) for sign, end in ((-1, block.lower), (1, block.upper))
    )
    unbounded = np.flatnonzero(np.isinf(form.x_min.base) | np.isinf(form.x_max.base))
    return working_ranges(form.variable_names, low, high, unbounded.tolist(), ", which hold the optimum")
