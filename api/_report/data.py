"""The data of report.json."""

from dataclasses import asdict
from typing import Any

import numpy as np

from almforge._deadline.timing import Timing
from almforge._store.files import plain
from almforge._store.saved import Saved
from almforge.analysis.options import Outcome
from almforge.golden.interface import Results, Status
from almforge.golden.storage import design_id
from almforge.problem.form import Floats, StandardForm
from almforge.problem.signals import spellings

_NO_WARM_START = "A warm start was asked for, but this core has none: every solve is cold."


def guarantees(outcome: Outcome) -> list[dict[str, Any]]:
    return [asdict(guarantee) for guarantee in outcome.guarantees]


def design_report(saved: Saved, survey: Results, timing: Timing) -> dict[str, Any]:
    form, options, outcome = saved.form, saved.options, saved.outcome
    design, needs = outcome.design, outcome.design.resources(options.device)
    report = {
        "name": form.name,
        "design_id": f"{design_id(design):08x}",
        "problem": _problem(form),
        "options": {key: value for key, value in asdict(options).items() if key not in ("device", "rival_cycles")}
        | {"board": saved.board_name},
        "core": {
            "method": design.method,
            "multipliers": needs.dsps,
            "cycles_per_iteration": design.cycles_per_iteration,
            "iteration_limit": design.iteration_limit,
            "worst_case_cycles": design.worst_case_cycles,
            "warm_start": design.has_warm_start,
            "sampled": sampled_latency(survey),
            "formats": {name: asdict(one) for name, one in design.named_formats.items()},
            "estimated": asdict(needs),
        },
        "timing": timing.data(),
        "method": outcome.method,
        "guarantees": guarantees(outcome),
        "allowed_error": outcome.allowed_error,
        "notes": [*outcome.notes, *([_NO_WARM_START] if options.warm and not design.has_warm_start else [])],
    }
    if loops := outcome.loops:
        summary = {key: value for key, value in vars(loops).items() if key != "instances"}
        report["closed_loops"] = summary | {"derived": form.starts is not None, "steps_sampled": len(loops.instances)}
    return dict(plain(report))


def _problem(form: StandardForm) -> dict[str, Any]:
    inputs, outputs = form.inputs, form.outputs
    lowest, highest = outputs.lower.span(inputs.low, inputs.high)[0], outputs.upper.span(inputs.low, inputs.high)[1]

    def described(names: tuple[str, ...], low: Floats, high: Floats) -> list[dict[str, Any]]:
        spelt = spellings(form, names)
        rows = ((*spelt.get(name, (name, "")), *ends) for name, *ends in zip(names, low, high, strict=True))
        return [dict(zip(("label", "unit", "min", "max"), row, strict=True)) for row in rows]

    return {
        "variables": len(form.variable_names),
        "rows": len(form.rows.names),
        "inputs": inputs.names,
        "outputs": outputs.names,
        "input_ranges": described(inputs.names, inputs.low, inputs.high),
        "output_bounds": described(outputs.names, lowest, highest),
        "plant": form.plant and dict(zip(("states", "moves"), form.plant.B.shape, strict=True)),
        "warnings": form.plant.warnings if form.plant else (),
    }


def sampled_latency(survey: Results) -> dict[str, int | None]:
    """The cycles of the cold solves that ended `solved`. The others are mostly infeasible."""
    cycles = np.sort(survey.cycles[survey.status == Status.SOLVED])
    return {
        "draws": len(survey.status),
        "solved": len(cycles),
        "median_cycles": int(cycles[len(cycles) // 2]) if len(cycles) else None,
        "slowest_cycles": int(cycles[-1]) if len(cycles) else None,
    }
