"""Small strictly convex problems as a user writes them, and their cores judged by CVXPY on those same keys."""

from unittest.mock import patch

import cvxpy as cp
import numpy as np
from problem_oracle import LOSSES, minimise, solve_mpc, within

import almforge
from almforge.analysis.active_set.settings import SETTINGS

CART = {"A": [[1, 0.2], [0, 1]], "B": [[0.02], [0.2]], "Q": 1, "R": 0.5, "horizon": 4}
CART |= {"u_min": -0.7, "u_max": 0.7, "x0_min": -1, "x0_max": 1}
WALLS = CART | {"x_min": [-1.1, -0.6], "x_max": [1.1, 0.6]}


def quick_design(problem, *, share=0.1, **options):
    """From a few hundred draws and a share of the work, and so not for the cache."""
    brief = {name: getattr(SETTINGS, name) * share for name in ("trial_work", "check_work")}
    with patch("almforge.analysis.reference.sampling._MOST", 300), patch.dict(vars(SETTINGS), brief):
        return almforge.design(problem, method="active-set", cache=False, **options)


def qp(seed=0, *, n=4, rows=3, moved=("q",), **keys):
    """The keys of [problem]. A parameter of two entries moves the vectors named."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n))
    found = {"P": root @ root.T / n + 0.3 * np.eye(n), "q": rng.normal(size=n), "x_min": -1.0, "x_max": 1.0}
    if rows:
        found |= {"A": rng.normal(size=(rows, n)), "l": -rng.uniform(0.2, 1, rows), "u": rng.uniform(0.2, 1, rows)}
    found = {key: value for key, value in (found | keys).items() if value is not None}
    sizes = {key: n if key in ("q", "x_min", "x_max") else len(found["A"]) for key in moved}
    gains = {key: rng.normal(size=(size, 2)) * (1.5 if key == "q" else 0.4) for key, size in sizes.items()}
    return found | ({"parameters": {"p": {"min": [-1, -1], "max": [1, 1], **gains}}} if moved else {})


def with_equalities(seed=0, dependent=False, moved=("q", "b")):
    A = np.random.default_rng(seed).normal(size=(2, 4))
    mix = np.array([[1, 0], [0, 1], [1, -2]][: 2 + dependent])
    keys = qp(seed, rows=0, A=mix @ A, b=mix @ [0.2, -0.1], moved=moved)
    if "b" in moved:
        keys["parameters"]["p"]["b"] = mix @ keys["parameters"]["p"]["b"][:2]
    return keys


def badly_scaled(keys, seed=0):
    rng = np.random.default_rng(seed)
    x, rows, cost = 10 ** rng.uniform(-3, 3, len(keys["P"])), 10 ** rng.uniform(-4, 4, len(keys["A"])), 1e5
    factors = {"q": cost / x, "l": rows, "u": rows, "x_min": x, "x_max": x}
    gains = {k: (v.T * factors[k]).T if k in factors else v for k, v in keys["parameters"]["p"].items()}
    matrices = {"P": cost * keys["P"] / np.outer(x, x), "A": rows[:, None] * keys["A"] / x}
    return {key: keys[key] * factor for key, factor in factors.items()} | matrices | {"parameters": {"p": gains}}


def stated(keys):
    return almforge.MPC(**keys) if "horizon" in keys else almforge.Problem(**keys)


def solve_qp(keys, p=None):
    """The optimum of [problem], or None, and its cost as a function."""

    def at(key, missing):
        gain = keys.get("parameters", {}).get("p", {}).get(key)
        return np.asarray(keys.get(key, missing)) + (0 if gain is None else gain @ p)

    # Clarabel is given variables of one size.
    units = np.diag(keys["P"]) ** -0.5
    units /= np.exp(np.log(units).mean())
    size = (np.diag(keys["P"]) * units**2).mean()
    z = cp.Variable(len(units))
    x = cp.multiply(units, z)
    cost = cp.quad_form(z, cp.psd_wrap(keys["P"] * np.outer(units, units))) / 2 + at("q", 0) @ x
    for term in keys.get("terms", ()):
        cost += term["weight"] * cp.sum(LOSSES[term["kind"]](term["A"] @ x + term["b"]))
    constraints = within(z, at("x_min", -np.inf) / units, at("x_max", np.inf) / units)
    if "A" in keys:
        ends = (at("b", 0), at("b", 0)) if "b" in keys else (at("l", -np.inf), at("u", np.inf))
        norms = np.linalg.norm(keys["A"] * units, axis=1).clip(min=1e-30)
        constraints += within(keys["A"] / norms[:, None] @ x, *(end / norms for end in ends))
    return None if minimise(cost / size, constraints) is None else x.value


def instances(keys, count, seed=0):
    """Run-time inputs by name. One in three is a corner."""
    rng = np.random.default_rng(seed)
    ranges = {name: (one["min"], one["max"], len(one["min"])) for name, one in keys.get("parameters", {}).items()}
    if "horizon" in keys:
        ranges = {"x0": (keys["x0_min"], keys["x0_max"], len(keys["A"]))}
        if "du_max" in keys:
            ranges["u_prev"] = keys["u_min"], keys["u_max"], len(keys["B"][0])

    def drawn(low, high, size, corner):
        shares = rng.random(size)
        return np.where(shares > 0.5, high, low) if corner else low + shares * np.subtract(high, low)

    return [{name: drawn(*ends, k % 3 == 0) for name, ends in ranges.items()} for k in range(count if ranges else 1)]


def optimum(keys, instance):
    if "horizon" not in keys:
        return solve_qp(keys, **instance)
    moves = solve_mpc(keys, **instance)
    return moves if moves is None else moves.ravel() if keys.get("outputs") == "all" else moves[0]


def judge(core, keys, *, tolerance=1e-3, count=24, warm=False):
    """Every feasible instance is solved within the tolerance, and no other. Returns (instance, solution, optimum)s."""
    drawn = instances(keys, count)
    found = list(zip(drawn, core.solve_many(drawn, warm=warm), (optimum(keys, one) for one in drawn), strict=True))
    largest = max(np.abs(best).max() for _, _, best in found if best is not None)
    low, high = ("u_min", "u_max") if "horizon" in keys else ("x_min", "x_max")
    width = np.subtract(keys.get(high, np.inf), keys.get(low, -np.inf))
    allowed = tolerance * np.minimum(width, 2 * largest or 1)
    for instance, solution, best in found:
        assert solution.status == ("multiplier_limit" if best is None else "solved"), (instance, solution, best)
        assert best is None or (np.abs(solution.x - best) <= allowed + 1e-9 * largest).all(), (instance, solution, best)
    return found
