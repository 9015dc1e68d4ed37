"""MPC written in CVXPY with the states as variables, against the same controller written with the keys of [mpc]."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.linalg

import almforge

CART = {"A": [[1, 0.1], [0, 1]], "B": [[0.005], [0.1]], "Q": 1, "R": 0.1, "horizon": 10, "u_max": 0.5, "x0_max": 1}
SPRINGS = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3)
MASSES = scipy.linalg.expm(
    np.block([[np.eye(3, 8, 3)], [SPRINGS, np.zeros((3, 3)), np.eye(3, 2)], [np.zeros((2, 8))]]) / 2
)
TWINS = {
    "cart": CART,
    "cart, speed limit": CART | {"horizon": 20, "x_max": [5, 1.2]},
    "cart, soft limit": CART | {"x_max": [5, 0.6], "soft": 20},
    "masses": CART | {"A": MASSES[:6, :6], "B": MASSES[:6, 6:], "R": 1, "x_max": 4},
    "unstable": CART | {"A": [[1.1, 0.1], [2, 1.1]], "horizon": 30, "u_max": 5, "x0_max": [0.1, 0.3]},
}


def twins(keys):
    """The CVXPY problem and the [mpc] one. Every limit is symmetric."""
    A, B, N = np.array(keys["A"]), np.array(keys["B"]), keys["horizon"]
    Q, R = keys["Q"] * np.eye(len(A)), keys["R"] * np.eye(B.shape[1])
    x, u, x0 = (
        cp.Variable((len(Q), N + 1), name="x"),
        cp.Variable((len(R), N), name="u"),
        cp.Parameter(len(Q), name="x0"),
    )
    cost, constraints = cp.quad_form(x[:, N], scipy.linalg.solve_discrete_are(A, B, Q, R)), [x[:, 0] == x0]
    for k in range(N):
        cost += cp.quad_form(x[:, k], Q) + cp.quad_form(u[:, k], R)
        constraints += [x[:, k + 1] == A @ x[:, k] + B @ u[:, k], cp.norm(u[:, k], "inf") <= keys["u_max"]]
        if "soft" in keys:
            cost += 2 * keys["soft"] * cp.sum(cp.pos(cp.abs(x[:, k + 1]) - np.array(keys["x_max"])))
        elif "x_max" in keys:
            constraints.append(cp.abs(x[:, k + 1]) <= np.array(keys["x_max"]))
    lower = {key.replace("max", "min"): -np.array(value) for key, value in keys.items() if key.endswith("_max")}
    model = cp.Problem(cp.Minimize(cost), constraints)
    written = almforge.from_cvxpy(model, {x0: (lower["x0_min"], keys["x0_max"])}, outputs=[u[:, 0]])
    return written, almforge.MPC(**keys, **lower)


def main(names: Sequence[str] = ()) -> None:
    print("| Controller | Cycles: median | Slowest | Limit | Solved | Largest difference |\n|---|---|---|---|---|---|")
    for name in names or TWINS:
        keys, cores = TWINS[name], [almforge.design(problem) for problem in twins(TWINS[name])]
        starts = np.random.default_rng(0).uniform(-1, 1, (300, len(keys["A"]))) * keys["x0_max"]
        runs = [core.solve_many({"x0": starts}) for core in cores]
        cycles, solved, moves = (
            np.array([[getattr(one, key) for one in run] for run in runs]) for key in ("cycles", "solved", "x")
        )
        assert np.abs(moves).max() <= keys["u_max"]
        limits = [core.report()["core"]["worst_case_cycles"] for core in cores]
        pairs = np.median(cycles, axis=1), cycles.max(axis=1), limits, solved.sum(axis=1)
        apart = np.abs(moves[0] - moves[1])[solved.all(axis=0)].max()
        print(f"| {name} | {' | '.join(f'{own:.0f} / {twin:.0f}' for own, twin in pairs)} | {apart:.1e} |", flush=True)
