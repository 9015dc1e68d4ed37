"""The table of methods, and the choice among them. No other module knows them all."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from almforge.analysis.active_set import claims, search
from almforge.analysis.active_set.checks import ActiveSetChecks
from almforge.analysis.active_set.shapes import shapes as lane_counts
from almforge.analysis.first_order import overshoot, ranges, request
from almforge.analysis.first_order.certified.search.choose import choose_certified
from almforge.analysis.first_order.fast.search import choose_fast
from almforge.analysis.first_order.shapes import shapes as arrays
from almforge.analysis.newton import claims as newton_claims
from almforge.analysis.newton import search as newton_search
from almforge.analysis.newton.checks import NewtonChecks
from almforge.analysis.newton.shapes import shapes as newton_shapes
from almforge.analysis.options import Guarantee, InnerLoop, NoDesign, Options, Outcome, Progress
from almforge.analysis.reference.check import Proposal
from almforge.analysis.reference.optima import well_scaled
from almforge.analysis.reference.sampling import Sampler, chains
from almforge.analysis.reference.tolerance import NO_SURE_SCALE, has_sure_scale, make_goal
from almforge.analysis.reference.tuning_set import TuningSet, slow
from almforge.analysis.restating import corrected
from almforge.analysis.smt import checks
from almforge.analysis.state_range import heedless, require_tame_plant, unused_states, with_derived_range, with_loops
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.checks import Check
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.interface import Design, Status
from almforge.golden.newton.design import NewtonDesign
from almforge.golden.units import encode
from almforge.problem.errors import InputError
from almforge.problem.examples import over_whole_range
from almforge.problem.form import Floats, StandardForm

# A design that is certified in full takes only its scale from the samples.
_CERTIFIED_SAMPLES = 400
# Up to this share of unsolved instances, designs are ranked by speed: by the slowest solve, and this much by the limit.
_UNSOLVED, _LIMIT_WEIGHT = 8e-4, 0.25
# One step in so many of each closed loop takes part.
_LOOP_STRIDE = 3
_ALL_FIXED = 'bounds and equalities fix every variable, so there is no solve to certify; use mode "fast"'


class Checks(Protocol):
    # Those that do not apply to the design, each with the reason.
    left_out: dict[str, str]

    def run(self, bounds: Mapping[str, float], seconds: float, progress: Progress) -> list[Check]: ...


@dataclass(frozen=True)
class Family:
    """Methods that share a kind of design. A search that falls short raises NoDesign."""

    methods: tuple[str, ...]
    design: type
    # The key at fault and the cause, for a request that it cannot serve.
    refusal: Callable[[StandardForm, Options], tuple[str, str] | None]
    # Takes the cycles of a slow solve on the best design so far, to which it may give up.
    fast: Callable[[TuningSet, Sampler, Progress, float], Proposal]
    # None if it refuses that mode.
    certified: Callable[[StandardForm, Options, Progress], tuple[Outcome, Sampler]] | None
    require_no_overflow: Callable[[Any], None]
    bounds_guarantee: Callable[[StandardForm, Any], Guarantee]
    checks: Callable[[StandardForm, Options, Outcome], Checks]
    # A design at each size that the options allow, and whether those solve exactly as it does.
    shapes: Callable[[Any, Options], Iterator[Design]]
    shapes_solve_alike: bool
    # Of its ALM.
    inner_loop: InnerLoop | None = None
    # With no more than this share unsolved, the later families need only be faster.
    suffices: float = _UNSOLVED
    # The checks that no other family has.
    own_checks: tuple[str, ...] = ()


def _certified_by_check(form: StandardForm, options: Options, progress: Progress) -> tuple[Outcome, Sampler]:
    tuning, sampler = sample(form, options, progress)
    return search.choose_active_set(tuning, sampler, progress, inf).finish()[0], sampler


def _certified_in_full(form: StandardForm, options: Options, progress: Progress) -> tuple[Outcome, Sampler]:
    progress("solving a sample with Clarabel, for the scale")
    sampler = Sampler(well_scaled(form))
    sampler.count = min(sampler.count, _CERTIFIED_SAMPLES)
    optima = sampler.first()
    sampler.close_loops(optima)
    return choose_certified(sampler, optima, options, progress), sampler


# They are searched in this order, so the quickest search belongs first.
FAMILIES = (
    Family(
        methods=("active-set",),
        design=ActiveSetDesign,
        refusal=search.refusal,
        fast=search.choose_active_set,
        certified=_certified_by_check,
        require_no_overflow=claims.require_no_overflow,
        bounds_guarantee=claims.bounds_guarantee,
        checks=ActiveSetChecks,
        shapes=lane_counts,
        shapes_solve_alike=False,
        own_checks=ActiveSetChecks.NAMES,
    ),
    Family(
        methods=("alm",),
        design=NewtonDesign,
        refusal=newton_search.refusal,
        fast=newton_search.choose_newton,
        certified=None,
        require_no_overflow=newton_claims.require_no_overflow,
        bounds_guarantee=newton_claims.bounds_guarantee,
        checks=NewtonChecks,
        shapes=newton_shapes,
        shapes_solve_alike=False,
        inner_loop="newton",
        # The few that it leaves are slow in the outer loop, which the PGM loop shares. That is no cure for so few.
        suffices=5e-3,
    ),
    Family(
        methods=("admm", "pgm", "alm", "accelerated"),
        design=FirstOrderDesign,
        refusal=request.refusal,
        fast=choose_fast,
        certified=_certified_in_full,
        require_no_overflow=ranges.require_no_overflow,
        bounds_guarantee=overshoot.bounds_guarantee,
        checks=checks.FirstOrderChecks,
        shapes=arrays,
        shapes_solve_alike=True,
        inner_loop="pgm",
    ),
)
# The checks that take a user's own figure, and those of them whose figure is a format's bits.
BOUND_NAMES, FORMAT_NAMES = (*checks.BOUND_NAMES, *ActiveSetChecks.NAMES), checks.FORMAT_NAMES


def choose_design(form: StandardForm, options: Options, progress: Progress = lambda message: None) -> Outcome:
    """Raises InputError for a request that makes no sense, and Infeasible or NoDesign when the work falls short."""
    families = _willing(form, options)
    # Sums that are split over threads differ in their last bits, and the search could then go another way.
    with threadpool_limits(1):
        try:
            require_tame_plant(form)
            form, derivation = with_derived_range(form)
            if options.mode == "certified":
                outcome, sampler = _certified(families, over_whole_range(form), options, progress)
            else:
                tuning, sampler = sample(form, options, progress)
                outcome = _fastest(families, tuning, sampler, progress)
        except NoDesign as error:
            fixed = options.mode == "certified" and not len(form.P)
            raise NoDesign(f"{form.source}: {_ALL_FIXED if fixed else error}") from error
    # A proof cannot pass over what rounding left of a gain.
    unused = unused_states(form, 0.0) if options.mode == "certified" else unused_states(form)
    outcome = replace(outcome, design=heedless(outcome.design, unused))
    return with_loops(form, restated(form, outcome), sampler, derivation)


def sample(form: StandardForm, options: Options, progress: Progress) -> tuple[TuningSet, Sampler]:
    """What every search on samples starts from."""
    sampler = Sampler(well_scaled(form))
    progress("Solving with Clarabel" if sampler.single else f"Solving {sampler.count} instances with Clarabel")
    optima = sampler.first()
    family = sampler.family(optima)
    if options.mode == "certified" and not has_sure_scale(form, family):
        raise NoDesign(NO_SURE_SCALE)
    goal = make_goal(sampler.scaled, optima, options, family)
    sampler.close_loops(optima)
    tuning = TuningSet.of(goal, sampler.with_loop_states(optima), max(sampler.given, sampler.single), options)
    if form.inputs.named:
        tuning = tuning.never_wrong_on(sampler.across_range(sampler.count // 4))
    return tuning, sampler


def require_no_overflow(design: object) -> None:
    """Raises ValueError(key, cause) for a format that is too short, and ArithmeticError for a word beyond its own."""
    _family(design).require_no_overflow(design)


def restated(form: StandardForm, outcome: Outcome) -> Outcome:
    """With only the claims that can be upheld, where the problem is known only as presolve left it."""
    if form.written is not None:
        return outcome
    return corrected(form, outcome, _family(outcome.design).bounds_guarantee(form, outcome.design))


def left_out(form: StandardForm, options: Options, outcome: Outcome) -> dict[str, str]:
    """The checks that do not apply to a design, each with the reason."""
    family = _family(outcome.design)
    return family.checks(form, options, outcome).left_out | {
        name: f'only the method "{other.methods[0]}" has such a check'
        for other in FAMILIES
        if other is not family
        for name in other.own_checks
    }


def check_design(
    form: StandardForm,
    options: Options,
    outcome: Outcome,
    bounds: Mapping[str, float],
    *,
    seconds: float,
    progress: Progress,
) -> list[Check]:
    """Arithmetic and accuracy. `bounds` replace the design's own figures, by name. `seconds` limits each query."""
    return _family(outcome.design).checks(form, options, outcome).run(bounds, seconds, progress)


