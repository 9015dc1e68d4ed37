"""Warm starts: how the last solve's answer is carried over."""

from dataclasses import dataclass

import numpy as np

from almforge.analysis.reference.scaling import Scaled
from almforge.problem.form import Floats, Indices, StandardForm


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
