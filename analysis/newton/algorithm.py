"""The projected ALM of Zhang and Zavlanos, with semismooth Newton steps as its inner loop, written as five routines.

Every constraint and bound is a row, ρ is 1 and `lam` is λ. The inner loop minimises

    L(x) = f(x) + ½ Σ distance(aᵀx + λ, [l, u])²,  whose gradient is  g = ∇f + Σ λ̂a,  λ̂ = v − clip(v),  v = aᵀx + λ

    set-up → evaluation ─┬→ output, if the exit test passes
               ↑         ├→ line search ─┐   if the slope along the step is not yet flat
               │         ├→ update ─┐    │   λ ← λ̂, if a whole step has converged
               │         └→ Newton step ─┤   d = −(∇²f + Σ aaᵀ over the active rows)⁻¹ g
               └─────────────────────────┘

Only the evaluation is trusted: it works out the conditions of optimality afresh from x and λ.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from almforge.analysis.newton import cholesky
from almforge.analysis.newton.settings import SETTINGS, Tuning
from almforge.analysis.newton.statement import Entries, Row, Statement, dot
from almforge.analysis.newton.study import Study
from almforge.analysis.newton.thresholds import Thresholds
from almforge.analysis.newton.tracing import Expression, Trace, Value, stored, total
from almforge.golden.newton.program import CONVERGED, EVALUATE, GIVEN_UP, Operation
from almforge.problem.form import NO_SUCCESSOR

NEWTON, SEARCH, UPDATE = range(EVALUATE + 1, EVALUATE + 4)
# In last bits: the slope that a line search first takes for flat. It doubles with each trial, so the search ends.
_FLAT = 4
# A larger threshold would need a factor of only a few last bits.
_COARSEST = 1 / 16
# Flags are counted in this unit, so that no number of them saturates.
_UNIT = 2.0**-12
_Matrix = dict[tuple[int, int], Value]


class Algorithm:
    """Traces every routine but the output."""

    def __init__(self, trace: Trace, study: Study, tuning: Tuning, *, warm: bool) -> None:
        self._trace, self._study, self._tuning = trace, study, tuning
        trace.begin("set-up")
        self.problem = problem = Statement(trace, study, tuning)
        self._thresholds = Thresholds(study, problem, trace.last_bit, tuning)

        def vector(size: int) -> list[Expression]:
            return [trace.variable() for _ in range(size)]

        n, rows = len(problem.q), problem.rows
        self.x, self._d, self._g, self._last_g = (vector(n) for _ in range(4))
        self.lam, self._estimates = vector(len(rows)), vector(len(rows))
        # 1 for a row whose estimate moves with its value, and else 0.
        self._active: list[Value] = [1.0 if row.is_equality else trace.variable() for row in rows]
        # By row: a small unit if the last Newton step took it for active, and else 0; and the sum of those.
        self._held = {k: trace.variable() for k, row in enumerate(rows) if not row.is_equality}
        self._all_held = trace.variable()
        # The line search: x stands at `t` steps d from the last point, moves by `dt` next, and stays in the bracket.
        self._t, self._dt, self._low, self._high, self._flat = vector(5)
        # How many more steps are taken whole; and 1 for the first trial of a step.
        self._whole, self._first = vector(2)
        # The estimates at the last update, and the next update's momentum: while it is negative, there is none.
        self._last_estimates, self._momentum = vector(len(rows)), trace.variable()
        # Those whose being 0 is the exit test.
        self.residuals: list[Expression] = []

        self._set_up(warm)
        self._evaluate()
        self._newton_step()
        self._line_search()
        self._update()

    def _set_up(self, warm: bool) -> None:
        trace, problem, study = self._trace, self.problem, self._study
        # What no iteration changes of the Hessian.
        diagonal = {(j, j): self._tuning.damping * problem.gain**2 / self._tuning.penalty for j in range(len(self.x))}
        equalities = (_outer(1.0, row.entries) for row in problem.rows if row.is_equality)
        self._fixed = {place: stored(entry) for place, entry in _added([diagonal, problem.P, *equalities]).items()}

        cold: list[Value] = [*(study.start / problem.unit).tolist(), *[0.0] * len(self.lam)]
        if warm:
            last = self._shifted()
            cold = [stored(start + trace.warm * (before - start)) for start, before in zip(cold, last, strict=True)]
        for variable, start in zip(self.x + self.lam, cold, strict=True):
            trace.assign(variable, start)
        # The first evaluation stays where it is. Its step is long, so that no solve ends before a real one.
        for d, last_g in zip(self._d, self._last_g, strict=True):
            trace.assign(d, 1.0)
            trace.assign(last_g, 0.0)
        for variable in (*self._last_estimates, *self._held.values(), self._all_held):
            trace.assign(variable, 0.0)
        trace.assign(self._momentum, SETTINGS.first_momentum)
        self._open_search(dt=0.0, whole=1.0 + self._tuning.whole_steps)
        trace.jump(EVALUATE)

    def _shifted(self) -> list[Value]:
        """The last solve's x and λ; for MPC, those of the step after."""
        successors, scaled, rows = self._study.form.successors, self._study.tuning.goal.scaled, self.problem.rows
        if successors is None:
            return [*self.x, *self.lam]
        m, places = len(successors.rows), {row.place: k for k, row in enumerate(rows)}
        later = [j if k == NO_SUCCESSOR else int(k) for j, k in enumerate(successors.variables)]
        x = [self.x[k] * float(scaled.variables[k] / scaled.variables[j]) for j, k in enumerate(later)]
        following = [*successors.rows.tolist(), *(m + k for k in later)]
        units = [*scaled.rows.tolist(), *(1 / scaled.variables).tolist()]
        sources = [places.get(following[row.place], k) for k, row in enumerate(rows)]
        ratios = [
            units[rows[k].place] * rows[k].scale / (units[row.place] * row.scale)
            for row, k in zip(rows, sources, strict=True)
        ]
        return [*x, *(self.lam[k] * ratio for k, ratio in zip(sources, ratios, strict=True))]

    def _open_search(self, *, dt: float, whole: Value) -> None:
        starts = (self._t, 1.0), (self._dt, dt), (self._low, 0.0), (self._high, 1.0), (self._first, 1.0)
        for variable, start in (*starts, (self._flat, _FLAT * self._trace.last_bit)):
            self._trace.assign(variable, start)
        self._trace.assign(self._whole, whole, Operation.RELU)

    def _evaluate(self) -> None:
        trace, problem, x, g = self._trace, self.problem, self.x, self._g
        trace.begin("evaluation")
        for variable, d in zip(x, self._d, strict=True):
            trace.assign(variable, variable + self._dt * d)
        self._positions = [trace.compute(dot(row.entries, x) + row.offset) for row in problem.smooth]
        slopes = self._looked_up(0)
        pulls = self._transposed((row.entries for row in problem.smooth), slopes)
        self._cost_gradient = [
            stored(one + q + pull) for one, q, pull in zip(self._times_p(x), problem.q, pulls, strict=True)
        ]
        self._gradient(self.lam)

        # A slope along d itself would be the product of two small numbers.
        self._scale = trace.compute(total(d * d for d in self._d), Operation.ROOT)
        self._direction = [stored(d * self._scale) for d in self._d]
        self._slope = trace.compute(total(d * one for d, one in zip(self._direction, g, strict=True)))
        first_slope = stored(total(d * one for d, one in zip(self._direction, self._last_g, strict=True)))
        flat = self._flat - first_slope * SETTINGS.slope_share

        limits = self._thresholds
        moves = [estimate - lam for estimate, lam in zip(self._estimates, self.lam, strict=True)]
        self.residuals += self._beyond(g, limits.gradient) + self._beyond(moves, limits.rows)
        self.residuals += self._beyond(self._d, limits.step)
        doubts = [row.unsound * active for row, active in zip(problem.rows, self._active, strict=True)]
        doubts += [row.unsound * trace.compute(e, Operation.NONZERO) for row, e in self._soft_estimates()]
        # A step says nothing of what is left if it was cut short, or if a row that held it has since let go.
        released = self._all_held - total(held * self._active[k] for k, held in self._held.items())
        unsettled = stored(released + (1.0 - self._first) * _UNIT)
        trace.branch(-_count([*self.residuals, *doubts]) - unsettled, CONVERGED)
        # A whole step that has not reached the minimum along d is not lengthened.
        searching = trace.compute(-self._whole, Operation.NOT_NEGATIVE)
        steep = trace.compute(self._slope - flat, Operation.NOT_NEGATIVE)
        short = trace.compute(-self._slope - flat, Operation.NOT_NEGATIVE)
        trace.branch(searching * steep + (1.0 - self._first) * short - 0.5, SEARCH)
        # A small gradient at a kink is no minimum, and an update there would send λ round in circles.
        trace.branch(-_count(self._beyond(g, limits.inner)) - unsettled, UPDATE)
        trace.jump(NEWTON)

    def _gradient(self, multipliers: Sequence[Expression]) -> None:
        rows = self.problem.rows
        for row, lam, estimate, active in zip(rows, multipliers, self._estimates, self._active, strict=True):
            self._multiplier_estimate(row, dot(row.entries, self.x) + lam, estimate, active)
        pulls = self._transposed((row.entries for row in rows), self._estimates)
        for g, own, pull in zip(self._g, self._cost_gradient, pulls, strict=True):
            self._trace.assign(g, own + pull)

    def _multiplier_estimate(self, row: Row, value: Value, estimate: Expression, active: Value) -> None:
        """The value's excess over the limits, and for a soft row its projection onto ±weight."""
        trace = self._trace
        if not isinstance(active, Expression):
            assert row.upper is not None
            trace.assign(estimate, value - row.upper)
            return
        limits = [(side, limit) for side, limit in ((1, row.upper), (-1, row.lower)) if limit is not None]
        if row.weight is None and [side for side, _ in limits] == [1]:
            trace.assign(estimate, value - limits[0][1], Operation.RELU)
            trace.assign(active, estimate, Operation.NONZERO)
            return
        value = stored(value) if len(row.entries) > 1 or row.weight is not None else value

        def excess(beyond: float) -> Value:
            return total(
                side * trace.compute(side * (value - limit) - beyond, Operation.RELU) for side, limit in limits
            )

        inner = excess(0.0)
        if row.weight is None:
            trace.assign(estimate, inner)
            trace.assign(active, inner, Operation.NONZERO)
        else:
            outer = excess(row.weight)
            trace.assign(estimate, inner - outer)
            moving = 1.0 if row.lower is row.upper else trace.compute(inner, Operation.NONZERO)
            trace.assign(active, moving - trace.compute(outer, Operation.NONZERO))

    def _newton_step(self) -> None:
        trace, problem = self._trace, self.problem
        trace.begin("Newton step")
        rows = (
            _outer(on, row.entries) for row, on in zip(problem.rows, self._active, strict=True) if not row.is_equality
        )
        bends = (_outer(bend, row.entries) for row, bend in zip(problem.smooth, self._looked_up(1), strict=True))
        hessian = _added([self._fixed, *rows, *bends])
        cholesky.solve(trace, self._study.order, hessian, [-g for g in self._g], self._d)
        for last_g, g in zip(self._last_g, self._g, strict=True):
            trace.assign(last_g, g)
        # A line search has just run into the rows that this step adds. If one lets go, that is only rounding.
        unit = stored(self._first * _UNIT)
        for k, held in self._held.items():
            trace.assign(held, self._active[k] * unit)
        trace.assign(self._all_held, total(self._held.values()))
        self._open_search(dt=1.0, whole=self._whole - 1.0)
        trace.jump(EVALUATE)

    def _line_search(self) -> None:
        """Newton's method on the slope, which for a QP is piecewise linear; or bisection, to stay in the bracket."""
        trace, problem, t, direction = self._trace, self.problem, self._t, self._direction
        trace.begin("line search")
        weights = [*self._active, *self._looked_up(1)]
        rows = [row.entries for row in problem.rows] + [row.entries for row in problem.smooth]
        changes = [stored(dot(entries, direction)) for entries in rows]
        own = total(one * d for one, d in zip(self._times_p(direction), direction, strict=True))
        bends = total(weight * change * change for weight, change in zip(weights, changes, strict=True))
        root = trace.compute(own + bends, Operation.ROOT)
        # So steep a slope may have saturated, and Newton's method would then lead back only a little at a time.
        far = trace.compute(self._slope - problem.reach / 2, Operation.NOT_NEGATIVE)
        retreat = far * ((self._low - t) * SETTINGS.retreat)
        newton = retreat - (self._slope - far * self._slope) * root * root * self._scale

        beyond = trace.compute(self._slope, Operation.NOT_NEGATIVE)
        trace.assign(self._low, t + beyond * (self._low - t))
        trace.assign(self._high, self._high + beyond * (t - self._high))
        exits = self._low - t - newton, t + newton - self._high - trace.last_bit
        to_middle = stored((self._low + self._high) * 0.5 - t - newton)
        trace.assign(self._dt, newton + total(trace.compute(one, Operation.NOT_NEGATIVE) * to_middle for one in exits))
        trace.assign(t, t + self._dt)
        trace.assign(self._flat, self._flat * 2.0)
        trace.assign(self._first, 0.0)
        trace.jump(EVALUATE)

    def _update(self) -> None:
        """A multiplier that would leave its box ends the solve, since no projected one could make it feasible."""
        trace, box = self._trace, self._tuning.multiplier_box
        trace.begin("multiplier update")
        # Most solves end before there is momentum. Those left have nearly dependent rows, along which λ only crawls.
        beta, most = trace.compute(self._momentum, Operation.RELU), SETTINGS.most_momentum
        for lam, estimate, last in zip(self.lam, self._estimates, self._last_estimates, strict=True):
            trace.assign(lam, estimate + beta * estimate - beta * last)
            trace.assign(last, estimate)
        trace.assign(self._momentum, self._momentum + (most - self._momentum) * SETTINGS.momentum_growth)
        self._gradient(self.lam)
        hard = [lam for lam, row in zip(self.lam, self.problem.rows, strict=True) if row.weight is None]
        trace.branch(_count(self._beyond(hard, [box] * len(hard))) - trace.last_bit, GIVEN_UP)
        trace.jump(NEWTON)

    def _soft_estimates(self) -> list[tuple[Row, Expression]]:
        pairs = zip(self.problem.rows, self._estimates, strict=True)
        return [(row, estimate) for row, estimate in pairs if row.weight is not None and row.unsound]

    def _looked_up(self, which: int) -> list[Value]:
        """The smooth terms' slopes, or with 1 their curvatures."""
        return [
            stored(self._trace.compute(position, Operation.ROOT + row.tables[which]) * row.weights[which])
            for row, position in zip(self.problem.smooth, self._positions, strict=True)
        ]

    def _times_p(self, vector: Sequence[Value]) -> list[Value]:
        products: list[list[Value]] = [[] for _ in vector]
        for (i, j), entry in self.problem.P.items():
            for row, column in {(i, j), (j, i)}:
                products[row].append(entry * vector[column])
        return [total(terms) for terms in products]

    def _transposed(self, rows: Iterable[Entries], vector: Sequence[Value]) -> list[Value]:
        products: list[list[Value]] = [[] for _ in self.x]
        for entries, factor in zip(rows, vector, strict=True):
            for j, entry in entries.items():
                products[j].append(entry * factor)
        return [total(terms) for terms in products]

    def _beyond(self, values: Sequence[Value], thresholds: Sequence[float]) -> list[Expression]:
        """1 for each value past its threshold, which is scaled to half a last bit."""
        trace, flags = self._trace, []
        for value, threshold in zip(values, thresholds, strict=True):
            if threshold > _COARSEST:
                value, threshold = stored(value * (_COARSEST / threshold)), _COARSEST
            flags.append(trace.compute(value * (trace.last_bit / 2 / threshold), Operation.NONZERO))
        return flags


def _count(flags: Sequence[Value]) -> Value:
    return total(stored(flag) * _UNIT for flag in flags)


def _outer(weight: Value, entries: Entries) -> _Matrix:
    """The upper half of weight × aaᵀ."""
    weighted = {i: weight * entry for i, entry in entries.items()}

    def product(i: int, j: int) -> Value:
        """Constants are multiplied now, where both are."""
        if isinstance(entries[i], Expression):
            return weighted[i] * entries[j]
        return weighted[j] * entries[i] if isinstance(entries[j], Expression) else weight * (entries[i] * entries[j])

    return {(i, j): product(i, j) for i in entries for j in entries if i <= j}


def _added(matrices: Iterable[Mapping[tuple[int, int], Value]]) -> _Matrix:
    terms = defaultdict(list)
    for matrix in matrices:
        for place, entry in matrix.items():
            terms[place].append(entry)
    return {place: total(parts) for place, parts in terms.items()}
