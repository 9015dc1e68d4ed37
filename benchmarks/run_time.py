"""Run-time matrices and smooth terms: accuracy on fresh instances, and a race that counts the factoring."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module

import daqp
import numpy as np
import osqp
import scipy.sparse as sparse
from scipy.signal import cont2discrete

import almforge
from almforge._report.text import figure
from almforge._solving import gather_instances
from almforge.analysis.reference.optima import curve_slopes, curve_stiffness, solve_reference
from almforge.golden.units import encode
from almforge.problem.form import NO_CURVE, Floats, StandardForm
from benchmarks.common import BOARD, EXAMPLES, allowed_error, built, example, header, judge, row
from benchmarks.race import LOOSEST_FIRST, REPEATS, Instance, Peer

METHODS = {"vehicle": "alm", "fair_logistic": "alm", "network_utility": None, "cruise": None, "steering": None}
FRESH = 2000
_MOST_QPS = 20
_SPEEDS, _STATES = (10.0, 30.0), np.array([0.8, 0.5, 0.05, 0.1])


def _lateral_model(speed: float) -> tuple[Floats, Floats]:
    """A car's offset from the lane, its heading error and their rates, over 50 ms: the linear bicycle model."""
    mass, inertia, front, rear, stiffness = 1575.0, 2875.0, 1.2, 1.6, 80_000.0
    sway, turn = np.array([[2, front - rear], [front - rear, front**2 + rear**2]]) * stiffness / [[mass], [inertia]]
    rates = [[0, -one[0] / speed, one[0], -one[1] / speed] for one in (sway, turn)]
    A = np.array([[0, 1, 0, 0], rates[0], [0, 0, 0, 1], rates[1]])
    B = np.array([[0], [stiffness / mass], [0], [stiffness * front / inertia]])
    return cont2discrete((A, B, np.eye(4), np.zeros((4, 1))), 0.05)[:2]


def steering() -> almforge.MPC:
    """MPC whose model follows the car's speed."""
    As, Bs = (np.array(part).round(12) for part in zip(*map(_lateral_model, np.linspace(*_SPEEDS, 201)), strict=True))
    model = {"A": As[100], "B": Bs[100]}
    for name, seen in (("A", As), ("B", Bs)):
        pad = np.ptp(seen, axis=0) / 100
        model |= {f"{name}_min": seen.min(axis=0) - pad, f"{name}_max": seen.max(axis=0) + pad}
    limits = {"u_min": -0.1, "u_max": 0.1, "x0_min": -_STATES, "x0_max": _STATES}
    return almforge.MPC(**model, **limits, Q=[1, 0.1, 1, 0.1], R=5, horizon=10, name="steering")


def fresh_instances(name: str, form: StandardForm, count: int, seed: int) -> Floats:
    """As the example's script makes them, where it draws any."""
    random = np.random.default_rng(seed)
    if name == "network_utility":
        return random.uniform(form.inputs.low, form.inputs.high, (count, len(form.inputs.low)))
    if name == "steering":
        models = (_lateral_model(speed) for speed in random.uniform(*_SPEEDS, count))
        return gather_instances(form, [{"A": A, "B": B, "x0": random.uniform(-_STATES, _STATES)} for A, B in models])
    sys.path.insert(0, str(EXAMPLES / "scripts"))
    draw = import_module(name).draw
    if name == "vehicle":
        low, high = (np.loadtxt(EXAMPLES / f"data/vehicle_A_{end}.csv", delimiter=",") for end in ("min", "max"))
        draw = partial(draw, varies=low < high)
    return np.array([[one[key] for key in form.inputs.names] for one in (draw(random) for _ in range(count))])


def with_daqp(qp: Instance, setting: float, *, reduction: int) -> tuple[Floats, float]:
    lower, upper = np.append(qp.x_min, qp.lower).clip(min=-1e30), np.append(qp.x_max, qp.upper).clip(max=1e30)
    sense = np.where(lower == upper, 5, 0).astype(np.intc)
    settings = {"primal_tol": setting, "eq_reduction": reduction}
    x, _, _, info = daqp.solve(qp.P.copy(), qp.q.copy(), qp.A.copy(), upper, lower, sense, **settings)
    return x, info["setup_time"] + info["solve_time"]


def with_osqp(qp: Instance, setting: float) -> tuple[Floats, float]:
    """The matrices come as an update, which counts their factoring but not the allocation or the ordering."""
    bounded = np.isfinite(qp.x_min) | np.isfinite(qp.x_max)
    P, A = sparse.csc_matrix(np.triu(qp.P)), sparse.csc_matrix(np.vstack([qp.A, np.eye(len(qp.q))[bounded]]))
    lower, upper = np.append(qp.lower, qp.x_min[bounded]), np.append(qp.upper, qp.x_max[bounded])
    solver = osqp.OSQP()
    solver.setup(P, qp.q, A, lower, upper, eps_abs=setting, eps_rel=setting, max_iter=20_000, verbose=False)
    solver.update(Px=P.data, Ax=A.data)
    result = solver.solve(raise_error=False)
    return result.x, result.info.update_time + result.info.solve_time


