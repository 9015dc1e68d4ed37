"""Sampling and Riccati equations, worked in balanced units so that the user's do not matter."""

import warnings

import numpy as np
import scipy.linalg

from almforge.problem.convexity import concavity, factor
from almforge.problem.form import Floats, Plant

RICCATI_RESIDUAL = 1e-9
RICCATI_STEPS = 5_000


def natural_units(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """A power of two for each state and input that brings the nonzeros of A and B nearest to one in size.

    It is a least-squares fit of logarithms, so a change of the user's units changes it by just that much.
    """
    nx, nu = b.shape
    links = np.zeros((nx + nu, nx + nu))
    links[:nx] = np.abs(np.hstack([a, b]))
    np.fill_diagonal(links, 0.0)
    present = links > 0
    logs = np.log2(links, where=present, out=np.zeros_like(links))
    both = present.astype(float) + present.T
    laplacian = np.diag(both.sum(axis=1) + 1e-9) - both
    exponents = np.linalg.solve(laplacian, logs.sum(axis=1) - logs.sum(axis=0))
    units = np.exp2(np.clip(np.round(exponents), -200, 200))
    return units[:nx], units[nx:]


def sample(a: Floats, b: Floats, drift: Floats, period: float) -> Plant:
    """Holds the input for one period."""
    nx = len(a)
    drives = np.column_stack([b, drift])
    block = np.zeros((nx + drives.shape[1],) * 2)
    block[:nx] = np.hstack([a, drives]) * period
    units = np.concatenate(natural_units(block[:nx, :nx], block[:nx, nx:]))
    with np.errstate(all="ignore"):
        held = scipy.linalg.expm(block * units / units[:, None]) / units * units[:, None]
    held[~_reachable(block)] = 0.0
    return Plant(held[:nx, :nx], held[:nx, nx:-1], held[:nx, -1], period)


def looks_continuous(a: Floats) -> bool:
    """Sampling puts a plant's slow poles near 1. Left unsampled they lie near 0, or to the left of it."""
    poles = np.linalg.eigvals(a)
    size = np.abs(poles)
    # No one samples so slowly that an unstable mode turns by 60°, or grows tenfold, in one step.
    wild = (size > 1 + 1e-3) & ((poles.real < size / 2) | (size > 10))
    return bool(np.trace(a) <= 1e-9 or wild.any())


def _reachable(matrix: Floats) -> np.ndarray:
    """Where some power of the matrix can be nonzero."""
    paths = (matrix != 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(len(matrix).bit_length()):
        paths = paths.astype(np.float32) @ paths.astype(np.float32) > 0
    return paths


def feedback(a: Floats, b: Floats, input_weight: Floats, cost_to_go: Floats) -> Floats:
    """The K of u = −Kx that minimises uᵀRu + x⁺ᵀSx⁺."""
    return solve_semidefinite(input_weight + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)


def solve_semidefinite(matrix: Floats, right: Floats) -> Floats:
    root = np.sqrt(np.abs(np.diag(matrix)))[:, None]
    root[root == 0] = 1.0
    return np.linalg.lstsq(matrix / root / root.T, right / root, rcond=1e-14)[0] / root


def riccati_step(a: Floats, b: Floats, q: Floats, r: Floats, cost_to_go: Floats) -> Floats:
    gain = feedback(a, b, r, cost_to_go)
    closed = a - b @ gain
    earlier = q + gain.T @ r @ gain + closed.T @ cost_to_go @ closed
    return (earlier + earlier.T) / 2


def riccati(a: Floats, b: Floats, q: Floats, r: Floats) -> Floats | None:
    """The stabilising solution of the discrete Riccati equation, or failing that the limit of its recursion."""
    states, inputs = natural_units(a, b)
    a, b = a * states / states[:, None], b * inputs / states[:, None]
    q, r = q * np.outer(states, states), r * np.outer(inputs, inputs)
    cost = max(np.abs(q).max(), np.abs(r).max()) or 1.0
    q, r = q / cost, r / cost
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            solution = _refine(a, b, q, r, scipy.linalg.solve_discrete_are(a, b, q, r), RICCATI_RESIDUAL)
        except (np.linalg.LinAlgError, ValueError):
            solution = None
        if solution is None:
            solution = _refine(a, b, q, r, q, 1e-14)
    if solution is None:
        return None
    if concavity(solution):  # rounding, in a state that costs nothing
        root = factor(solution, np.ones(len(a)))
        solution = root.T @ root
    return solution * cost / np.outer(states, states)


def _refine(a: Floats, b: Floats, q: Floats, r: Floats, guess: Floats, residual: float) -> Floats | None:
    """Runs the recursion until it stands still."""
    for _ in range(max(20, min(RICCATI_STEPS, 10**9 // len(a) ** 3))):
        if not (np.abs(guess) < 1e100).all():
            return None
        previous, guess = guess, riccati_step(a, b, q, r, guess)
        root = np.sqrt(np.abs(np.diag(guess)))
        if (np.abs(guess - previous) <= residual * np.outer(root, root) + 1e-30).all():
            return guess
    return None
