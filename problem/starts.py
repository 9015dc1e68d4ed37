"""The range of the state in [mpc]: given outright, or left to be derived from where closed loops start."""

from dataclasses import replace

import numpy as np

from almforge.problem.form import Floats, StandardForm
from almforge.problem.presolve import presolve
from almforge.problem.table import Table

_RANGE, _STARTS = ("x0_min", "x0_max"), ("start_min", "start_max")
# No derived range goes further than this many times the largest input.
_REACH = 1e6


def read_state_range(keys: Table, lower: Floats, upper: Floats) -> tuple[Floats, Floats, bool]:
    """The two ends, and whether they are only where loops start. The states' bounds have a row for each step."""
    for key in _STARTS:
        keys.exclude(key, *_RANGE)
    if any(key in keys for key in _RANGE):
        return *keys.span(*_RANGE, lower.shape[1]), False
    ends = []
    for key, side, bounds in zip(_STARTS, (-1, 1), (lower, upper), strict=True):
        given = keys.bound(key, bounds.shape[1], side)
        ends.append(np.where(np.isfinite(given), given, bounds[0]))
        for i in np.flatnonzero(np.isinf(ends[-1])):
            if any(key in keys for key in _STARTS):
                raise keys.error(f"{key}[{i}]", f"needs a finite value, since x{key[-4:]}[{i}] gives none")
            cause = "this key is required, unless start_min and start_max are given or every state has both bounds"
            raise keys.error(_RANGE[0], cause)
    keys.require_order(*_STARTS, *ends)
    return ends[0], ends[1], True


def state_places(form: StandardForm) -> list[int]:
    return [place for place, name in enumerate(form.inputs.names) if name.startswith("x0[")]


def with_state_range(form: StandardForm, low: Floats, high: Floats) -> StandardForm:
    ends, state = np.array([form.inputs.low, form.inputs.high]), state_places(form)
    ends[:, state] = low, high
    return replace(form, inputs=replace(form.inputs, low=ends[0], high=ends[1]))


def at_starts(form: StandardForm) -> StandardForm:
    """With the state's range cut back to where loops start."""
    return form if form.starts is None else with_state_range(form, *form.starts)


def reach(form: StandardForm) -> float:
    """The size of a state beyond which its loop has diverged."""
    inputs = at_starts(form).inputs
    return _REACH * float(np.abs([inputs.low, inputs.high]).max(initial=1))


def presolve_from_starts(form: StandardForm) -> StandardForm:
    """For a form whose range of the state is only where loops start.

    Presolve drops what the range makes idle, so it is shown the widest range that can be derived.
    """
    state = state_places(form)
    starts, far = np.array([form.inputs.low[state], form.inputs.high[state]]), np.full(len(state), 2 * reach(form))
    return at_starts(replace(presolve(with_state_range(form, -far, far)), starts=starts))
