"""Run-time inputs to solutions, by the golden model, the simulated Verilog or a board."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from almforge._results import Solution, StatusName
from almforge.analysis.options import Progress
from almforge.golden.formats import Words
from almforge.golden.interface import Design, Results, Status, solve_in_turn
from almforge.golden.units import decode, encode
from almforge.problem.errors import InputError, shown
from almforge.problem.form import Floats, StandardForm
from almforge.problem.instances import check_instance, instance_from_keywords, read_instances
from almforge.problem.stand_ins import held_by_stand_in

ENGINES = ("golden", "rtl")
# Instances that the golden model takes at once, which bounds its memory.
BATCH = 2000


def gather_instances(form: StandardForm, instances: Any, source: str = "solve_many()") -> Floats:
    """A row of run-time inputs for each instance, from a file, mappings, rows of numbers, or the data files."""
    if instances is None:
        return _own_instances(form)
    if isinstance(instances, str) or hasattr(instances, "__fspath__"):
        return read_instances(instances, form)
    if isinstance(instances, Mapping):
        return np.atleast_2d(instance_from_keywords(form, instances, source))
    if not isinstance(instances, Iterable):
        raise InputError(source, "", f"expected a file, a dict or a list, found {shown(instances)}")
    rows = [one_instance(form, instance, f"instance {index}") for index, instance in enumerate(instances)]
    return np.array(rows, dtype=float).reshape(len(rows), len(form.inputs.names))


def _own_instances(form: StandardForm) -> Floats:
    names = form.inputs.names
    if form.inputs.examples is not None:
        return form.inputs.examples
    if not names:
        return np.zeros((1, 0))
    columns = ", ".join(names if len(names) < 5 else (*names[:2], "…", names[-1]))
    cause = (
        f"the problem has run-time inputs, so give --input {names[0].partition('[')[0]}=V,V,… "
        f"or give --instances a CSV file with the columns {columns}"
    )
    raise InputError(form.source, "instances", cause)


def one_instance(form: StandardForm, instance: Any, source: str) -> Floats:
    """From arrays by name, or from a row of numbers."""
    count = len(form.inputs.names)
    if isinstance(instance, Mapping):
        thetas = np.atleast_2d(instance_from_keywords(form, instance, source))
        if len(thetas) != 1:
            raise InputError(source, "", f"expected one instance, found {len(thetas)}; solve_many takes a batch")
        return thetas[0]
    try:
        row = np.asarray(instance)
    except ValueError:
        row = None
    if row is None or row.dtype.kind not in "iuf" or row.shape != (count,) or not np.isfinite(row).all():
        raise InputError(source, "", f"expected {count} finite numbers or a dict, found {shown(instance)}")
    check_instance(form, row, source)
    return row.astype(float)


def run(
    design: Design, words: Words, *, engine: str, port: str | None, warm: bool, progress: Progress
) -> list[Results]:
    """The instances in order, as one or more batches of results."""
    wishes = [warm] * len(words)
    if not wishes:
        return []
    if port is not None:
        from almforge.boards.host import solve_on_port

        return [solve_on_port(design, port, words, wishes, progress=progress)]
    if engine == "rtl":
        from almforge.sim.cosim import simulate

        return [simulate(design, words, wishes, progress)]
    if warm:
        return [solve_in_turn(design, words, wishes)]
    batches = []
    for start in range(0, len(words), BATCH):
        if start:
            progress(f"Solved {start:,} of {len(words):,} instances")
        batches.append(design.solve(words[start : start + BATCH]))
    return batches


def returned(form: StandardForm, design: Design, thetas: Floats, words: Words) -> Floats:
    """Output words in the user's units, inside the bounds that hold at each instance's clamped inputs."""
    clamped = np.clip(thetas, form.inputs.low, form.inputs.high)
    return np.clip(decode(design, words), form.outputs.lower.at(clamped), form.outputs.upper.at(clamped))


def status_name(status: int) -> StatusName:
    return cast(StatusName, Status(int(status)).name.lower())


def clamped_inputs(form: StandardForm, design: Design, thetas: Floats) -> list[tuple[str, ...]]:
    """For each instance, the names of the inputs whose words the core clamps."""
    words, names = encode(design, thetas), form.inputs.names
    outside = (words < [word.low for word in design.inputs]) | (words > [word.high for word in design.inputs])
    sources = ({design.inputs[k].source for k in np.flatnonzero(row)} for row in outside)
    return [tuple(names[i] for i in sorted(i for i in places if i is not None)) for places in sources]


def solutions(form: StandardForm, design: Design, thetas: Floats, batches: list[Results]) -> list[Solution]:
    found: list[Solution] = []
    for results in batches:
        batch = thetas[len(found) : len(found) + len(results.status)]
        values, clamped = returned(form, design, batch, results.words), clamped_inputs(form, design, batch)
        held = (results.status == Status.SOLVED) & held_by_stand_in(form, batch, values)
        results = replace(results, status=np.where(held, Status.OUT_OF_RANGE, results.status))
        found += [
            Solution(status_name(status), x, int(iterations), int(cycles), form.outputs.names, names)
            for status, x, iterations, cycles, names in zip(
                results.status, values, results.iterations, results.cycles, clamped, strict=True
            )
        ]
    return found


def error_shares(values: Floats, exact: Floats, allowed: Sequence[float]) -> Floats:
    """For each instance, its largest error as a share of what is allowed. A fixed variable is allowed none."""
    return np.max(np.abs(values - exact) / np.where(np.array(allowed) > 0, allowed, np.inf), axis=1)
