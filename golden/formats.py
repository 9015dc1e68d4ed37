"""Fixed-point formats, and the only two ways in which bits are dropped: `round_shift` and `saturate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# int64 in a finished design, float64 in its floating-point model.
Words = NDArray[Any]

LONGEST_FORMAT = 256


class FormatOverflow(ArithmeticError):
    """A signal left its format, which the range proof rules out for every sound design."""


@dataclass(frozen=True)
class Format:
    """A two's-complement word of `bits` bits, `fraction` of them after the binary point."""

    bits: int
    fraction: int

    @classmethod
    def holding(cls, magnitude: int, fraction: int) -> "Format":
        """The shortest format that holds every integer in ±magnitude."""
        return cls(int(magnitude).bit_length() + 1, fraction)

    @property
    def largest(self) -> int:
        return (1 << (self.bits - 1)) - 1

    @property
    def smallest(self) -> int:
        return -(1 << (self.bits - 1))

    def check(self, name: str, words: Words) -> None:
        if words.size and (words.min() < self.smallest or words.max() > self.largest):
            raise FormatOverflow(f"{name} spans {words.min()} to {words.max()}, past its {self.bits} bits")


@dataclass(frozen=True)
class Formats:
    """The format of every signal. All but `coefficient` and `accumulator` share one least bit.

    The binary points of those two are given for the first phase of the loop; each phase has its own shift.
    """

    coefficient: Format
    # What the MAC array multiplies: inputs, iterates and multiplier estimates. Also the output words.
    operand: Format
    # Every partial sum of products, in any order.
    accumulator: Format
    # A rounded sum with its addends, and the limits that it is clipped to.
    value: Format
    multiplier: Format
    # Whatever is derived from values before it is clamped: excess, residual, an operand before saturation.
    difference: Format


def round_shift(words: Words, shift: int) -> Words:
    """words ÷ 2^shift, to the nearest integer, ties upward."""
    return (words + ((1 << shift) >> 1)) >> shift


def clamp(words: Words, low: Words | int, high: Words | int) -> Words:
    """The nearest point of [low, high]. Where the two are crossed, `high` wins."""
    return np.minimum(np.maximum(words, low), high)


def saturate(words: Words, into: Format) -> Words:
    """Symmetric, so that the most negative word never occurs."""
    return clamp(words, -into.largest, into.largest)


def bit_lengths(words: Words) -> Words:
    """How many of the words need 0, 1, 2, … bits beside their sign."""
    return np.bincount(np.frexp(np.abs(words).astype(float).ravel())[1].clip(0), minlength=LONGEST_FORMAT)
