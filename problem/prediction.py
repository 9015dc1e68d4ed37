"""States and moves over the horizon, as linear expressions in the variables, θ and 1.

An expression is a matrix with one column for each variable, one for each input, and a last for the constant.
"""

from dataclasses import dataclass, field

import numpy as np

from almforge.problem.affine import clean_product
from almforge.problem.dynamics import natural_units, riccati, riccati_step, solve_semidefinite
from almforge.problem.form import Floats
from almforge.problem.mpc_spec import MpcSpec
from almforge.problem.program import Varying

# What a variable or row stands for: a kind such as "u", its step, and its entry.
Label = tuple[str, int, int]


@dataclass
class Prediction:
    labels: list[Label]
    inputs: int
    # Steps 0 to N, and 0 to N − 1.
    states: list[Floats] = field(default_factory=list)
    moves: list[Floats] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.labels) + self.inputs + 1

    def variables(self, kind: str, step: int, size: int) -> Floats:
        return np.eye(size, self.width, self.labels.index((kind, step, 0)))

    def known(self, vector: Varying) -> Floats:
        """A vector of constants and inputs."""
        value = vector.as_affine(self.inputs)
        return np.column_stack([np.zeros((len(value.base), len(self.labels))), value.gain, value.base])


def condensed(spec: MpcSpec, gains: list[Floats] | None = None) -> Prediction:
    """The variables are the free moves u, or with gains the v of u = u_ref − K(x − x_ref) + v."""
    nu, kind = spec.plant.B.shape[1], "v" if gains else "u"
    path = Prediction([(kind, k, i) for k in range(spec.moves) for i in range(nu)], len(spec.inputs.names))
    path.states.append(path.known(spec.x0))
    x_ref, u_ref = path.known(spec.x_ref), path.known(spec.u_ref)
    for k, model in enumerate(spec.models):
        state = path.states[k]
        if k >= spec.moves:
            move = path.moves[-1]
        else:
            move = path.variables(kind, k, nu)
            if gains:
                move = move + u_ref - gains[k] @ (state - x_ref)
        path.moves.append(move)
        step = np.hstack([model.A.values, model.B.values])
        path.states.append(clean_product(step, np.vstack([state, move])) + path.known(model.affine))
    return path


def with_states(spec: MpcSpec) -> Prediction:
    """The variables are x₀, u₀, x₁, u₁, …, x_N; the dynamics are left to rows."""
    (nx, nu), horizon = spec.plant.B.shape, len(spec.models)
    labels: list[Label] = []
    for k in range(horizon + 1):
        labels += [("x", k, i) for i in range(nx)] + [("u", k, i) for i in range(nu) if k < spec.moves]
    path = Prediction(labels, len(spec.inputs.names))
    path.states = [path.variables("x", k, nx) for k in range(horizon + 1)]
    path.moves = [path.variables("u", min(k, spec.moves - 1), nu) for k in range(horizon)]
    return path


def steadying_gains(spec: MpcSpec) -> list[Floats]:
    """Gains that steady every state that can be steadied."""
    return _lqr_gains(spec, *_steadying_weights(spec))


def sparing_gains(spec: MpcSpec) -> list[Floats]:
    """Gains that steady what the cost or a bound sees, and let the rest grow as the optimum does."""
    states, inputs = natural_units(spec.plant.A, spec.plant.B)
    input_weight = spec.R + spec.R_rate
    size = (np.diag(input_weight) * inputs**2).max() or (np.diag(spec.Q) * states**2).max() or 1.0
    bounded = {kind: np.isfinite(np.vstack(pair)).any(axis=0) for kind, pair in spec.bounds.items()}
    seen = np.vstack([np.eye(len(states))[bounded["x"]], spec.C[bounded["y"] & spec.C.any(axis=1)]])
    seen = seen / np.linalg.norm(seen * states, axis=1, keepdims=True)
    on_states, on_inputs = size * seen.T @ seen, size * np.diag((bounded["u"] | bounded["du"]) / inputs**2)
    return _lqr_gains(spec, spec.Q + on_states, input_weight + on_inputs, spec.terminal + on_states)


def _lqr_gains(spec: MpcSpec, q: Floats, r: Floats, cost_to_go: Floats) -> list[Floats]:
    """The gain for each free move. Before held moves it is the gain that allows for their being held."""
    a, b = spec.plant.A, spec.plant.B
    nx, nu = b.shape
    stage = np.block([[q, np.zeros((nx, nu))], [np.zeros((nu, nx)), r]])
    step, hold = np.hstack([a, b]), np.block([[a, b], [np.zeros((nu, nx)), np.eye(nu)]])
    # The cost from a step on, as a quadratic in its state and move.
    joint = stage + step.T @ cost_to_go @ step
    for _ in range(len(spec.models) - spec.moves):
        joint = stage + hold.T @ joint @ hold
    gains = []
    for _ in range(spec.moves):
        if not np.isfinite(joint).all():
            return []
        gains.append(solve_semidefinite(joint[nx:, nx:], joint[nx:, :nx]))
        policy = np.vstack([np.eye(nx), -gains[-1]])
        joint = stage + step.T @ (policy.T @ joint @ policy) @ step
    return gains[::-1]


def _steadying_weights(spec: MpcSpec) -> tuple[Floats, Floats, Floats]:
    """The user's Q and R with their Riccati solution if that steadies the plant, else weights that must."""
    a, b = spec.plant.A, spec.plant.B
    input_weight = spec.R + spec.R_rate
    solution = riccati(a, b, spec.Q, input_weight)
    if solution is not None:
        return spec.Q, input_weight, solution
    q, r = (np.diag(units**-2) for units in natural_units(a, b))
    return q, r, riccati_step(a, b, q, r, q)
