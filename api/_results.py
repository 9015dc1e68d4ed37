"""What a `Core` returns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from almforge._report.summary import design_summary
from almforge.problem.errors import suggestion
from almforge.problem.form import Floats

StatusName = Literal["solved", "max_iter", "multiplier_limit", "out_of_range"]

_SUBSCRIPTED = re.compile(r"(.+?)((?:\[\d+\])+)", re.DOTALL)


def named_places(names: Sequence[str]) -> dict[str, dict[tuple[int, ...], int]]:
    """Gathers u[0], u[1], … under u: for each of its subscripts, the place in `names`."""
    groups: dict[str, dict[tuple[int, ...], int]] = {}
    for place, name in enumerate(names):
        match = _SUBSCRIPTED.fullmatch(name)
        stem, subscript = (match[1], tuple(map(int, re.findall(r"\d+", match[2])))) if match else (name, ())
        groups.setdefault(stem, {})[subscript] = place
    return groups


@dataclass(frozen=True, eq=False)
class Solution:
    """One solve. `x` is in the user's units; `solution["u"]` gives a variable by its name, in its own shape."""

    status: StatusName
    x: Floats
    iterations: int
    # From the first input word accepted to the last output word offered, with no stalls.
    cycles: int
    names: tuple[str, ...] = field(repr=False)
    # The inputs that were clamped. `x` is then the answer to another instance, and may be far from optimal.
    out_of_range: tuple[str, ...] = ()

    @property
    def solved(self) -> bool:
        return self.status == "solved"

    def __getitem__(self, name: str) -> Any:
        if name in self.names:
            return float(self.x[self.names.index(name)])
        groups = named_places(self.names)
        if name not in groups:
            raise KeyError(f"{name!r} is not returned; {suggestion(str(name), groups)}")
        values = np.full(np.max(list(groups[name]), axis=0) + 1, np.nan)
        for subscript, place in groups[name].items():
            values[subscript] = self.x[place]
        return values


@dataclass(frozen=True)
class Verification:
    """The emitted Verilog against the golden model. True when there were solves, and they agreed on every one."""

    solves: int
    mismatches: int
    # Each names the instance, the iteration and the signal.
    messages: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.solves > 0 and self.mismatches == 0


@dataclass(frozen=True)
class Build:
    """A build. True when the core was verified and missed neither its timing nor its deadline."""

    verification: Verification
    # None also for a board whose tools are not at hand, which gets project files instead.
    bitstream: Path | None
    # Why the build fell short, or nothing.
    shortfall: str
    # The contents of report.json.
    report: dict[str, Any] = field(repr=False)
    files: tuple[Path, ...] = field(repr=False, default=())

    def __bool__(self) -> bool:
        return not self.shortfall

    def __str__(self) -> str:
        return design_summary(self.report)
