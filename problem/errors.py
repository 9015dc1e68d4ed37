"""What a problem that cannot be used raises, and what a doubtful one warns of."""

import difflib
import warnings
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """Something the user wrote cannot be used. The message names the file, the key and the cause."""

    def __init__(self, source: str, key: str, cause: str) -> None:
        super().__init__(source, key, cause)
        self.source = source
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.key, self.cause) if part)


class InputWarning(UserWarning):
    """Something the user wrote was passed over, or read in one of two ways. The message says which."""


def warn(source: str, note: str) -> None:
    warnings.warn(f"{source}: {note}", InputWarning, stacklevel=2)


class Infeasible(Exception):
    """The problem is well formed, but the named rows and bounds cannot hold together for any input."""

    def __init__(self, source: str, rows: Sequence[str], cause: str) -> None:
        super().__init__(source, rows, cause)
        self.source = source
        self.rows = tuple(rows)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.source}: infeasible: {' and '.join(self.rows)}: {self.cause}"


def shown(value: object) -> str:
    """A user's value, quoted and cut short enough for a message."""
    try:
        text = repr(value)
    except ValueError:  # an integer of thousands of digits, or a NumPy date with no unit
        return "a value that cannot be written out"
    return text if len(text) <= 60 else text[:57] + "..."


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else a list of them."""
    known = list(known)
    folded = {name.lower(): name for name in reversed(known)}
    near = difflib.get_close_matches(word.lower()[:100], folded, n=1, cutoff=0.6)
    return f"did you mean {folded[near[0]]}?" if near else expected(known)


def expected(known: Iterable[str]) -> str:
    return f"expected {listed(list(known), 60) or 'none'}"


def listed(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
