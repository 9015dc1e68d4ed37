"""Warm starts: how the last solve's answer is carried over, and the pairs of instances that try it out."""

from dataclasses import dataclass

import numpy as np

from almforge.analysis.reference.draws import mixtures
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.scaling import Scaled
from almforge.problem.form import Floats, Indices, StandardForm

# How far towards another instance a problem with no plant is taken to move between solves.
_DRIFT = 0.05


@dataclass(frozen=True)
class WarmStart:
    # Each variable and row starts from its successor in the horizon; the last step repeats itself.
    shifted: bool
    # The start is the least point of the new Lagrangian at the old multipliers, in place of the old solution.
    from_multipliers: bool = False

    def __str__(self) -> str:
        source = "multipliers" if self.from_multipliers else "solution and multipliers"
        return f"the last {source}" + (", shifted by a step" if self.shifted else "")


def warm_starts(form: StandardForm) -> list[WarmStart]:
    """Shifting suits a transient. Not shifting suits a loop at rest, where the same problem comes back at each step."""
    shifted = (True, False) if form.successors is not None else (False,)
    return [WarmStart(shift, from_multipliers) for shift in shifted for from_multipliers in (False, True)]


def shifts(scaled: Scaled, members: Indices, warm: WarmStart) -> tuple[Floats, Floats]:
    """The matrices that carry over the values, and the multipliers, of some of `all_rows`."""
    source = np.arange(len(members))
    successors = scaled.form.successors
    if warm.shifted and successors is not None:
        later = np.where(successors.variables < 0, -1, successors.variables + len(successors.rows))
        place = {int(row): k for k, row in enumerate(members)}
        source = np.array(
            [place.get(int(row), k) for k, row in enumerate(np.append(successors.rows, later)[members])], dtype=int
        )
    unit = np.concatenate([scaled.rows, 1 / scaled.variables])[members]
    picks, ratio = np.eye(len(members))[source], (unit / unit[source])[:, None]
    return picks * ratio, picks / ratio


def next_instances(form: StandardForm, optima: Optima, rng: np.random.Generator) -> Floats:
    """What each instance is followed by: the plant's next state under the optimal move, or else a small drift."""
    theta, inputs, plant = optima.theta.copy(), form.inputs, form.plant
    if plant is None:
        return theta + _DRIFT * (mixtures(theta, len(theta), rng) - theta)
    place = {name: k for k, name in enumerate(inputs.names)}
    move = optima.outputs[:, : plant.B.shape[1]]
    state = [place[f"x0[{i}]"] for i in range(len(plant.A))]
    theta[:, state] = theta[:, state] @ plant.A.T + move @ plant.B.T + plant.affine
    if "u_prev[0]" in place:
        theta[:, [place[f"u_prev[{i}]"] for i in range(move.shape[1])]] = move
    return np.clip(theta, inputs.low, inputs.high)
