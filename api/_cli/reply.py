"""What a command hands back to `main`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Reply:
    """What a command ends with: `data` for --json, and `text` for a person."""

    data: dict[str, Any]
    text: str
    # Why the exit status is 1. Empty on success.
    shortfall: str = ""
    # Work that goes on after the reply is printed.
    then: Callable[[], None] | None = None


def printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(char if char.isprintable() or char in "\n\t" else "?" for char in text)
