"""Worst-case latency of cold solves: our routed cores against OSQP and DAQP on this machine, at the same tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import daqp
import numpy as np
import osqp
import scipy.sparse as sparse

import almforge
from almforge.analysis.reference.optima import solve_reference
from almforge.analysis.reference.rows import limited_rows
from almforge.golden.first_order.schedule import macs_per_iteration, timing
from almforge.problem.form import Floats, StandardForm
from benchmarks.common import BOARD, OTHER_PLANTS, STANDARD, allowed_error, built, entrant, header, row

REPEATS = 5
LOOSEST_FIRST = [10.0 ** (-half / 2) for half in range(2, 19)]


@dataclass(frozen=True)
class Instance:
    """The condensed problem that the core solves. Presolve has dropped its zero rows, and merged its pairs."""

    P: Floats
    q: Floats
    A: Floats
    lower: Floats
    upper: Floats
    x_min: Floats
    x_max: Floats


# The solution, and the solver's own solve time in seconds, without its set-up.
Peer = Callable[[Instance, float], tuple[Floats, float]]


def with_osqp(qp: Instance, setting: float) -> tuple[Floats, float]:
    bounded = np.isfinite(qp.x_min) | np.isfinite(qp.x_max)
    A = sparse.csc_matrix(np.vstack([qp.A, np.eye(len(qp.q))[bounded]]))
    lower, upper = np.append(qp.lower, qp.x_min[bounded]), np.append(qp.upper, qp.x_max[bounded])
    solver = osqp.OSQP()
    settings = {"eps_abs": setting, "eps_rel": setting, "max_iter": 200_000, "polishing": False, "verbose": False}
    solver.setup(sparse.csc_matrix(np.triu(qp.P)), qp.q, A, lower, upper, **settings)
    result = solver.solve(raise_error=False)
    return result.x, result.info.solve_time


def with_daqp(qp: Instance, setting: float) -> tuple[Floats, float]:
    bounded = np.isfinite([qp.x_min, qp.x_max]).any()
    lower = np.append(qp.x_min if bounded else [], qp.lower).clip(min=-1e30)
    upper = np.append(qp.x_max if bounded else [], qp.upper).clip(max=1e30)
    x, _, _, info = daqp.solve(qp.P.copy(), qp.q.copy(), qp.A.copy(), upper, lower, primal_tol=setting)
    return x, info["solve_time"]


def peer_microseconds(peer: Peer, form: StandardForm, thetas: Floats, optima: Floats, allowed: Floats) -> float:
    """The slowest instance's best time, at the loosest setting that meets the tolerance on all. NaN if none does."""
    rows = limited_rows(form.rows)[1]
    instances = [
        Instance(
            form.P,
            form.q.at(theta),
            rows.A,
            rows.lower.at(theta) - rows.offset.at(theta),
            rows.upper.at(theta) - rows.offset.at(theta),
            form.x_min.at(theta),
            form.x_max.at(theta),
        )
        for theta in thetas
    ]
    offsets = form.outputs.offset.at(thetas)
    for setting in LOOSEST_FIRST:
        answers = (
            form.outputs.matrix @ peer(qp, setting)[0] + offset for qp, offset in zip(instances, offsets, strict=True)
        )
        if all((np.abs(answer - optimum) <= allowed).all() for answer, optimum in zip(answers, optima, strict=True)):
            return 1e6 * max(min(peer(qp, setting)[1] for _ in range(REPEATS)) for qp in instances)
    return np.nan


def main(names: Sequence[str] = ()) -> None:
    header("Problem", "Cycles", "MHz", "DSP blocks", "Ours, µs", "OSQP, µs", "DAQP, µs", "OSQP ÷ ours", "DAQP ÷ ours")
    splits, areas, ratios = [], [], []
    for name in names or STANDARD + OTHER_PLANTS:
        if not (entered := entrant(name)):
            continue
        problem, thetas = entered
        core, optima = almforge.design(problem, board=BOARD), solve_reference(problem._form, thetas).outputs
        solutions, allowed = core.solve_many(thetas), allowed_error(problem, optima)
        if not all(
            one.solved and (np.abs(one.x - best) <= allowed).all() for one, best in zip(solutions, optima, strict=True)
        ):
            row([name, "an instance is unsolved or misses the tolerance, so there is no time"])
            continue
        board, slowest = built(core, name)["board"], max(solutions, key=lambda one: one.cycles)
        times = [slowest.cycles / board["clock_mhz"]]
        times += [peer_microseconds(peer, problem._form, thetas, optima, allowed) for peer in (with_osqp, with_daqp)]
        leads = [time / times[0] for time in times[1:]]
        ratios += [leads] * (name not in OTHER_PLANTS)
        row([name, slowest.cycles, f"{board['clock_mhz']:.0f}", board["dsps"], *(f"{x:.3g}" for x in times + leads)])
        clock, count = timing(core._design), slowest.iterations
        parts = [
            clock.input,
            clock.cold_setup,
            count * clock.slots,
            count * clock.bubbles,
            clock.exit_test,
            clock.output,
        ]
        busy = macs_per_iteration(core._design) / (
            core._design.array.units * core._design.array.lanes * clock.iteration
        )
        splits.append([name, count, *parts, f"{busy:.0%}"])
        guessed = core.report()["core"]["estimated"]
        areas.append([name, *(f"{guessed[key]} / {board[key]}" for key in ("luts", "dsps", "brams"))])
    if ratios:
        osqp_mean, daqp_mean = np.exp(np.nanmean(np.log(ratios), axis=0))
        print(f"\nGeometric means, but for the other plants: OSQP {osqp_mean:.3g}, DAQP {daqp_mean:.3g}")
    header("Slowest solve of", "Iterations", "Input", "Set-up", "MACs", "Bubbles", "Exit test", "Output", "Busy")
    for split in splits:
        row(split)
    header("Estimated / routed", "LUTs", "DSP blocks", "Block RAMs")
    for area in areas:
        row(area)
