"""Rebuilds the papers' experiments with certified cores, and the two plots of docs/guarantees.md.

python -m benchmarks.papers [tables] [ball] [masses] [search] [routed]

The papers' data were random and are not published, so the examples' instances are drawn alike.
"""

import sys
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from certified_search import METHODS, achieved, broken, shortest_fit, trial, without_early_exit
from matplotlib import rc_context
from matplotlib.figure import Figure

import almforge
from almforge.analysis.design import choose_design
from almforge.analysis.first_order.blocks import VARIABLES
from almforge.analysis.first_order.certified.proof.outer import AVERAGE
from almforge.analysis.first_order.certified.proof.prove import prove
from almforge.analysis.first_order.certified.search.fitting import Fit, fit
from almforge.analysis.first_order.certified.search.slater import slater_points
from almforge.analysis.first_order.certified.search.study import Study
from almforge.analysis.intervals import Unproved
from almforge.analysis.options import Method, Options
from almforge.analysis.reference.optima import Optima, in_user_units, solve_scaled, well_scaled
from almforge.golden.first_order.machine import Machine
from almforge.golden.first_order.model import solve
from almforge.golden.first_order.schedule import multipliers, timing
from almforge.golden.interface import Results, Status
from almforge.golden.units import decode, encode
from almforge.problem.form import Floats, StandardForm
from almforge.problem.instances import read_instances
from almforge.problem.load import load
from almforge.problem.mpc import mpc_form
from benchmarks.common import BOARD, EXAMPLES, ROOT, built, header, row

ACCURACIES = (1.0, 0.1, 0.01)
# Fraction and word bits at each accuracy, from Zhang and Zavlanos.
PUBLISHED = {
    "vehicle": ("14-21", "18-25", "21-28"),
    "network_utility": ("11-15", "14-18", "17-21"),
    "fair_logistic": ("15-19", "19-23", "22-26"),
}
# ρ, and the share of the gap that goes to the outer count: the shortest words are searched for over these.
SETTINGS = ((4.0, 0.6), (16.0, 0.6), (32.0, 0.4), (64.0, 0.6), (256.0, 0.6))
HORIZONS, STATES, BALL_ACCURACY, BALL_PENALTY, BALL_BITS = (5, 10, 15, 20), 50, 1e-3, 1.0, 50
TRIALS = 400


def main(parts: Sequence[str] = ()) -> None:
    sections = {part.__name__: part for part in (tables, ball, masses, search, routed)}
    if unknown := set(parts) - sections.keys():
        sys.exit(f"{', '.join(sorted(unknown))}: the parts are {', '.join(sections)}")
    if failed := [name for name in parts or sections if not sections[name]()]:
        sys.exit(f"Fell short: {', '.join(failed)}")


def show(*cells: object) -> None:
    row(f"{cell:.2g}" if isinstance(cell, float) else cell for cell in cells)


def studied(form: StandardForm, thetas: Floats, most: int = STATES) -> tuple[Study, Optima]:
    """Under the papers' assumption: 1.2 times the largest multiplier of these very instances."""
    scaled = well_scaled(form)
    optima = solve_scaled(scaled.form, thetas)
    optima = optima[optima.feasible][:most]
    return Study(scaled, optima, "sampled"), in_user_units(scaled, optima)


class Reached(Exception):
    """Every instance's average has met the accuracy."""


@dataclass
class Averages:
    """Watches a solve, and notes how good each instance's average is after some of the rounds."""

    form: StandardForm
    optima: Optima
    found: Fit
    stop_at: float | None = None

    def __post_init__(self) -> None:
        self.limit = self.found.design.outer_limit or 1
        self.rounds = np.unique(np.geomspace(1, self.limit, 12 * self.limit.bit_length()).round().astype(int))
        self.gaps, self.violations = np.full((2, len(self.optima), len(self.rounds)), np.nan)
        self._next = np.zeros(len(self.optima), dtype=int)

    def __call__(self, iteration: int, machine: Machine) -> None:
        due = machine.outer_count == self.rounds[self._next[machine.instances]]
        if not due.any():
            return
        which, scale = machine.instances[due], self.found.reading.operands[AVERAGE]
        words = machine.operands[AVERAGE][due]
        # The plain core stores the sum so far over its whole count of rounds.
        x = scale.numbers(words if self.found.reading.damping else words * self.limit / machine.outer_count[due, None])
        place = which, self._next[which]
        self.gaps[place], self.violations[place] = achieved(self.form, self.optima[which], x)
        self._next[which] = np.minimum(self._next[which] + 1, len(self.rounds) - 1)
        if self.stop_at and self._within(self.stop_at).any(axis=1).all():
            raise Reached

    def _within(self, accuracy: float) -> Floats:
        return np.maximum(np.abs(self.gaps), self.violations) <= accuracy

    def first_within(self, accuracy: float) -> Floats:
        within = self._within(accuracy)
        return np.where(within.any(axis=1), self.rounds[within.argmax(axis=1)], np.inf)

    def run(self) -> Results:
        design = without_early_exit(self.found.design)
        return solve(design, encode(design, self.optima.theta), observe=self, check=False)


