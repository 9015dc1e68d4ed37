"""Seeded instances from a problem's declared ranges."""

import numpy as np

from almforge.problem.form import Floats, Indices, StandardForm

# Of each ten draws, one is a corner, one lies on some faces, and one is drawn in towards the middle.
_CORNER, _FACE, _INWARD = 1, 4, 7


def draw(form: StandardForm, count: int, seed: int = 0) -> Floats:
    """Run-time inputs, a row for each instance. Some may be infeasible.

    A family of files gives its own instances first, and then mixtures: most of the box around them is unlike them.
    """
    rng = np.random.default_rng(seed)
    inputs = form.inputs
    if inputs.examples is not None:
        return np.vstack([inputs.examples, mixtures(inputs.examples, count, rng)])[:count]

    positions = rng.uniform(-1, 1, (count, len(inputs.names)))
    kind = np.arange(count)[:, None] % 10
    on_limit = (kind == _CORNER) | ((kind == _FACE) & (rng.random(positions.shape) < 0.5))
    positions = np.where(on_limit, np.sign(positions), positions)
    positions = np.where(kind == _INWARD, positions * rng.random((count, 1)), positions)
    if form.entries:
        # Real data is rarely noise: in three of ten, the entries of each column lean one way, as separable samples do.
        members, columns = np.array([(entry.input, entry.column) for entry in form.entries]).T
        lean = rng.uniform(-0.5, 0.5, (count, len(form.P)))[:, columns] * rng.random((count, 1)) * (kind % 3 == 2)
        positions[:, members] = lean + positions[:, members] * (1 - np.abs(lean))
    return np.clip(inputs.low + (positions + 1) / 2 * (inputs.high - inputs.low), inputs.low, inputs.high)


def spread_evenly(count: int) -> Indices:
    """The places of the others, among that many draws from declared ranges."""
    return np.flatnonzero(~np.isin(np.arange(count) % 10, (_CORNER, _FACE, _INWARD)))


def mixtures(instances: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Points between pairs of instances. Feasible instances have feasible mixtures, unless matrices vary."""
    first, second = instances[rng.integers(len(instances), size=(2, count))]
    return first + rng.random((count, 1)) * (second - first)
