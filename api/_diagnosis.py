"""Why a solve ended as it did, with the input or the constraints at fault, and what to do next."""

import re
from dataclasses import replace

import numpy as np

from almforge._results import Solution
from almforge._store.saved import Saved
from almforge.analysis.reference.feasibility import refuse_infeasible
from almforge.analysis.reference.optima import is_strictly_convex, solve_scaled, well_scaled
from almforge.analysis.reference.scaling import all_rows
from almforge.problem.errors import Infeasible, listed
from almforge.problem.form import Floats, StandardForm
from almforge.problem.signals import spellings

_NAMED = 4
_STEP = re.compile(r"(?:the bounds of )?(x|y|u|du)(?:_max)?\[(\d+)\]\[(\d+)\]")


def advice(saved: Saved, theta: Floats, solution: Solution, instance: str = "this instance") -> str:
    form = saved.form
    if solution.solved:
        return "the result is within the allowed error, so use it."
    if solution.status == "out_of_range":
        return _out_of_range(form, theta, solution.out_of_range, instance)
    if any(curve.derivative is None for curve in form.curves):
        return f"a saved design holds no code for its own curve, so design it in Python to learn what stops {instance}."
    scaled = well_scaled(form).form
    optimum = solve_scaled(scaled, theta[None])
    if not optimum.feasible[0]:
        return _infeasible(scaled, theta, instance)

    # In the scaled problem, the multipliers show which constraints press hardest.
    rows = all_rows(scaled)
    pressure = np.abs(optimum.multipliers[0]) * optimum.active[0]
    hardest = [rows.names[row] for row in np.argsort(-pressure, kind="stable") if pressure[row] > 0]
    facts = f"{instance} is feasible" + (f", and presses hardest on {_named(form, hardest)}" if hardest else "")
    remedies = []
    if solution.status == "multiplier_limit" and any("--all-rows" in note for note in saved.outcome.notes):
        remedies.append("--all-rows, since this core only checks some constraints")
    if saved.outcome.design.method != "active-set" and not (form.entries or form.curves) and is_strictly_convex(form):
        remedies.append("--method active-set")
    if form.plant and np.isinf(form.rows.weight).any():
        remedies.append("`soft` bounds")
    remedies.append("a looser --tolerance" if solution.status == "max_iter" else "ranges that put it well inside")
    cause = "It takes more iterations than" if solution.status == "max_iter" else "It lies beyond"
    return f"{facts}. {cause} the samples that sized the core. Design again with {', or '.join(remedies)}."


def _out_of_range(form: StandardForm, theta: Floats, clamped: tuple[str, ...], instance: str) -> str:
    if not clamped:
        return (
            f"the result of {instance} comes near the finite number that stands for a missing bound. "
            "Add the instance to the family's files, and design again."
        )
    inputs, spelt, parts = form.inputs, spellings(form, clamped), []
    for name in clamped[:_NAMED]:
        i, label = inputs.names.index(name), spelt.get(name, (name,))[0]
        parts.append(f"{label} is outside [{inputs.low[i]:g}, {inputs.high[i]:g}] in {instance}, at {theta[i]:g}")
    parts += [f"and so are {len(clamped) - _NAMED} more"] * (len(clamped) > _NAMED)
    if inputs.from_files:
        remedy = "Add the instance to the family's files"
    else:
        remedy = f"Widen {listed(list(dict.fromkeys(_range_keys(form, name) for name in clamped)))}"
    return f"{'; '.join(parts)}. The core solved for the nearest value in range. {remedy}, and design again."


def _range_keys(form: StandardForm, name: str) -> str:
    stem = re.sub(r"(\[\d+\])+$", "", name)
    if form.plant is None:
        return (
            f"{stem}_min and {stem}_max" if stem in ("A", "P") or stem.startswith("terms[") else f"the range of {stem}"
        )
    if stem.endswith(("_min", "_max")):
        return f"[mpc.ranges.{stem}]"
    stem = "start" if stem == "x0" and form.starts is not None else "u_prev" if stem == "u_past" else stem
    return f"{stem}_min and {stem}_max"


def _infeasible(scaled: StandardForm, theta: Floats, instance: str) -> str:
    try:
        refuse_infeasible(replace(scaled, inputs=replace(scaled.inputs, low=theta, high=theta)))
    except Infeasible as error:
        facts = f"{instance} is infeasible: no point meets {_named(scaled, list(error.rows), len(error.rows))}"
    else:
        facts = f"{instance} is at the very edge of feasibility, where the reference solver finds no optimum either"
    remedy = (
        "Set `soft` to a weight, to let state and output bounds give way"
        if scaled.plant
        else "Loosen those constraints"
    )
    return f"{facts}. {remedy}, or keep the inputs away from there."


def _named(form: StandardForm, rows: list[str], most: int = _NAMED) -> str:
    """Of MPC, x[3][1] becomes the bound on x[speed] at step 3, and the steps of one bound are named together."""
    steps: dict[str, list[int]] = {}
    for row in rows[:most]:
        if form.plant and (match := _STEP.fullmatch(row)):
            name = f"{match[1]}_max[{match[3]}]"
            label = spellings(form, [name]).get(name, (name,))[0].replace("_max", "", 1)
            steps.setdefault(f"the bound on {label}", []).append(int(match[2]))
        else:
            steps[row] = []
    parts = [
        f"{name} at step{'s' * (len(at) > 1)} {', '.join(map(str, sorted(at)))}" if at else name
        for name, at in steps.items()
    ]
    return " and ".join(parts)
