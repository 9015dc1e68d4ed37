"""Symmetry and convexity of a matrix, judged after diagonal scaling so that units do not matter."""

import numpy as np

from almforge.problem.errors import InputError
from almforge.problem.form import Floats

# Both allow for a matrix that was computed in floating point or printed to nine digits.
ASYMMETRY = 1e-8
NEGATIVE_CURVATURE = 1e-8


def symmetric(matrix: Floats, source: str, key: str) -> Floats:
    """The whole matrix, from itself or from one of its triangles."""
    above, below = np.triu(matrix, 1), np.tril(matrix, -1)
    if not above.any() or not below.any():
        return matrix + above.T + below.T
    root = np.sqrt(np.abs(np.diag(matrix)))
    uneven = np.abs(matrix - matrix.T) > ASYMMETRY * np.maximum(np.outer(root, root), np.abs(matrix))
    if uneven.any():
        i, j = np.argwhere(uneven)[0]
        found = f"[{i}][{j}] is {matrix[i, j]:.10g} and [{j}][{i}] is {matrix[j, i]:.10g}"
        raise InputError(source, key, f"is neither symmetric nor one triangle: {found}")
    return (matrix + matrix.T) / 2


def scaled_eigenvalues(matrix: Floats) -> Floats:
    """In ascending order, of the part with a positive diagonal, scaled to a diagonal of ones."""
    used = np.diag(matrix) > 0
    if not used.any():
        return np.ones(1)
    root = np.sqrt(np.diag(matrix)[used])
    return np.asarray(np.linalg.eigvalsh(matrix[np.ix_(used, used)] / root / root[:, None]), dtype=float)


def factor(matrix: Floats, units: Floats) -> Floats:
    """F with FᵀF = matrix, but for negative curvature left by rounding, as measured in the given units."""
    values, vectors = np.linalg.eigh(matrix / units / units[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0.0))).T * units * matrix.any(axis=0)


def require_convex(matrix: Floats, source: str, key: str) -> None:
    cause = concavity(matrix)
    if cause:
        raise InputError(source, key, f"is not positive semidefinite, so the cost is not convex: {cause}")


def concavity(matrix: Floats) -> str:
    """Why the matrix is not positive semidefinite, or nothing if it is."""
    diagonal = np.diag(matrix)
    if (diagonal < 0).any():
        i = int(np.argmin(diagonal))
        return f"[{i}][{i}] is {diagonal[i]:g}"
    root = np.sqrt(diagonal)
    too_large = np.abs(matrix) > (1 + 1e-4) * np.outer(root, root)
    if too_large.any():
        i, j = np.argwhere(too_large)[0]
        return f"[{i}][{j}] is {matrix[i, j]:g}, too large for a diagonal of {diagonal[i]:g} and {diagonal[j]:g}"
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return ""
    values = scaled_eigenvalues(matrix)
    if values[0] < -NEGATIVE_CURVATURE * values[-1]:
        return f"scaled to a diagonal of ones, it has the eigenvalue {values[0]:.3g}"
    return ""
