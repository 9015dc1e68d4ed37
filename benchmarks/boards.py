"""Routes `three_masses` for every board, and simulates its synthesised netlists against the golden model.

python -m benchmarks.boards [BOARD ...]
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from netlists import netlist_top

from almforge.analysis.design import choose_design
from almforge.analysis.options import Options
from almforge.analysis.reference.draws import draw
from almforge.boards.catalog import BOARDS, Board, find_board
from almforge.boards.flow import build
from almforge.boards.host import solve_on_port
from almforge.boards.tools import silent
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.model import solve
from almforge.golden.units import encode
from almforge.problem.form import StandardForm
from almforge.problem.load import load
from almforge.sim.emulator import emulate

PROBLEM = Path(__file__).parent.parent / "examples" / "three_masses.toml"
MULTIPLIERS = 8
NETLIST_BOARDS = ("ulx3s-85f", "icebreaker")
NETLIST_SOLVES = 50


def main(names: Sequence[str] = ()) -> None:
    form = load([PROBLEM])
    print("| Board | Routing allows, MHz | Clock, MHz | LUTs | DSP blocks | Block RAMs |\n" + "|---" * 6 + "|")
    verdicts, failed = [], False
    for board in map(find_board, names or BOARDS):
        design = choose_design(form, Options(multipliers=MULTIPLIERS, device=board.device), silent).design
        with tempfile.TemporaryDirectory() as folder:
            built = build(design, board, folder)
        figures = (built.fmax_mhz or "not checked", f"{built.clock_mhz:.2f}", built.luts, built.dsps, built.brams)
        print("|", " | ".join(map(str, (board.name, *figures))), "|", flush=True)
        failed |= built.timing_met is False
        if board.name in NETLIST_BOARDS:
            wrong = netlist_mismatches(form, design, board)
            verdicts.append(f"{board.name}: the netlist differs from the model in {wrong} of {NETLIST_SOLVES} solves")
            failed |= wrong > 0
    print("", *verdicts, sep="\n")
    if failed:
        raise SystemExit("a board missed timing, or a netlist differs from the model")


def netlist_mismatches(form: StandardForm, design: FirstOrderDesign, board: Board) -> int:
    words = encode(design, draw(form, NETLIST_SOLVES, 1))
    with tempfile.TemporaryDirectory() as folder:
        top, _ = netlist_top(design, board, Path(folder))
    with emulate(top, cycles=0) as emulator:
        got = solve_on_port(design, emulator.port, words, [False] * len(words), timeout=120)
    rows = [np.column_stack([one.words, one.status, one.iterations, one.cycles]) for one in (got, solve(design, words))]
    return int((rows[0] != rows[1]).any(axis=1).sum())


if __name__ == "__main__":
    main(sys.argv[1:])
