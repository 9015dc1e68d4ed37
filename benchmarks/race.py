"""Worst-case latency of cold solves: our routed cores against OSQP and DAQP on this machine, at the same tolerance."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import daqp
import numpy as np
import osqp
import scipy.sparse as sparse
from scipy.linalg import block_diag

import almforge
from almforge._report.text import figure
from almforge.analysis.reference.optima import solve_reference
from almforge.analysis.reference.rows import limited_rows
from almforge.golden.units import encode
from almforge.problem.form import Floats, StandardForm
from benchmarks.accuracy import on_draws
from benchmarks.common import (
    BOARD,
    HARD_CASES,
    OTHER_PLANTS,
    STANDARD,
    allowed_error,
    built,
    entrant,
    header,
    judge,
    row,
)

REPEATS = 5
# A virtual machine's speed drifts by up to a factor of two. So DAQP is timed in this many rounds, seconds apart.
ROUNDS, PAUSE = 12, 5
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


def with_slacks(qp: Instance, weight: Floats) -> Instance:
    """A variable for each soft row's violation. DAQP needs a definite cost, so each gets a trace of curvature."""
    soft = np.isfinite(weight)
    slacks, free = np.eye(len(weight))[:, soft], np.full(soft.sum(), np.inf)
    return Instance(
        block_diag(qp.P, np.diag(1e-6 * weight[soft])),
        np.append(qp.q, weight[soft]),
        np.vstack([np.hstack([qp.A, slacks]), np.hstack([qp.A, -slacks])[soft]]),
        np.append(qp.lower, -free),
        np.append(np.where(soft, np.inf, qp.upper), qp.upper[soft]),
        np.append(qp.x_min, np.zeros(len(free))),
        np.append(qp.x_max, free),
    )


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
    if np.isfinite(rows.weight).any():
        instances = [with_slacks(qp, rows.weight) for qp in instances]
    offsets, n = form.outputs.offset.at(thetas), len(form.P)
    for setting in LOOSEST_FIRST:
        first = []
        for qp, offset, optimum in zip(instances, offsets, optima, strict=True):
            x, seconds = peer(qp, setting)
            if not (np.abs(form.outputs.matrix @ x[:n] + offset - optimum) <= allowed).all():
                break
            first.append(seconds)
        else:
            # An instance that has once been faster than the slowest so far needs no repeats.
            slowest = 0.0
            for k in np.argsort(first)[::-1]:
                if first[k] > slowest:
                    slowest = max(slowest, min(first[k], *(peer(instances[k], setting)[1] for _ in range(REPEATS - 1))))
            return 1e6 * slowest
    return np.nan


def main(names: Sequence[str] = ()) -> None:
    """With ALMFORGE_NO_ROUTING set, a core that has not been routed gets no time. The peers are timed last."""
    entries, tasks = [], {}
    for name in names or STANDARD + OTHER_PLANTS + HARD_CASES:
        if entered := entrant(name):
            core = almforge.design(entered[0], board=BOARD)
            board = built(core, name).get("board")
            optima = solve_reference(core._form, entered[1]).outputs
            tasks[name] = core._form, entered[1], optima, allowed_error(core.problem, optima)
            entries.append((name, core, board, on_draws(entered[0], name)))
    daqp_times = dict.fromkeys(tasks, np.nan)
    for _ in range(ROUNDS):
        time.sleep(PAUSE)
        for name, task in tasks.items():
            daqp_times[name] = np.fmin(daqp_times[name], peer_microseconds(with_daqp, *task))

    times = ("MHz", "Ours, µs", "OSQP, µs", "DAQP, µs", "OSQP ÷ ours", "DAQP ÷ ours")
    header("Problem", "Method", "Cycles", "Slowest of 10,000", "Limit", *times)
    splits, areas, leads = [], [], {}
    for name, core, board, draws in entries:
        (_, thetas, optima, allowed), design = tasks[name], core._design
        solutions = core.solve_many(thetas)
        if judge(solutions, optima, allowed)[:2] != (1, 0):
            row([name, "an instance is unsolved or misses the tolerance, so there is no time"])
            continue
        slowest = int(np.argmax([one.cycles for one in solutions]))
        cycles, clock = solutions[slowest].cycles, board["clock_mhz"] if board else np.nan
        peers = [peer_microseconds(with_osqp, *tasks[name]), daqp_times[name]]
        leads[name] = np.array(peers) * clock / cycles
        figures = (figure(x, 3) if np.isfinite(x) else "-" for x in (clock, cycles / clock, *peers, *leads[name]))
        row([name, design.method, cycles, draws["Slowest"], draws["Limit"], *figures])
        parts = design.cycle_split(encode(design, thetas)[slowest])
        splits.append([name, solutions[slowest].iterations, "; ".join(f"{what}: {count}" for what, count in parts)])
        guessed = core.report()["core"]["estimated"]
        areas.append([name, *(f"{guessed[key]} / {board[key] if board else '-'}" for key in ("luts", "dsps", "brams"))])
    for label, group in (("the five", STANDARD), ("the other plants", OTHER_PLANTS)):
        if set(group) <= leads.keys():
            osqp_mean, daqp_mean = np.exp(np.mean(np.log([leads[name] for name in group]), axis=0))
            print(f"\nGeometric means of {label}: OSQP {osqp_mean:.3g}, DAQP {daqp_mean:.3g}")
    header("Slowest solve of", "Iterations", "Cycles")
    for split in splits:
        row(split)
    header("Estimated / routed", "LUTs", "DSP blocks", "Block RAMs")
    for area in areas:
        row(area)
