"""One step of a closed loop: how the plant of an MPC problem turns a move into the next run-time inputs."""

import numpy as np

from almforge.problem.errors import InputError
from almforge.problem.form import Floats, StandardForm
from almforge.problem.instances import split_name


class Feedback:
    def __init__(self, form: StandardForm) -> None:
        if form.plant is None:
            raise InputError(form.source, "", "only an [mpc] problem has a plant to simulate")
        self.form, self.plant = form, form.plant
        # For each array of inputs, the place in θ of each of its subscripts.
        self.places: dict[str, dict[tuple[int, ...], int]] = {}
        for place, (stem, subscript) in enumerate(map(split_name, form.inputs.names)):
            self.places.setdefault(stem, {})[subscript] = place
        self.state, self.last_move = self.of("x0"), self.of("u_prev")
        # The inputs that `step` sets. The others come from outside the loop.
        self.fed_back = self.state + self.last_move

    def of(self, stem: str) -> list[int]:
        return list(self.places.get(stem, {}).values())

    def step(self, thetas: Floats, returned: Floats) -> Floats:
        """For each θ of a batch and what the controller returned for it, the next θ. Nothing is clamped."""
        moves, after = returned[:, : self.plant.B.shape[1]], thetas.copy()
        A, B, affine = (self._model(name, thetas) for name in ("A", "B", "affine"))
        after[:, self.state] = (A @ thetas[:, self.state, None] + B @ moves[:, :, None])[:, :, 0] + affine
        if self.last_move:
            after[:, self.last_move] = moves
        return after

    def _model(self, name: str, thetas: Floats) -> Floats:
        """Run-time entries move the plant as they do the first step of the prediction."""
        nominal = getattr(self.plant, name)
        part = np.repeat(nominal[None], len(thetas), axis=0)
        for subscript, place in self.places.get(name, {}).items():
            if len(subscript) == nominal.ndim or subscript[0] == 0:
                part[(slice(None), *subscript[-nominal.ndim :])] = thetas[:, place]
        return part
