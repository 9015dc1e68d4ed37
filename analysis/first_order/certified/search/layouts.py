"""The certified methods as plans: each with the spans that its proof needs, and the reading of its words."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import floor, log2, sqrt

import numpy as np

from almforge.analysis.first_order.admm import Admm, AdmmSettings, ColdStart
from almforge.analysis.first_order.alm import Alm, AlmSettings
from almforge.analysis.first_order.blocks import OUTPUTS, ROWS, VARIABLES, Scale, SmoothRange
from almforge.analysis.first_order.certified.proof.contraction import FixedPoint
from almforge.analysis.first_order.certified.proof.enclosure import Enclosure, line
from almforge.analysis.first_order.certified.proof.gradient import LEAD
from almforge.analysis.first_order.certified.proof.outer import KEPT, MULTIPLIER_STEP, stages
from almforge.analysis.first_order.certified.proof.premises import Premises, boxed
from almforge.analysis.first_order.certified.proof.reading import Reading
from almforge.analysis.first_order.certified.search.averaging import PAD, Followers, padded
from almforge.analysis.first_order.certified.search.penalties import fastest_penalties
from almforge.analysis.first_order.plan import Plan
from almforge.analysis.first_order.warm_start import WarmStart
from almforge.analysis.intervals import Interval, require, spectrum
from almforge.analysis.options import Method
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.scaling import Scaled, resized
from almforge.analysis.words import Span
from almforge.golden.first_order.program import Kind
from almforge.problem.form import Floats, StandardForm

# The share of the allowed gap that the outer iterations left undone may take: 1 − α in the papers.
OUTER_SHARE = 0.6


@dataclass(frozen=True, eq=False)
class Layout:
    plan: Plan
    spans: dict[str, Span]
    table_errors: dict[str, float]
    premises: Premises | FixedPoint
    # From the quantiser's scales and the operands' bits.
    read: Callable[[dict[str, Scale], int], Reading]
    # K_out of the plain ALM, which its average's coefficients hold.
    rounds: int | None = None
    outer_share: float = OUTER_SHARE
    # The same method with its cold start at the unconstrained optimum.
    with_nearer_start: Callable[[], "Layout"] | None = None


def _output_span(problem: Enclosure, x: Interval, allowed: Floats) -> Span:
    outputs = problem.form.outputs
    reach = (outputs.matrix @ x + line(outputs.offset).over(problem.theta)).widened(allowed)
    lower, upper = (
        outputs.lower.span(problem.theta.low, problem.theta.high)[0],
        outputs.upper.span(problem.theta.low, problem.theta.high)[1],
    )
    low, high = padded(reach.within(lower, upper))
    return low - allowed, high + allowed


def _in_user_units(scale: Scale, unit: Floats) -> Scale:
    return Scale(scale.center * unit, scale.step * unit)


def _warm_start(form: StandardForm, warm: bool) -> WarmStart | None:
    return WarmStart(form.successors is not None) if warm else None


class AdmmLayouts:
    def __init__(self, problem: Enclosure, scaled: Scaled, optima: Optima, allowed: Floats, *, warm: bool) -> None:
        self._problem, self._allowed, self._warm = problem, allowed, _warm_start(problem.form, warm)
        require(
            not problem.form.entries and not problem.form.curves, "its matrices change or its cost is not quadratic"
        )
        require(problem.convexity(None), "the cost is not strongly convex")
        self._method = method = Admm(scaled, optima)
        self._unit = np.concatenate([1 / scaled.rows, scaled.variables])[method.members]
        C = method.rows.A * np.sqrt(method.natural)[:, None]
        self._penalties = fastest_penalties(C @ np.linalg.pinv(scaled.form.P, hermitian=True) @ C.T)
        self._user_penalties = self._penalties * method.natural / self._unit**2 / scaled.cost
        self._point = FixedPoint(problem, self._user_penalties)

    @property
    def carry_shifts(self) -> list[int]:
        """The rate is a contraction only if 2 − α is small beside what the reflection gains."""
        least = max(2, 2 - floor(log2(1 - self._point.reflection)))
        return [least, least + 2]

    def layout(self, carry_shift: int, start: ColdStart = ColdStart.ORIGIN) -> Layout:
        point, unit = self._point, self._unit
        plan = self._method.plan(AdmmSettings(self._penalties, carry_shift, start, warm=self._warm))
        # The word holds the fixed point's operand, its slack, and either side of its multiplier.
        held = point.operands.hull(point.slacks)
        held = Interval(held.middle, np.maximum(held.radius, point.multipliers.max(axis=0)))
        typical = float((held.radius * point.root.middle).max()) / point.root.middle
        low, high = padded(held.widened(typical / 64))
        spans = {ROWS: (low / unit, high / unit), OUTPUTS: _output_span(self._problem, point.x, self._allowed)}

        def read(scales: dict[str, Scale], bits: int) -> Reading:
            rows = _in_user_units(scales[ROWS], unit)
            return Reading("admm", {ROWS: rows}, {}, self._user_penalties)

        nearer = partial(self.layout, carry_shift, ColdStart.UNCONSTRAINED)
        return Layout(plan, spans, {}, point, read, with_nearer_start=nearer)


class _CoveredAlm(Alm):
    """Its tables and its steps serve every point of `region`, and not only those near the sampled optima."""

    def __init__(self, scaled: Scaled, optima: Optima, region: Interval) -> None:
        super().__init__(scaled, optima)
        self._problem = Enclosure(scaled.form)
        self._curvature, values = self._problem.stiffness(region)[1], self._problem.values(region)
        for name, (members, span) in self.smooth.items():
            low, high = float(values.low[members].min()), float(values.high[members].max())
            pad = PAD * (high - low) + 1e-9
            self.smooth[name] = (
                members,
                SmoothRange(span.curve, max(low - pad, (low + span.curve.domain_min) / 2), high + pad),
            )
        self._least = self._problem.least_hessian(region)

    def steps(self, rho: Floats) -> Floats:
        """A little shorter, for the proof's own rounding."""
        return 0.99 * super().steps(rho)

    def convexity(self, rho: Floats) -> float:
        return max(spectrum(self._least.scaled(np.sqrt(self.steps(rho))))[0], 0.0)