def shapes(design: Design, options: Options) -> Iterator[Design]:
    return _family(design).shapes(design, options)


def shapes_solve_alike(design: Design) -> bool:
    return _family(design).shapes_solve_alike


def _family(design: object) -> Family:
    return next(family for family in FAMILIES if isinstance(design, family.design))


def _willing(form: StandardForm, options: Options) -> list[Family]:
    if options.mode == "fast" and options.multiplier_bound is not None:
        raise InputError(form.source, "multiplier_bound", 'is a setting of mode "certified"')
    if any(curve.derivative is None for curve in form.curves):
        raise InputError(form.source, "terms", "a saved design holds no code, so design from the Python problem again")
    asked = [family for family in FAMILIES if options.method in (None, *family.methods)]
    asked = [family for family in asked if options.inner_loop in (None, family.inner_loop)]
    refusals = [family.refusal(form, options) for family in asked]
    if all(refusals) and refusals[-1]:
        raise InputError(form.source, *refusals[-1])
    return [family for family, refusal in zip(asked, refusals, strict=True) if not refusal]


def _fastest(families: list[Family], tuning: TuningSet, sampler: Sampler, progress: Progress) -> Outcome:
    """A design that solves every feasible instance beats one that does not; else the better worst case wins."""
    if len(families) == 1:
        return families[0].fast(tuning, sampler, progress, tuning.options.rival_cycles or inf).finish()[0]
    loops = np.vstack([step.theta for step in chains(tuning.optima, sampler.fork())[1::_LOOP_STRIDE]])
    ranked, obstacles, rival, asked = [], [], inf, tuning
    for family in families:
        try:
            proposal = family.fast(tuning, sampler.fork(), progress, rival)
        except NoDesign as error:
            obstacles.append(error)
            continue
        unsolved, cost = _rank(proposal, loops)
        ranked.append((unsolved, cost, proposal))
        suffices = unsolved <= family.suffices
        if suffices and sampler.form.entries:
            # A first-order exit test holds only for matrices like the draws. Real rows are often far nearer parallel.
            rival = cost
            break
        if suffices:
            # A rival must solve for every constraint too, and so may screen none.
            rival, tuning = cost, replace(tuning, options=replace(tuning.options, all_rows=True))
    finished: list[tuple[Outcome, float]] = []
    for *_, proposal in sorted(ranked, key=lambda entry: entry[:2]):
        try:
            finished.append(proposal.finish())
        except NoDesign as error:
            obstacles.append(error)
        if finished and finished[-1][1] >= 1 - _UNSOLVED:
            break
    if finished:
        return max(finished, key=lambda entry: entry[1])[0]
    if rival < inf:
        # The others gave up to a proposal that then failed its check.
        return _fastest(families[1:], asked, sampler, progress)
    raise obstacles[-1]


