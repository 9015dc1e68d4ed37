"""A design's worst case against the deadline or the sample time, at an assumed clock or a routed one."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from almforge.analysis.design import shapes
from almforge.analysis.options import Options
from almforge.boards.catalog import BOARDS, Board
from almforge.boards.fit import fits
from almforge.golden.interface import Design
from almforge.problem.form import StandardForm

# A product in logic has a cycle of its own, with several levels of adders in it.
_IN_LOGIC_SLOWDOWN = 2


@dataclass(frozen=True)
class Timing:
    cycles: int
    clock_mhz: float
    clock: Literal["assumed", "routed"]
    # In seconds.
    deadline: float | None
    sample_time: float | None

    @property
    def seconds(self) -> float:
        return self.cycles / self.clock_mhz / 1e6

    def within(self, limit: float | None) -> bool | None:
        return None if limit is None else self.seconds <= limit

    @property
    def late(self) -> bool:
        return self.within(self.deadline) is False

    @property
    def needed_mhz(self) -> float:
        """The clock at which the deadline is just met."""
        return self.cycles / self.deadline / 1e6 if self.deadline else 0.0

    def data(self) -> dict[str, Any]:
        return {
            "clock_mhz": self.clock_mhz,
            "clock": self.clock,
            "worst_case_us": self.cycles / self.clock_mhz,
            "deadline": self.deadline,
            "meets_deadline": self.within(self.deadline),
            "sample_time": self.sample_time,
            "meets_sample_time": self.within(self.sample_time),
        }


def _sample_time(form: StandardForm) -> float | None:
    return form.plant.sample_time if form.plant else None


def assumed_mhz(options: Options, board: Board | None, *, in_logic: bool = False) -> float:
    """With no board, the clock is that of an ECP5, or of an iCE40 if a saved design was made for one."""
    usual = board or BOARDS["icebreaker" if options.device and options.device.simple_cells else "ulx3s-85f"]
    return options.clock_mhz or usual.assumed_mhz / (_IN_LOGIC_SLOWDOWN if in_logic else 1)


def assumed_timing(form: StandardForm, design: Design, options: Options, board: Board | None) -> Timing:
    mhz = assumed_mhz(options, board, in_logic=design.in_logic)
    return Timing(design.worst_case_cycles, mhz, "assumed", options.deadline, _sample_time(form))


def smallest_board(form: StandardForm, design: Design, options: Options) -> dict[str, Any] | None:
    """The first board to hold a core like this that keeps up, by the estimates; and whether this very core does.

    Boards that get a bitstream come first.
    """
    limit = options.deadline or _sample_time(form)
    for board in sorted(BOARDS.values(), key=lambda one: (one.chip.family == "xc7", one.chip.capacity.luts)):
        # A clock that the user expects of one device is no promise for a slower one.
        clock = options.clock_mhz and min(options.clock_mhz, board.assumed_mhz)
        there = replace(options, device=board.device, multipliers=None, clock_mhz=clock)

        def serves(one: Design, board: Board = board, there: Options = there) -> bool:
            return assumed_timing(form, one, there, board).within(limit) is not False and fits(one, board)

        if serves(design):
            return {"name": board.name, "this_core": True}
        if limit and any(map(serves, shapes(design, there))):
            return {"name": board.name, "this_core": False}
    return None
