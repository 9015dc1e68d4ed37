"""One claim about a design, and what came of it."""

from dataclasses import dataclass
from typing import Any, Literal

Result = Literal["proved", "refuted", "unknown"]


@dataclass(frozen=True)
class Check:
    name: str
    # None only where nothing was asked and nothing was found.
    bound: float | None
    result: Result
    # What is claimed of `bound`, and for which states.
    claim: str
    # How it was settled, or why it was not.
    method: str
    seconds: float = 0.0
    # Only where it is refuted.
    counterexample: dict[str, Any] | None = None
    # A step that comes near a proved bound, replayed in the golden model.
    witness: dict[str, Any] | None = None