def shortest_words(study: Study, accuracy: float, *, exact_data: bool) -> Fit:
    target, fits = study.target(Options(accuracy=accuracy)), []
    for penalty, share in SETTINGS:
        with suppress(Unproved):
            layout = study.alm_layouts(target).layout("alm", penalty, momentum=False, outer_share=share)
            fits.append(shortest_fit(study, layout, target, 40, exact_data=exact_data))
    return min(fits, key=lambda one: one.design.formats.operand.bits)


def fraction_and_word(found: Fit) -> str:
    """Each variable has its own step. The fraction is that of the coarsest."""
    fraction = int(np.ceil(-np.log2(found.reading.operands[VARIABLES].step.max())))
    return f"{fraction}-{found.design.formats.operand.bits}"


def tables() -> bool:
    """The cores run to their outer limit, and are judged on the average that they return."""
    columns = ("Published bits", "Ours, data exact", "Ours, data rounded", "K_out", "Objective bound", "Achieved")
    header("Problem", "ε", *columns, "Violation bound", "Achieved", "Slowest, iterations")
    figure, fine = Figure(figsize=(10, 5), layout="constrained"), True
    for axes, (name, published) in zip(figure.subplots(2, 3, sharex="col").T, PUBLISHED.items(), strict=True):
        form = load([EXAMPLES / f"{name}.toml"])
        study, optima = studied(form, read_instances(EXAMPLES / f"{name}.csv", form))
        for accuracy, bits in zip(ACCURACIES, published, strict=True):
            exact, found = (shortest_words(study, accuracy, exact_data=exact) for exact in (True, False))
            bounds = prove(form, found.design, found.reading, slater_points(form), stated=study.stated).bounds
            averages = Averages(form, optima, found)
            results = averages.run()
            returned = decode(found.design, results.words) - form.outputs.offset.at(optima.theta)
            # Presolve took the fixed variables out, and the outputs put them back.
            gap, violation = np.abs(achieved(form, optima, returned @ form.outputs.matrix)).max(axis=1).tolist()
            figures = (bounds.objective, gap, bounds.violation, violation, f"{results.iterations.max():,}")
            show(name, f"{accuracy:g}", bits, *map(fraction_and_word, (exact, found)), averages.limit, *figures)
            fine &= bool((results.status == Status.SOLVED).all()) and gap <= bounds.objective <= accuracy
            fine &= violation <= bounds.violation <= accuracy
            fine &= exact.design.formats.operand.bits <= int(bits.split("-")[1])
            for ax, errors, bound in zip(
                axes, (averages.gaps, averages.violations), (bounds.objective, bounds.violation), strict=True
            ):
                (curve,) = ax.loglog(averages.rounds, np.abs(errors).max(axis=0), ".-", ms=3, label=f"ε = {accuracy:g}")
                ax.plot(averages.limit, bound, "v", color=curve.get_color())
        axes[0].set_title(name)
        axes[1].set_xlabel("rounds")
    figure.axes[0].set_ylabel("worst |f − f*|")
    figure.axes[3].set_ylabel("worst violation")
    figure.axes[0].legend(title="▼ proved bound")
    save(figure, "papers_convergence.svg")
    return fine


