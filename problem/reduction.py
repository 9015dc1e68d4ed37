"""Removes rows or variables from a form, and keeps everything that refers to them right."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from almforge.problem import affine
from almforge.problem.form import NO_SUCCESSOR, Affine, Indices, Rows, StandardForm

Mask = NDArray[np.bool_]

# Two limits that differ by less than this share of their size are the same limit.
ROUNDING = 1e-12
# Zero has no size to compare with. A limit this near it that would cause a conflict is taken for rounding.
RESIDUE = 1e-12


def is_residue(limit: Affine) -> Mask:
    return (np.abs(limit.base) <= RESIDUE) & ~limit.gain.any(axis=1)


def varying_rows(form: StandardForm) -> Mask:
    mask = np.zeros(len(form.rows.names), dtype=bool)
    mask[[entry.row for entry in form.entries if entry.matrix == "A"]] = True
    return mask


def varying_columns(form: StandardForm) -> Mask:
    mask = np.zeros(len(form.variable_names), dtype=bool)
    mask[[entry.column for entry in form.entries]] = True
    return mask


def _new_places(gone: Mask) -> Indices:
    return np.where(gone, NO_SUCCESSOR, np.cumsum(~gone) - 1)


def _renumbered(successors: Indices, gone: Mask) -> Indices:
    return np.where(successors == NO_SUCCESSOR, NO_SUCCESSOR, _new_places(gone)[successors])[~gone]


def _kept(names: tuple[str, ...], gone: Mask) -> tuple[str, ...]:
    return tuple(name for name, dropped in zip(names, gone, strict=True) if not dropped)


def drop_rows(form: StandardForm, gone: Mask) -> StandardForm:
    if not gone.any():
        return form
    old, keep, places = form.rows, ~gone, _new_places(gone)
    vectors = old.offset[keep], old.lower[keep], old.upper[keep]
    rows = Rows(_kept(old.names, gone), old.A[keep], *vectors, old.weight[keep], old.curve[keep])
    entries = tuple(
        entry if entry.matrix == "P" else replace(entry, row=int(places[entry.row]))
        for entry in form.entries
        if entry.matrix == "P" or keep[entry.row]
    )
    successors = form.successors and replace(form.successors, rows=_renumbered(form.successors.rows, gone))
    return replace(form, rows=rows, entries=entries, successors=successors)


def drop_variables(form: StandardForm, gone: Mask) -> StandardForm:
    """Substitutes x = x_min(θ). What that adds to the cost is kept as far as it does not depend on θ."""
    keep, places, value = ~gone, _new_places(gone), form.x_min[gone]
    rows, outputs = form.rows, form.outputs
    entries = tuple(
        replace(
            entry, row=int(places[entry.row]) if entry.matrix == "P" else entry.row, column=int(places[entry.column])
        )
        for entry in form.entries
    )
    successors = form.successors and replace(form.successors, variables=_renumbered(form.successors.variables, gone))
    moved = Affine(*(affine.clean_product(rows.A[:, gone], -part) for part in (value.base, value.gain)))
    own_cost = value.base @ (form.P[np.ix_(gone, gone)] @ value.base / 2 + form.q.base[gone])
    return replace(
        form,
        variable_names=_kept(form.variable_names, gone),
        P=form.P[np.ix_(keep, keep)],
        q=affine.shifted(form.q[keep], form.P[np.ix_(keep, gone)], value),
        constant=form.constant + float(own_cost),
        x_min=form.x_min[keep],
        x_max=form.x_max[keep],
        rows=replace(rows, A=rows.A[:, keep], offset=affine.minus(rows.offset, moved)),
        outputs=replace(
            outputs,
            matrix=outputs.matrix[:, keep],
            offset=affine.shifted(outputs.offset, outputs.matrix[:, gone], value),
        ),
        entries=entries,
        successors=successors,
    )
