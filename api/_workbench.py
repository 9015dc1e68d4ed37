"""A design with a sample of its range, and what is made from the two. `Core`, builds and the page all use it."""

from functools import cached_property
from typing import Any

import numpy as np

from almforge._deadline.timing import assumed_timing, smallest_board
from almforge._options import MOST_SOLVES, whole_number
from almforge._report.data import design_report, guarantees
from almforge._results import Verification
from almforge._store.files import PathLike, check_waves
from almforge._store.saved import FILE_NAME, Saved, saved_text
from almforge.analysis.options import Progress
from almforge.analysis.reference.draws import draw
from almforge.boards.catalog import Board
from almforge.golden.formats import Words
from almforge.golden.interface import Results
from almforge.golden.units import encode
from almforge.problem.form import Floats
from almforge.problem.signals import spellings

SURVEYED = 200
VERIFIED_SOLVES = 100
TEST_VECTORS = 8
# With no run-time input every solve is the same one, so a long one is repeated only this far.
_REPEATED_CYCLES = 5_000_000
# Far from the seeds that the search tunes on.
_SEED = 7_001


class Workbench:
    def __init__(self, saved: Saved, board: Board | None, progress: Progress) -> None:
        self.saved, self.form, self.design, self.progress = saved, saved.form, saved.outcome.design, progress
        self.board, self.timing = board, assumed_timing(self.form, self.design, saved.options, board)

    def report(self) -> dict[str, Any]:
        report = design_report(self.saved, self.survey, self.timing)
        return report if self.board or self.saved.board_name else report | {"smallest_board": self._smallest_board}

    @cached_property
    def _smallest_board(self) -> dict[str, Any] | None:
        return smallest_board(self.form, self.design, self.saved.options)

    def verify(self, solves: int | None, waves: PathLike | None) -> Verification:
        from almforge.sim.cosim import cosimulate

        if solves is None:
            solves = VERIFIED_SOLVES
            if not self.form.inputs.names:
                solves = min(solves, max(4, _REPEATED_CYCLES // int(self.survey.cycles[0])))
        words = self._draw_words(whole_number(solves, 1, MOST_SOLVES, self.form.source, "solves"))
        trace = check_waves(waves)
        if trace:
            trace.parent.mkdir(parents=True, exist_ok=True)
        found = cosimulate(self.design, words, waves=trace, progress=self.progress)
        return Verification(found.solves, found.mismatches, found.messages, found.notes)

    @cached_property
    def thetas(self) -> Floats:
        draws, loops = draw(self.form, SURVEYED if self.form.inputs.names else 1, _SEED), self.saved.outcome.loops
        return np.vstack([draws, *(loops.instances if loops else ())])

    @cached_property
    def survey(self) -> Results:
        """Cold solves of a sample of the range and of closed loops, for the spread of latency."""
        return self.design.solve(encode(self.design, self.thetas))

    def _draw_words(self, count: int) -> Words:
        return encode(self.design, draw(self.form, count, _SEED))

    def ip_files(self) -> dict[str, str]:
        from almforge.hw.ip.folder import ip_files

        self.progress("Writing the Verilog")
        words = self._draw_words(TEST_VECTORS if self.form.inputs.names else 1)
        spelt = spellings(self.form, self.form.inputs.names + self.form.outputs.names)
        files = ip_files(self.design, guarantees(self.saved.outcome), words, spelt)
        return files | {FILE_NAME: saved_text(self.saved)}