def _rank(proposal: Proposal, loops: Floats) -> tuple[float, float]:
    """The share that it leaves unsolved, and its cost in cycles: on draws, and on loops that ride the constraints."""
    design = proposal.design
    results = design.solve(encode(design, loops))
    unsolved = max(1 - proposal.solved_share, float(np.mean(results.status != Status.SOLVED)), _UNSOLVED)
    slowest = max(slow(proposal.cycles), slow(results.cycles))
    return unsolved, slowest * (design.worst_case_cycles / slowest) ** _LIMIT_WEIGHT


def _certified(
    families: list[Family], form: StandardForm, options: Options, progress: Progress
) -> tuple[Outcome, Sampler]:
    """A proof that every instance ends solved is the stronger, so the families are tried from the last."""
    *others, family = families
    assert family.certified
    try:
        outcome, sampler = family.certified(form, options, progress)
    except NoDesign as error:
        if not others:
            raise
        try:
            outcome, sampler = _certified(others, form, options, progress)
        except NoDesign as second:
            if str(second) in str(error):
                raise error from None
            raise NoDesign(f"{error}. With a check of each answer instead, {second}") from error
        note = (
            "This core proves each solved answer, but that a feasible instance ends solved is only sampled. "
            f"For the methods that prove that too, with far more cycles, {error}."
        )
    else:
        if not others:
            return outcome, sampler
        note = (
            f"Every instance is proved to end solved, within {outcome.design.worst_case_cycles:,} cycles. With method "
            '"active-set" each solved answer is still proved, often in far fewer cycles, but that it comes is sampled.'
        )
    return replace(outcome, notes=(note, *outcome.notes)), sampler