def peer_seconds(
    peer: Peer, setting: float, form: StandardForm, theta: Floats, good: Callable[[Floats], bool]
) -> float:
    """NaN for a miss. Smooth terms take a sequence of QPs, which ends at the first good answer.

    Only the time inside the peer counts: forming each QP, and knowing when to stop, are given to it for nothing.
    """
    (P, A), rows, seconds = form.matrices_at(theta), form.rows, 0.0
    hard, offset, bounds = rows.curve == NO_CURVE, rows.offset.at(theta), (form.x_min.at(theta), form.x_max.at(theta))
    limits = ((side.at(theta) - offset)[hard] for side in (rows.lower, rows.upper))
    qp, x = Instance(P, form.q.at(theta), A[hard], *limits, *bounds), np.clip(0, *bounds)
    for _ in range(_MOST_QPS if form.curves else 1):
        values = A @ x + offset
        bend = (A.T * curve_stiffness(form, values)) @ A
        model = replace(qp, P=P + bend, q=qp.q + A.T @ curve_slopes(form, values) - bend @ x)
        answers, times = zip(*(peer(model, setting) for _ in range(REPEATS)), strict=True)
        x, seconds = np.asarray(answers[0]), seconds + min(times)
        if good(form.outputs.matrix @ x + form.outputs.offset.at(theta)):
            return seconds
    return np.nan


def peer_microseconds(peer: Peer, form: StandardForm, thetas: Floats, optima: Floats, allowed: Floats) -> float:
    """The slowest instance, at the loosest setting that meets the tolerance on all. NaN if none does."""
    for setting in LOOSEST_FIRST:
        slowest = 0.0
        for theta, optimum in zip(thetas, optima, strict=True):
            seconds = peer_seconds(peer, setting, form, theta, lambda x, to=optimum: (np.abs(x - to) <= allowed).all())
            if np.isnan(slowest := np.maximum(slowest, seconds)):
                break
        else:
            return 1e6 * slowest
    return np.nan


def _accuracy(name: str, core: almforge.Core, listed: Floats) -> list[object]:
    """The tolerance takes its scale from the listed instances, which is stricter than the design's own."""
    form = core.problem._form
    allowed = allowed_error(core.problem, solve_reference(form, listed).outputs)
    optima = solve_reference(form, fresh_instances(name, form, FRESH, seed=2026))
    inside = ((optima.theta >= form.inputs.low) & (optima.theta <= form.inputs.high)).all(axis=1)
    optima = optima[optima.feasible & inside]
    solutions = core.solve_many(optima.theta)
    share, wrong, worst = judge(solutions, optima.outputs, allowed)
    cycles = [one.cycles for one in solutions if one.solved]
    return [len(optima), f"{share:.2%}", wrong, f"{worst:.2f}", int(np.median(cycles)), max(cycles)]


def main(names: Sequence[str] = ()) -> None:
    """With ALMFORGE_NO_ROUTING set, a core that has not been routed gets no time."""
    accuracy, race, splits, areas = [], [], [], []
    for name in names or METHODS:
        problem, listed = (steering(), None) if name == "steering" else example(name)
        form, began = problem._form, time.process_time()
        listed = fresh_instances(name, form, 50, seed=0) if listed is None else listed
        core = almforge.design(problem, board=BOARD, method=METHODS[name], cache=False)
        seconds, design = time.process_time() - began, core._design
        accuracy.append([name, f"{seconds:.0f}", *_accuracy(name, core, listed), design.worst_case_cycles])

        optima, solutions = solve_reference(form, listed).outputs, core.solve_many(listed)
        allowed = allowed_error(problem, optima)
        if judge(solutions, optima, allowed)[:2] != (1, 0):
            race.append([name, "an instance is unsolved or misses the tolerance, so there is no time"])
            continue
        report = built(core, f"run_time_{name}")
        slowest = int(np.argmax([one.cycles for one in solutions]))
        cycles, clock = solutions[slowest].cycles, report["board"]["clock_mhz"] if report else np.nan
        timed = partial(peer_microseconds, form=form, thetas=listed, optima=optima, allowed=allowed)
        peers = [timed(with_osqp), np.fmin(*(timed(partial(with_daqp, reduction=way)) for way in (-1, 1)))]
        figures = clock, cycles / clock, *peers, np.fmin(*peers) * clock / cycles
        race.append([name, len(listed), cycles, *(figure(x, 3) if np.isfinite(x) else "-" for x in figures)])
        parts = design.cycle_split(encode(design, listed)[slowest])
        splits.append([name, "; ".join(f"{what}: {count}" for what, count in parts)])
        if report:
            shape = [design.named_formats["operand"].bits, report["method"].get("lanes", "-")]
            used = (report["board"][key] for key in ("luts", "dsps", "brams"))
            areas.append([name, *shape, *used, *(report["cosim"][key] for key in ("solves", "mismatches"))])
    fresh = ("Fresh and feasible", "Solved", "Wrong", "Worst error", "Cycles: median", "Slowest", "Limit")
    for columns, lines in (
        (("Problem", "Design, CPU s", *fresh), accuracy),
        (("Problem", "Listed", "Cycles", "MHz", "Ours, µs", "OSQP, µs", "DAQP, µs", "Fastest peer ÷ ours"), race),
        (("Slowest solve of", "Cycles"), splits),
        (("Routed", "Bits", "Lanes", "LUTs", "DSP blocks", "Block RAMs", "Co-simulated", "Mismatches"), areas),
    ):
        header(*columns)
        for line in lines:
            row(line)
