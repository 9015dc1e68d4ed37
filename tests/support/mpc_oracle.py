"""[mpc] with all its keys as a CVXPY model that keeps the states, step by step as the manual defines it."""

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.signal
from problem_oracle import as_weight, minimise, root


def sampled(keys):
    """A, B and Bd."""
    A, B = np.array(keys["A"], dtype=float), np.array(keys["B"], dtype=float)
    both = np.hstack([B, keys.get("Bd", np.zeros((len(A), 1)))])
    if keys.get("continuous"):
        A, both, *_ = scipy.signal.cont2discrete((A, both, A, both), keys["sample_time"])
    return A, *np.hsplit(both, [B.shape[1]])


def returned(keys, given):
    """What the core is to return for these run-time inputs."""
    keys = keys | given
    A, B, Bd = sampled(keys)
    (nx, nu), N, delay = B.shape, keys["horizon"], keys.get("delay", 0)
    C = np.array(keys.get("C", np.eye(nx)), dtype=float)
    D = np.array(keys.get("D", np.zeros((len(C), nu))), dtype=float)

    def signal(key, steps, size):
        return np.broadcast_to(keys.get(key, 0.0), (steps, size))

    # The plant's own time: the first free move acts in step `delay`.
    states, acting = cp.Variable((delay + N + 1, nx)), cp.Variable((delay + N, nu))
    d = signal("d", delay + N, Bd.shape[1])
    constraints = [states[0] == keys["x0"], states[1:] == states[:-1] @ A.T + acting @ B.T + d @ Bd.T]
    constraints += [acting[:delay] == np.array(keys["u_past"])] if delay else []
    x, u = states[delay:], acting[delay:]
    lengths = keys.get("moves", [1] * N)
    starts = np.cumsum(lengths) - lengths
    constraints += [u[k] == u[k - 1] for k in range(N) if k not in starts]
    du = u - cp.vstack([acting[delay - 1 : delay] if delay else signal("u_prev", 1, nu), u[:-1]])
    y = cp.vstack([x[:-1] @ c + u @ row if row.any() else x[1:] @ c for c, row in zip(C, D, strict=True)]).T

    Q, R = as_weight(keys.get("Q", 0), nx), as_weight(keys.get("R", 0), nu)
    lqr = "Q" in keys and "terminal" not in keys
    terminal = scipy.linalg.solve_discrete_are(A, B, Q, R) if lqr else as_weight(keys.get("terminal", 0), nx)
    errors = x[1:] - signal("x_ref", N, nx)
    terms = [
        (errors[:-1], Q),
        (errors[-1], terminal),
        (u - signal("u_ref", N, nu), R),
        (du, as_weight(keys.get("R_rate", 0), nu)),
        (y - signal("y_ref", N, len(C)), as_weight(keys.get("Q_y", 0), len(C))),
    ]
    costs = [cp.sum_squares(error @ root(weight)) / 2 for error, weight in terms]

    def limit(value, side, bound, linear, quadratic):
        bound = np.broadcast_to(bound, value.shape)
        for i, weights in enumerate(np.broadcast(linear, quadratic, bound[0])):
            if np.isinf(bound[0, i]):
                continue
            over = (value[:, i] - bound[:, i]) * (1 if side == "max" else -1)
            if np.isinf(weights[:2]).all():
                constraints.append(over <= 0)
            first, second = np.nan_to_num(weights[:2], posinf=0)
            costs.extend([first * cp.sum(cp.pos(over))] if first else [])
            costs.extend([second / 2 * cp.sum_squares(cp.pos(over))] if second else [])

    def softness(key, kind, side):
        value = keys.get(key, {})
        if isinstance(value, dict):
            return value.get(f"{kind}_{side}", value.get(kind, np.inf))
        return value if kind in ("x", "y") else np.inf

    for side in ("min", "max"):
        for kind, value in {"u": u, "du": du, "x": x[1:], "y": y}.items():
            weights = (softness(key, kind, side) for key in ("soft", "soft_quadratic"))
            limit(value, side, keys.get(f"{kind}_{side}", np.inf), *weights)
        for rows in keys.get("rows", []):
            on_x = np.atleast_2d(rows.get("x", np.zeros(nx))).T
            value = x[:-1] @ on_x + u @ np.atleast_2d(rows["u"]).T if "u" in rows else x[1:] @ on_x
            weights = (rows.get(key, np.inf) for key in ("soft", "soft_quadratic"))
            limit(value[-1:] if rows.get("terminal") else value, side, rows.get(side, np.inf), *weights)

    assert minimise(sum(costs), constraints) is not None
    parts = [u.value[starts] if keys.get("outputs") == "all" else u.value[0]]
    parts += [value.value for kind, value in (("x", x[1:]), ("y", y)) if kind in keys.get("predictions", [])]
    return np.concatenate([part.ravel() for part in parts])