def ball() -> bool:
    """The weights of Nedelcu et al. The dynamics are condensed, so the rows are the states' bounds."""
    keys = tomllib.loads((EXAMPLES / "ball_on_plate.toml").read_text("utf-8"))["mpc"]
    methods: tuple[Method, ...] = ("alm", "accelerated")
    header(
        "Horizon", "Bound on ‖λ*‖", *(f"{method}: {what}" for method in methods for what in ("proved", "mean", "worst"))
    )
    counts = []
    for horizon in HORIZONS:
        form = mpc_form(keys | {"horizon": horizon, "Q": [[4, 2], [2, 1]], "R": 1})
        study, optima = studied(
            form, np.random.default_rng(0).uniform(form.inputs.low, form.inputs.high, (4 * STATES, 2))
        )
        target, found_counts = study.target(Options(accuracy=BALL_ACCURACY)), []
        for method in methods:
            layout = study.alm_layouts(target).layout(method, BALL_PENALTY, momentum=True)
            found = fit(study.problem, layout, target, BALL_BITS, BALL_BITS)
            averages = Averages(form, optima, found, BALL_ACCURACY)
            with suppress(Reached):
                averages.run()
            actual = averages.first_within(BALL_ACCURACY)
            found_counts.append((averages.limit, actual.mean(), actual.max()))
        show(horizon, f"{study.stated:.3g}", *(f"{count:,.0f}" for three in found_counts for count in three))
        counts.append(found_counts)

    figure, rounds = Figure(figsize=(6, 4), layout="constrained"), np.array(counts)
    ax = figure.subplots()
    for k, method in enumerate(methods):
        for column, (what, style) in enumerate((("proved", "v-"), ("actual, mean", ".:"), ("actual, worst", "o--"))):
            ax.semilogy(HORIZONS, rounds[:, k, column], style, color=f"C{k}", label=f"{method}: {what}")
    ax.set(xlabel="horizon", ylabel=f"rounds to ε = {BALL_ACCURACY:g}", xticks=HORIZONS)
    figure.legend(loc="outside upper center", ncols=2, fontsize="small")
    save(figure, "ball_on_plate_rounds.svg")
    return bool((rounds[..., 2] <= rounds[..., 0]).all())


def masses() -> bool:
    header("Problem", "Mode", "Bits", "Multipliers", "Slowest instance, cycles", "Proved limit, cycles", "Against fast")
    fine = True
    for name in ("three_masses", "masses"):
        form = load([EXAMPLES / f"{name}.toml"])
        thetas, slowest = read_instances(EXAMPLES / f"{name}.csv", form), []
        for options in (Options(), Options(mode="certified")):
            design = choose_design(form, options).design
            results = solve(design, encode(design, thetas))
            slowest.append(int(results.cycles.max()))
            bits = f"{design.formats.coefficient.bits} × {design.formats.operand.bits}"
            limit = int(timing(design).cycles(design.iteration_limit))
            show(name, options.mode, bits, multipliers(design), slowest[-1], limit, slowest[-1] / slowest[0])
            fine &= bool((results.status == Status.SOLVED).all()) and slowest[-1] <= 3 * slowest[0]
    return fine


def search() -> bool:
    """The tests' search for a broken guarantee, on many more problems."""
    claims, fine = ("iterations", "distance", "objective", "violation"), True
    header("Method", "Certified", "Broken", *(f"Worst {claim} ÷ bound" for claim in claims))
    for method in METHODS:
        trials = [one for seed in range(TRIALS // len(METHODS)) if (one := trial(1000 + seed, method))]
        worst = [float(max(one.shares[claim] for one in trials)) for claim in claims]
        show(method, f"{len(trials)} of {TRIALS // len(METHODS)}", len(broken(trials)), *worst)
        fine &= not broken(trials)
    return fine


def routed() -> bool:
    """The papers' method from end to end, on a problem with constraints: nothing in its claims is sampled."""
    problem = almforge.Problem(
        P=[[2, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 1, 0.2], [0, 0, 0.2, 1.5]],
        q=[1, -1, 0.5, 0],
        A=[[1, 1, 1, 1], [1, -1, 0, 2]],
        b=[0.5, 0],
        x_min=-1,
        x_max=1,
        parameters={"t": {"min": -0.5, "max": 0.5, "b": [[1], [0.5]]}},
    )
    core = almforge.design(problem, mode="certified", accuracy=0.01, multipliers=16, board=BOARD)
    facts, board = core.report()["core"], built(core, "papers_routed").get("board", {})
    solutions = core.solve_many(np.linspace(-0.5, 0.5, 21)[:, None])
    header("Bits", "Iterations: median", "Proved limit", "MHz", "LUTs", "DSP blocks", "Block RAMs")
    iterations = f"{np.median([one.iterations for one in solutions]):,.0f}", f"{core._design.iteration_limit:,}"
    clock = f"{board['clock_mhz']:.1f}" if board else "-"
    show(
        facts["formats"]["operand"]["bits"],
        *iterations,
        clock,
        *(board.get(key, "-") for key in ("luts", "dsps", "brams")),
    )
    return all(one.solved for one in solutions) and all(
        one["basis"] != "sampled" for one in core.report()["guarantees"]
    )


def save(figure: Figure, name: str) -> None:
    with rc_context({"svg.hashsalt": "almforge", "svg.fonttype": "none"}):
        figure.savefig(ROOT / "docs" / name, metadata={"Date": None})


if __name__ == "__main__":
    main(sys.argv[1:])
