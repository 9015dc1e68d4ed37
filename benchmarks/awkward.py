"""Single problems of awkward kinds, made from formulas and seeds, with no flags, against Clarabel."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cvxpy
import numpy as np

import almforge
from benchmarks.common import header, row, word_lengths

Data = dict[str, Any]
_ENDS = (-np.inf, np.inf)


def envelope(points: int, degree: int) -> Data:
    """The cheapest polynomial above a sine at many points: neighbouring rows are nearly parallel."""
    t, weights = np.linspace(0, 1, points), 1 / np.arange(1, degree + 2)
    return {"P": np.diag(weights), "q": weights, "A": t[:, None] ** np.arange(degree + 1), "l": np.sin(t)}


def mixture(variables: int, rows: int, seed: int) -> Data:
    """A point of the simplex under many dense rows, with a cost of low rank and a wide spectrum."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(variables - 2, variables)) * np.geomspace(1, 1e3, variables - 2)[:, None]
    A = rng.uniform(-300, 2000, (rows, variables))
    A += np.maximum(0, 50 - A.mean(axis=1, keepdims=True))
    limits = {"l": np.append(np.zeros(rows), 1), "u": np.append(np.full(rows, np.inf), 1), "x_min": 0, "x_max": 1}
    return {"P": factor.T @ factor, "q": rng.uniform(0, 1e6, variables), "A": np.vstack([A, A[0] ** 0]), **limits}


def mixture_dual(variables: int, rows: int, seed: int) -> Data:
    """Its dual: a few dense rows, and many variables with no curvature."""
    primal = mixture(variables, rows, seed)
    values, vectors = np.linalg.eigh(primal["P"])
    A = np.hstack([primal["A"].T, vectors * np.sqrt(values.clip(min=0))])
    cost = {"P": np.diag(np.repeat([0.0, 1.0], [rows + 1, variables])), "q": -np.eye(A.shape[1])[rows]}
    return cost | {"A": A, "u": primal["q"], "x_min": np.repeat([0, -np.inf], [rows, variables + 1])}


def staircase(periods: int, width: int, decades: float, seed: int) -> Data:
    """A degenerate plan over periods, nearly an LP, whose entries span some decades that no scaling removes."""
    rng, height = np.random.default_rng(seed), 2 * width // 3
    n, m = periods * width, periods * height
    near = np.isin(np.arange(m)[:, None] // height - np.arange(n) // width, (0, 1))
    A = rng.choice([-1, 1], (m, n)) * 10 ** rng.uniform(0, decades, (m, n)) * near * (rng.random((m, n)) < 2.5 / width)
    A[np.arange(m), np.arange(m) // height * width + np.arange(m) % height] = 1
    x = 10 ** rng.uniform(0, 3, n) * (rng.random(n) < 0.6)
    equal, tight = rng.random((2, m)) < [[0.5], [0.6]]
    pulls = np.where(equal, rng.normal(size=m), rng.random(m) * tight * (rng.random(m) < 0.8))
    factor = rng.normal(size=(n // 8, n)) * (np.arange(n) < n // 6) * (rng.random((n // 8, n)) < 0.3)
    q = -A.T @ pulls + rng.random(n) * (x == 0) * (rng.random(n) < 0.8) - 0.01 * factor.T @ factor @ x
    limits = {"l": np.where(equal, A @ x, -np.inf), "u": A @ x + 50 * ~(equal | tight), "x_min": 0}
    return {"P": 0.01 * factor.T @ factor, "q": q, "A": A, **limits}


def tied(variables: int, rows: int) -> Data:
    """Sparse equalities, a singular cost and a box."""
    eye, k = np.eye(variables), np.arange(variables)
    factor = eye + eye[(2 * k + 1) % variables] + eye[(3 * k + 2) % variables]
    A = (eye + 2 * eye[(4 * k + 3) % variables] + 3 * eye[(5 * k + 4) % variables])[:rows]
    return {"P": (factor.T * (k + 1)) @ factor, "A": A, "b": 6, "x_min": 0.1, "x_max": 10}


PROBLEMS: dict[str, Callable[[], Data]] = {
    "envelope-1000": partial(envelope, 1000, 19),
    "envelope-300": partial(envelope, 300, 7),
    "mixture-230": partial(mixture, 7, 230, 0),
    "mixture-1000": partial(mixture, 9, 1000, 1),
    "mixture-dual-230": partial(mixture_dual, 7, 230, 0),
    "mixture-dual-500": partial(mixture_dual, 9, 500, 1),
    "staircase-90": partial(staircase, 3, 30, 2, 0),
    "staircase-150": partial(staircase, 5, 30, 3, 1),
    "staircase-240": partial(staircase, 16, 15, 1, 2),
    "staircase-450": partial(staircase, 10, 45, 2, 3),
    "tied-25": partial(tied, 100, 25),
    "tied-75": partial(tied, 100, 75),
}


def judged(data: Data, x: np.ndarray) -> tuple[float, float]:
    """The objective's error and the worst violation, as shares of their scales. 1e-3 is allowed for both."""
    n, A = len(x), data["A"]
    lower, upper = (
        np.broadcast_to(data.get(key, data.get("b", end)), len(A)) for key, end in zip("lu", _ENDS, strict=True)
    )
    low, high = (np.broadcast_to(data.get(key, end), n) for key, end in zip(("x_min", "x_max"), _ENDS, strict=True))
    best, q = cvxpy.Variable(n, bounds=[low, high]), data.get("q", np.zeros(n))
    rows = [A[np.isfinite(end)] @ best * way >= end[np.isfinite(end)] * way for end, way in ((lower, 1), (upper, -1))]
    cost = cvxpy.quad_form(best, cvxpy.psd_wrap(data["P"])) / 2 + q @ best
    least = cvxpy.Problem(cvxpy.Minimize(cost), [one for one in rows if one.size]).solve(cvxpy.CLARABEL)
    scales = np.abs(A) @ np.minimum(high - low, 2 * np.abs(best.value).max())
    gap = abs(x @ data["P"] @ x / 2 + q @ x - least) / max(1, abs(least))
    return gap, float((np.abs(A @ x - np.clip(A @ x, lower, upper)) / scales).max())


def main(names: Sequence[str] = ()) -> None:
    header("Problem", "Variables", "Rows", "Status", "Words", "Iterations", "Objective error", "Violation", "Seconds")
    for name in names or PROBLEMS:
        data, start = PROBLEMS[name](), time.process_time()
        try:
            core = almforge.design(almforge.Problem(**data), cache=False)
        except almforge.NoDesign as error:
            row([name, *data["A"].shape[::-1], error, f"{time.process_time() - start:.0f}"])
            continue
        solution, seconds = core.solve(), f"{time.process_time() - start:.0f}"
        errors = [f"{error:.0e}" for error in judged(data, solution.x)]
        row([name, *data["A"].shape[::-1], solution.status, word_lengths(core), solution.iterations, *errors, seconds])
