"""Certified active-set cores at the default tolerance, on the draws of `accuracy`, beside the default fast core."""

from collections.abc import Sequence

import almforge
from almforge.analysis.claims import TOLERANCE
from benchmarks import common
from benchmarks.accuracy import on_draws
from benchmarks.common import BOARD, entrant, header, row

NAMES = ("masses_bounded", "ball_on_plate", "lipmwalk", "tracking", "aircraft")
ROUTED = ("lipmwalk", "aircraft")


def main(names: Sequence[str] = ()) -> None:
    """With ALMFORGE_NO_ROUTING set, a core that has not been routed gets no clock."""
    errors = ("Solved", "Wrong", "Proved error", "Worst error")
    header("Problem", "Bits", *errors, "Slowest cycles", "÷ fast", "Limit", "MHz", "Mismatches")
    for name in names or NAMES:
        if not (entered := entrant(name)):
            continue
        problem = entered[0]
        core = almforge.design(problem, mode="certified", method="active-set", board=BOARD)
        thetas, optima = common.feasible_draws(problem)
        solutions, report = core.solve_many(thetas), core.report()
        share, wrong, worst = common.judge(solutions, optima, common.allowed_error(problem, optima))
        proved = next(one for one in report["guarantees"] if (one["claim"], one["basis"]) == (TOLERANCE, "proved"))
        slowest, bits = max(one.cycles for one in solutions), report["core"]["formats"]["operand"]["bits"]
        accuracy = f"{share:.2%}", wrong, f"{proved['bound'] / 1e-3:.2f}", f"{worst:.2g}"
        cycles = slowest, f"{slowest / on_draws(problem, name)['Slowest']:.2f}", report["core"]["worst_case_cycles"]
        built = common.built(core, f"{name}-certified", route=name in ROUTED)
        routed = (f"{built['board']['clock_mhz']:.1f}", built["cosim"]["mismatches"]) if built else "--"
        row([name, bits, *accuracy, *cycles, *routed])
