"""States and moves over the horizon, as linear expressions in the variables, θ and 1.

An expression is a matrix with one column for each variable, one for each input, and a last for the constant.
"""

from dataclasses import dataclass, field

import numpy as np

from almforge.problem.affine import clean_difference, clean_product
from almforge.problem.dynamics import natural_units, riccati, riccati_step, solve_semidefinite
from almforge.problem.form import Affine, Floats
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

    @property
    def moves_are_variables(self) -> bool:
        return ("u", 0, 0) in self.labels

    def split(self, expression: Floats) -> tuple[Floats, Affine]:
        """The part in the variables, and the rest."""
        n = len(self.labels)
        return expression[:, :n], Affine(expression[:, -1], expression[:, n:-1])

    def variables(self, kind: str, step: int, size: int) -> Floats:
        return np.eye(size, self.width, self.labels.index((kind, step, 0)))

    def known(self, vector: Varying) -> Floats:
        """A vector of constants and inputs."""
        value = vector.as_affine(self.inputs)
        return np.column_stack([np.zeros((len(value.base), len(self.labels))), value.gain, value.base])

    def drift(self, spec: MpcSpec, step: int) -> Floats:
        """What a step adds to Ax + Bu. The steps of a delay are below 0."""
        drift = self.known(spec.models[max(step, 0)].affine)
        return drift if spec.plant.Bd is None else drift + spec.plant.Bd @ self.known(spec.d[len(spec.u_past) + step])

    def state_references(self, spec: MpcSpec) -> list[Floats]:
        """For steps 0 to N − 1. No move changes the cost of step 0, so it borrows that of step 1."""
        return [self.known(reference) for reference in (spec.x_ref[0], *spec.x_ref[:-1])]


def changes(spec: MpcSpec, path: Prediction) -> list[Floats]:
    before = [path.known(spec.u_prev), *path.moves[:-1]]
    return [clean_difference(move, last) for move, last in zip(path.moves, before, strict=True)]


def measured(spec: MpcSpec, path: Prediction) -> list[Floats]:
    """For each move, the first outputs that it changes: in its own step through D, and else in the next."""
    outputs = [clean_product(spec.C, state) for state in path.states[1:]]
    direct = spec.D.any(axis=1)
    for output, state, move in zip(outputs, path.states, path.moves, strict=False):
        output[direct] = clean_product(np.hstack([spec.C, spec.D])[direct], np.vstack([state, move]))
    return outputs


def condensed(spec: MpcSpec, gains: list[Floats] | None = None) -> Prediction:
    """The variables are the free moves u, or with gains the v of u = u_ref − K(x − x_ref) + v."""
    nu, kind = spec.plant.B.shape[1], "v" if gains else "u"
    path = Prediction([(kind, k, i) for k in spec.blocks for i in range(nu)], len(spec.inputs.names))

    def following(k: int, state: Floats, move: Floats) -> Floats:
        model = spec.models[max(k, 0)]
        step = np.hstack([model.A.values, model.B.values])
        return clean_product(step, np.vstack([state, move])) + path.drift(spec, k)

    start = path.known(spec.x0)
    for k, past in enumerate(spec.u_past, -len(spec.u_past)):
        start = following(k, start, path.known(past))
    path.states.append(start)
    for k, x_ref in enumerate(path.state_references(spec)):
        state = path.states[k]
        if k not in spec.blocks:
            move = path.moves[-1]
        else:
            move = path.variables(kind, k, nu)
            if gains:
                move = move + path.known(spec.u_ref[k]) - gains[spec.blocks.index(k)] @ (state - x_ref)
        path.moves.append(move)
        path.states.append(following(k, state, move))
    return path


def block_of(spec: MpcSpec, step: int) -> int:
    """The step at which the move of this step begins."""
    return max(start for start in spec.blocks if start <= step)


def with_states(spec: MpcSpec) -> Prediction:
    """The variables are x₀, u₀, x₁, u₁, …, x_N; the dynamics are left to rows."""
    (nx, nu), horizon = spec.plant.B.shape, len(spec.models)
    labels: list[Label] = []
    for k in range(horizon + 1):
        labels += [("x", k, i) for i in range(nx)] + [("u", k, i) for i in range(nu) if k in spec.blocks]
    path = Prediction(labels, len(spec.inputs.names))
    path.states = [path.variables("x", k, nx) for k in range(horizon + 1)]
    path.moves = [path.variables("u", block_of(spec, k), nu) for k in range(horizon)]
    return path


def steadying_gains(spec: MpcSpec) -> list[Floats]:
    """Gains that steady every state that can be steadied."""
    return _lqr_gains(spec, *_steadying_weights(spec))


def sparing_gains(spec: MpcSpec) -> list[Floats]:
    """Gains that steady what the cost or a bound sees, and let the rest grow as the optimum does."""
    states, inputs = natural_units(spec.plant.A, spec.plant.B)
    input_weight = spec.R + spec.R_rate
    size = (np.diag(input_weight) * inputs**2).max() or (np.diag(spec.state_weight) * states**2).max() or 1.0
    bounded = {
        kind: np.isfinite(np.vstack([low.values, high.values])).any(axis=0) for kind, (low, high) in spec.limits.items()
    }
    seen = np.vstack([np.eye(len(states))[bounded["x"]], spec.C[bounded["y"] & spec.C.any(axis=1)]])
    seen = np.vstack([seen, *(rows.x[rows.x.any(axis=1)] for rows in spec.rows)])
    seen = seen / np.linalg.norm(seen * states, axis=1, keepdims=True)
    on_states, on_inputs = size * seen.T @ seen, size * np.diag((bounded["u"] | bounded["du"]) / inputs**2)
    return _lqr_gains(spec, spec.state_weight + on_states, input_weight + on_inputs, spec.terminal + on_states)


def _lqr_gains(spec: MpcSpec, q: Floats, r: Floats, cost_to_go: Floats) -> list[Floats]:
    """The gain for each free move. Before held moves it is the gain that allows for their being held."""
    a, b = spec.plant.A, spec.plant.B
    nx, nu = b.shape
    stage = np.block([[q, np.zeros((nx, nu))], [np.zeros((nu, nx)), r]])
    step, hold = np.hstack([a, b]), np.block([[a, b], [np.zeros((nu, nx)), np.eye(nu)]])
    # The cost from a step on, as a quadratic in its state and move.
    joint = stage + step.T @ cost_to_go @ step
    gains = []
    for k in reversed(range(len(spec.models))):
        if k not in spec.blocks:
            joint = stage + hold.T @ joint @ hold
            continue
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
    solution = riccati(a, b, spec.state_weight, input_weight)
    if solution is not None:
        return spec.state_weight, input_weight, solution
    q, r = (np.diag(units**-2) for units in natural_units(a, b))
    return q, r, riccati_step(a, b, q, r, q)
