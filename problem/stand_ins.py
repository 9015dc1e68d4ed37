"""Finite stand-ins for the bounds that only some files of a family have. A core takes no infinite input."""

from collections.abc import Mapping, Sequence

import clarabel
import numpy as np
import scipy.sparse

from almforge.problem.form import Floats, StandardForm
from almforge.problem.reduction import Mask

Arrays = Mapping[str, Floats]

# The keys that hold bounds, each with its side and the matrix whose rows it limits.
BOUNDS = {"lb": (-1, ""), "ub": (1, ""), "l": (-1, "A"), "u": (1, "A"), "h": (1, "G")}
# A result this near a stand-in, as a share of that input's range, may have been held back by it.
NEAR = 0.05


def find_stand_ins(files: Sequence[Arrays]) -> dict[str, Floats]:
    """For each key that needs some: values well beyond every file's bound and optimum, and NaN where none is needed."""
    missing = {key: np.isinf([file[key] for file in files]) for key in BOUNDS if key in files[0]}
    mixed = {key: some for key, lacks in missing.items() if (some := lacks.any(axis=0) & ~lacks.all(axis=0)).any()}
    optima = [_optimum(file) for file in files] if mixed else []
    found = {}
    for key, some in mixed.items():
        side, matrix = BOUNDS[key]
        values = [file[matrix] @ x if matrix else x for file, x in zip(files, optima, strict=True)]
        seen = side * np.array([*values, *(file[key] for file in files)])[:, some]
        seen[np.isinf(seen)] = np.nan
        least, greatest = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
        # A bound that the optimum always rests on shows no spread, and then takes its room from the other rows.
        usual = np.abs(np.nan_to_num(values)).max() or 1.0
        room = np.maximum(greatest - least, np.abs(greatest) / 10)
        found[key] = np.full(len(files[0][key]), np.nan)
        found[key][some] = side * (greatest + np.where(room > 1e-6 * usual, room, usual))
    return found


def _optimum(file: Arrays) -> Floats:
    """NaN if there is none."""
    n = len(file["q"])
    blocks = [(file["A"], file["b"])] if "b" in file else []
    equalities = sum(len(limit) for _, limit in blocks)
    for key, (side, matrix) in BOUNDS.items():
        if key in file:
            finite = np.isfinite(file[key])
            blocks.append((side * (file[matrix] if matrix else np.eye(n))[finite], side * file[key][finite]))
    rows, limits = np.vstack([rows for rows, _ in blocks]), np.concatenate([limit for _, limit in blocks])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
    hessian, rows = scipy.sparse.csc_matrix(np.triu(file["P"])), scipy.sparse.csc_matrix(rows)
    solution = clarabel.DefaultSolver(hessian, file["q"], rows, limits, cones, settings).solve()
    solved = solution.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
    return np.array(solution.x) if solved else np.full(n, np.nan)


def held_by_stand_in(form: StandardForm, thetas: Floats, x: Floats) -> Mask:
    """The instances whose result, all of x, comes near a stand-in. It is then not the optimum without that bound."""
    inputs, own = form.inputs, form.as_written()
    held = np.zeros(len(thetas), dtype=bool)
    if inputs.stand_ins is None:
        return held
    for k, theta in enumerate(thetas):
        margins = NEAR * (inputs.high - inputs.low) * (theta == inputs.stand_ins)
        values = own.matrices_at(theta)[1] @ x[k] + own.rows.offset.at(theta)
        for value, lower, upper in ((x[k], own.x_min, own.x_max), (values, own.rows.lower, own.rows.upper)):
            for side, limit in ((-1, lower), (1, upper)):
                margin = np.abs(limit.gain) @ margins
                held[k] |= ((margin > 0) & (side * (limit.at(theta) - value) < margin)).any()
    return held