class AlmLayouts:
    """`gap` is what the goal allows, and `allowed` the error of each output, both in the user's units."""

    def __init__(
        self,
        problem: Enclosure,
        premises: Premises,
        scaled: Scaled,
        optima: Optima,
        gap: float,
        allowed: Floats,
        *,
        warm: bool,
    ) -> None:
        self._premises, self._optima, self._gap, self._allowed, self._warm = premises, optima, gap, allowed, warm
        form = boxed(problem.form, premises.optimum, padded(Interval.between(*premises.optimum), 1 / 8))
        # The papers' D: it holds 2λ*, and λ* ± 1. As a soft row's weight it is an exact penalty.
        bound = premises.multipliers
        self._weights = np.where(
            problem.hard, np.maximum(2 * bound, min(2, 1 + bound.max(initial=0))), form.rows.weight
        )
        self._problem = Enclosure(form)
        self._scaled = resized(replace(scaled, user=replace(form, rows=replace(form.rows, weight=self._weights))), 1, 1)
        theta = problem.theta
        self._x = line(form.x_min).over(theta).hull(line(form.x_max).over(theta))
        self._boxes: dict[bool, _CoveredAlm] = {}

    def _box(self, momentum: bool) -> _CoveredAlm:
        if momentum not in self._boxes:
            self._boxes[momentum] = _CoveredAlm(self._scaled, self._optima, self._region(momentum, 1 / 1024))
        return self._boxes[momentum]

    def _region(self, momentum: bool, share: float) -> Interval:
        """In the scaled problem, with room for the extrapolated point."""
        return self._x.widened(2 * self._x.radius * (momentum + share)) / self._scaled.variables

    def radius(self, penalty: float) -> float:
        """Of D in the norm of 1 ÷ ρ, as the proof will find it, in the user's units."""
        box, hard = self._box(False), self._problem.hard[self._problem.limited]
        squares = box.rows.weight**2 / (box.natural * penalty) / self._scaled.cost
        return sqrt(squares[~hard].sum() + squares[hard].max(initial=0))

    def layout(self, method: Method, penalty: float, *, momentum: bool, outer_share: float = OUTER_SHARE) -> Layout:
        box, scaled = self._box(momentum), self._scaled
        rho, radius = box.natural * penalty, self.radius(penalty)
        # Over K_out, or times θ², these are the gap and the violation that the outer loop leaves.
        violations = (box.rows.weight / rho / scaled.rows[box.members])[self._problem.hard[self._problem.limited]]
        undone = max(
            radius**2 / 2, float(np.linalg.norm(violations)) * (1 + (method == "accelerated")) * self._premises.assumed
        )
        rounds = int(undone / (outer_share * self._gap)) + 1 if method == "alm" else None
        damping = min(0.5, sqrt((outer_share - 0.1) * self._gap / undone)) if method == "accelerated" else 0.0
        plan = box.plan(AlmSettings(penalty, warm=_warm_start(scaled.form, self._warm)))
        # A word far finer than the others would need large coefficients, and a phase has one shift for all of them.
        region, unit = self._region(momentum, PAD), np.sqrt(box.steps(rho))
        region = Interval(region.middle, np.maximum(region.radius, (region.radius / unit).max() * unit / 4 + 1e-9))
        builder = Followers(plan.float_design, {VARIABLES: (region.low, region.high)})
        if momentum:
            builder.add_momentum(box.convexity(rho))
        if len(rho):
            limits = np.nan_to_num([box.rows.lower.base, box.rows.upper.base], posinf=0, neginf=0)
            values = np.abs(np.vstack([limits, (box.rows.A * region.radius).T])).max(axis=0)
            builder.add_outer_loop(np.maximum(box.rows.weight / rho, values / 4), rounds, damping)
        float_design = builder.finish(
            stages(list(box.smooth), rows=bool(len(rho)), momentum=momentum, accelerated=bool(damping))
        )
        block = float_design.block(VARIABLES)
        settings: dict[str, str | int | float] = {
            "coordinates": "box",
            "momentum": block.momentum / 2**block.momentum_shift,
        }
        if len(rho):
            settings |= {"penalty": penalty} | ({"outer_damping": damping} if damping else {})
        plan = replace(plan, float_design=float_design, method=settings)

        step_sizes = box.steps(rho) * scaled.variables**2 * scaled.cost

        def read(scales: dict[str, Scale], bits: int) -> Reading:
            return Reading(method, *self._units(scales, bits, plan, rho), step_sizes, damping)

        room = np.abs(scaled.form.outputs.matrix) @ region.radius / 4
        spans = builder.spans | {OUTPUTS: _output_span(self._problem, self._x, np.maximum(self._allowed, room))}
        return Layout(plan, spans, self._table_errors(box, damping or 1.0), self._premises, read, rounds, outer_share)

    def _table_errors(self, box: Alm, damping: float) -> dict[str, float]:
        """Small enough for the exit test to pass at a level that the gap allows."""
        problem, errors = self._problem, {}
        for name, (members, _) in box.smooth.items():
            effect = problem.form.rows.weight[members] @ problem.A.size[members] @ (2 * self._x.radius)
            errors[name] = self._gap * damping / (400 * float(effect) * len(box.smooth))
        return errors

    def _units(
        self, scales: dict[str, Scale], bits: int, plan: Plan, rho: Floats
    ) -> tuple[dict[str, Scale], dict[str, Scale]]:
        """Of the operands and of the values, in the user's terms."""
        scaled, operands, values = self._scaled, {}, {}
        row_unit = 1 / scaled.rows[self._problem.limited]
        multiplier_unit = rho / row_unit / scaled.cost
        for name in (block.name for block in plan.float_design.blocks if block.kind is not Kind.OUTPUT):
            if span := plan.smooth.get(name):
                # A table's values span the whole operand format.
                width = np.full(len(scales[name].step), span.high - span.low)
                operands[name], values[name] = scales[name], Scale(span.low + width / 2, width / 2**bits)
            else:
                unit = multiplier_unit if name in (ROWS, LEAD, KEPT, MULTIPLIER_STEP) else scaled.variables
                operands[name] = _in_user_units(scales[name], unit)
        if len(rho):
            values[ROWS] = _in_user_units(scales[ROWS], row_unit)
        return operands, values
