"""Arithmetic on vectors that are affine in θ."""

from collections.abc import Sequence

import numpy as np

from almforge.problem.form import Affine, Floats, Indices

# A sum this much smaller than its terms is rounding, and is taken as zero.
CANCELLATION = 1e-14


def stack(parts: Sequence[Affine]) -> Affine:
    return Affine(np.concatenate([part.base for part in parts]), np.vstack([part.gain for part in parts]))


def bound(base: Floats, gain: Floats) -> Affine:
    """A bound whose missing entries have no gain."""
    return Affine(base, np.where(np.isfinite(base)[:, None], gain, 0.0))


def from_places(values: Floats, places: Indices, inputs: int) -> Affine:
    """The given values, except where `places` names an input to take instead."""
    varies = places >= 0
    gain = np.zeros((len(values), inputs))
    gain[varies, places[varies]] = 1.0
    return Affine(np.where(varies, 0.0, values), gain)


def clean_product(left: Floats, right: Floats) -> Floats:
    """left @ right, with exact zeros where its terms cancel."""
    product = left @ right
    return np.where(np.abs(product) <= CANCELLATION * (np.abs(left) @ np.abs(right)), 0.0, product)


def clean_difference(left: Floats, right: Floats) -> Floats:
    difference = left - right
    cancels = np.isfinite(difference) & (np.abs(difference) <= CANCELLATION * np.abs(left))
    return np.where(cancels, 0.0, difference)


def minus(left: Affine, right: Affine) -> Affine:
    return bound(clean_difference(left.base, right.base), clean_difference(left.gain, right.gain))


def scaled(vector: Affine, factor: float) -> Affine:
    return Affine(vector.base * factor, vector.gain * factor)


def shifted(vector: Affine, matrix: Floats, by: Affine) -> Affine:
    """vector + matrix @ by."""
    return Affine(vector.base + matrix @ by.base, vector.gain + matrix @ by.gain)


def magnitude(vector: Affine, low: Floats, high: Floats) -> Floats:
    """How large the finite terms of each entry get: the yardstick for its rounding."""
    base = np.where(np.isfinite(vector.base), np.abs(vector.base), 0.0)
    return base + np.abs(vector.gain) @ np.maximum(np.abs(low), np.abs(high))
