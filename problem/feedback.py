"""One step of a closed loop: how the plant of an MPC problem turns a move into the next run-time inputs."""

from typing import Any

import numpy as np

from almforge.problem.errors import InputError
from almforge.problem.form import Floats, Indices, StandardForm
from almforge.problem.instances import split_name
from almforge.problem.mpc_spec import PREVIEWED
from almforge.problem.table import describe_shape, to_floats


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
        # With a delay, the moves that are on their way, the oldest first.
        self.past_moves = self.of("u_past")
        # For each previewed input, its places with a row for each step.
        self.previews: dict[str, Indices] = {
            stem: np.reshape(self.of(stem), np.add(max(self.places[stem]), 1))
            for stem in PREVIEWED
            if (0, 0) in self.places.get(stem, {})
        }
        # The inputs that `step` sets. The others come from outside the loop.
        self.fed_back = self.state + self.last_move + self.past_moves

    def of(self, stem: str) -> list[int]:
        return list(self.places.get(stem, {}).values())

    def step(self, thetas: Floats, returned: Floats) -> Floats:
        """For each θ of a batch and what the controller returned for it, the next θ. Nothing is clamped."""
        moves, after = returned[:, : self.plant.B.shape[1]], thetas.copy()
        A, B, affine = (self._model(name, thetas) for name in ("A", "B", "affine"))
        queue = np.hstack([thetas[:, self.past_moves], moves])
        acting, after[:, self.past_moves] = queue[:, : moves.shape[1]], queue[:, moves.shape[1] :]
        after[:, self.state] = (A @ thetas[:, self.state, None] + B @ acting[:, :, None])[:, :, 0] + affine
        if self.plant.Bd is not None:
            after[:, self.state] += thetas[:, self.of("d")[: self.plant.Bd.shape[1]]] @ self.plant.Bd.T
        for places in self.previews.values():  # each slides on, and repeats its last value
            after[:, places[:-1]] = thetas[:, places[1:]]
        if self.last_move:
            after[:, self.last_move] = moves
        return after

    def windows(self, stem: str, value: Any, steps: int, source: str) -> Floats:
        """What each step sees of a previewed input, from a signal with a row for each step. Its last row is held."""
        signal, (length, size) = to_floats(value, source, stem), self.previews[stem].shape
        if not np.isfinite(signal).all():
            raise InputError(source, stem, f"{signal[~np.isfinite(signal)][0]} is not a finite number")
        if signal.size and signal.shape[1:] == (length, size):
            return signal[np.minimum(np.arange(steps), len(signal) - 1)]
        signal = signal if signal.ndim else np.full(size, signal)
        if not signal.size or signal.size % size or signal.shape[1:] not in ((), (size,)):
            raise InputError(
                source, stem, f"expected a row of {size} for each step, found {describe_shape(signal.shape)}"
            )
        signal = signal.reshape(-1, size)
        return signal[np.minimum(np.arange(steps)[:, None] + np.arange(length), len(signal) - 1)]

    def _model(self, name: str, thetas: Floats) -> Floats:
        """Run-time entries move the plant as they do the first step of the prediction."""
        nominal = getattr(self.plant, name)
        part = np.repeat(nominal[None], len(thetas), axis=0)
        for subscript, place in self.places.get(name, {}).items():
            if len(subscript) == nominal.ndim or subscript[0] == 0:
                np.moveaxis(part, 0, -1)[subscript[-nominal.ndim :]] = thetas[:, place]
        return part
