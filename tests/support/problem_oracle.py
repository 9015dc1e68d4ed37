"""Solves a standard form, and the user's keys, with CVXPY. The second route shares no code with almforge."""

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.signal

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
LOSSES = {
    "logistic": lambda v: cp.logistic(-v),
    "neg_log": lambda v: -cp.log(v),
    "abs": cp.abs,
    "hinge": lambda v: cp.pos(1 - v),
}


def excesses(value, lower, upper):
    """By how much the value passes each finite limit."""
    lower, upper = (np.broadcast_to(np.asarray(end, dtype=float), value.shape) for end in (lower, upper))
    sides = ((np.isfinite(lower), lower, -1), (np.isfinite(upper), upper, 1))
    return [side * (value[used] - end[used]) for used, end, side in sides if used.any()]


def within(value, lower, upper):
    lower, upper = (np.broadcast_to(np.asarray(end, dtype=float), value.shape) for end in (lower, upper))
    equal = lower == upper
    sides = excesses(value, np.where(equal, -np.inf, lower), np.where(equal, np.inf, upper))
    return [excess <= 0 for excess in sides] + ([value[equal] == lower[equal]] if equal.any() else [])


def minimise(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(**TIGHT)
    return None if "infeasible" in problem.status else problem.value


def solve_form(form, theta=()):
    """The outputs and the objective, or two Nones for an infeasible instance."""
    theta, rows = np.asarray(theta, dtype=float), form.rows
    P, A = form.matrices_at(theta)
    x = cp.Variable(len(P))
    cost = cp.quad_form(x, cp.psd_wrap(P)) / 2 + form.q.at(theta) @ x + form.constant
    constraints = within(x, form.x_min.at(theta), form.x_max.at(theta))
    offset, lower, upper = rows.offset.at(theta), rows.lower.at(theta), rows.upper.at(theta)
    for weight, curve in sorted(set(zip(rows.weight, rows.curve, strict=True))):
        these = (rows.weight == weight) & (rows.curve == curve)
        value = A[these] @ x + offset[these]
        if curve >= 0:
            cost += weight * cp.sum(LOSSES[form.curves[curve].name](value))
        elif np.isinf(weight):
            constraints += within(value, lower[these], upper[these])
        else:
            cost += weight * sum(cp.sum(cp.pos(over)) for over in excesses(value, lower[these], upper[these]))
    objective = minimise(cost, constraints)
    return (
        (None, None)
        if objective is None
        else (form.outputs.matrix @ x.value + form.outputs.offset.at(theta), objective)
    )


def as_weight(value, size):
    value = np.asarray(value, dtype=float)
    return value if value.ndim == 2 else np.eye(size) * value


def solve_mpc(keys, x0, models=None, **given):
    """The free moves of [mpc], written with states just as the manual defines it."""
    keys = keys | given
    A, B = np.array(keys["A"], dtype=float), np.array(keys["B"], dtype=float)
    (nx, nu), N = B.shape, keys["horizon"]
    drift = np.broadcast_to(keys.get("affine", 0.0), nx)
    if keys.get("continuous"):
        system = A, np.column_stack([B, drift]), np.eye(nx), np.zeros((nx, nu + 1))
        A, held, *_ = scipy.signal.cont2discrete(system, keys["sample_time"])
        B, drift = held[:, :nu], held[:, nu]
    Q, R, R_rate = (as_weight(keys.get(key, 0), size) for key, size in (("Q", nx), ("R", nu), ("R_rate", nu)))
    terminal = as_weight(keys["terminal"], nx) if "terminal" in keys else scipy.linalg.solve_discrete_are(A, B, Q, R)
    x_ref, u_ref, u_prev = (
        np.broadcast_to(keys.get(key, 0.0), n) for key, n in (("x_ref", nx), ("u_ref", nu), ("u_prev", nu))
    )

    x, u, free = cp.Variable((N + 1, nx)), cp.Variable((N, nu)), keys.get("control_horizon", N)
    change = u - cp.vstack([u_prev[None], u[:-1]]) if N > 1 else u - u_prev[None]
    constraints = [x[0] == x0] + [u[k] == u[free - 1] for k in range(free, N)]
    for k, (A_k, B_k, drift_k) in enumerate(models or [(A, B, drift)] * N):
        constraints.append(x[k + 1] == A_k @ x[k] + B_k @ u[k] + drift_k)
    errors = [
        x[:-1] - np.tile(x_ref, (N, 1)),
        u - np.tile(u_ref, (N, 1)),
        change,
        x[N] - keys.get("terminal_ref", x_ref),
    ]
    cost = sum(cp.sum_squares(error @ root(W)) for error, W in zip(errors, (Q, R, R_rate, terminal), strict=True)) / 2
    limited = {"u": u, "du": change, "x": x[1:], "y": x[1:] @ np.array(keys.get("C", np.eye(nx))).T}
    for name, value in limited.items():
        for over in excesses(value, keys.get(f"{name}_min", -np.inf), keys.get(f"{name}_max", np.inf)):
            if name in "xy" and "soft" in keys:
                cost += keys["soft"] * cp.sum(cp.pos(over))
            else:
                constraints.append(over <= 0)
    return None if minimise(cost, constraints) is None else u.value[:free]


def root(weight):
    values, vectors = np.linalg.eigh(weight)
    return vectors * np.sqrt(values.clip(0))
