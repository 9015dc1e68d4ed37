"""ADMM: the ALM whose inner problem, for the slacks in hand, is solved exactly by a stored inverse.

C holds the rows and the variables' bounds. With s = slack − λ ÷ ρ,

    x  = (P + CᵀρC)⁻¹ (Cᵀρ(s − offset) − q)
    v⁺ = α(Cx + offset) + (1 − α)s + (2 − α)λ ÷ ρ

and the element unit splits v⁺ into the next slack and multiplier. α = 2 − 2^−carry_shift is the over-relaxation.
"""

from copy import copy
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from almforge.analysis.first_order.blocks import ROWS, VARIABLES
from almforge.analysis.first_order.plan import FloatDesignBuilder, Linear, Plan
from almforge.analysis.first_order.warm_start import WarmStart, shifts
from almforge.analysis.reference.optima import Optima, is_definite
from almforge.analysis.reference.rows import limited_rows, select_rows
from almforge.analysis.reference.scaling import Scaled, all_rows
from almforge.analysis.reference.sensitivity import Effect
from almforge.golden.first_order.program import PREVIOUS_INPUT, Block, Kind, Role
from almforge.problem.form import Affine, Floats, StandardForm


class ColdStart(StrEnum):
    ORIGIN = "origin"
    UNCONSTRAINED = "unconstrained optimum"


@dataclass(frozen=True, eq=False)
class AdmmSettings:
    # ρ for each row, as a multiple of that row's natural penalty.
    penalties: Floats
    carry_shift: int = 2
    start: ColdStart = ColdStart.ORIGIN
    # One product over the rows, or one for x and one for the rows: fewer MACs where rows far outnumber variables.
    fused: bool = True
    warm: WarmStart | None = None
    # The exit thresholds' proportions, in natural lengths. Without it they follow from the gains alone.
    exit_shape: Floats | None = None
    # For a problem with no inputs: the threshold itself, in natural lengths.
    exit_level: float | None = None


class Admm:
    """Makes plans for one problem."""

    def __init__(self, scaled: Scaled, optima: Optima) -> None:
        self._scaled = scaled
        self.form = form = scaled.form
        every = all_rows(form)
        self.members, self.rows = limited_rows(every, optima)
        if not len(self.members):
            # The loop needs an element. A row with no limits changes nothing.
            self.members = np.array([len(every.A) - 1])
            self.rows = select_rows(every, self.members)
        self._row_count = len(every.A)
        self.strictly_convex = is_definite(form.P)
        C = self.rows.A
        metric = form.P if self.strictly_convex else form.P + _multiplier_per_length(form, optima) * C.T @ C
        compliance = np.einsum("ij,ji->i", C, _solve(metric, C.T))
        self.natural = 1 / np.where(compliance > 0, compliance, compliance.max() or 1.0)

    def plan(self, settings: AdmmSettings) -> Plan:
        form, rows = self.form, self.rows
        rho, alpha, size = self.natural * settings.penalties, 2 - 2.0**-settings.carry_shift, len(rows.A)
        Ct_rho = rows.A.T * rho
        inverse = _solve(form.P + Ct_rho @ rows.A, np.eye(len(form.P)))
        s, offset = Linear.operands(ROWS, size), Linear.of(rows.offset)
        x = ((s + offset.times(-1)).mapped(Ct_rho) + Linear.of(form.q).times(-1)).mapped(inverse)

        builder = FloatDesignBuilder(form)
        builder.add_rows(Kind.ADMM_ROW, rows, rho, settings.carry_shift)
        operand = x
        if not settings.fused:
            free = Affine.constant(np.full(len(form.P), np.inf), 0)
            builder.add(Block(VARIABLES, Kind.VARIABLE, len(form.P)), Affine(-free.base, free.gain), free)
            operand = Linear.operands(VARIABLES, len(form.P))
        value = (operand.mapped(rows.A) + offset).times(alpha)
        last = (builder.step(ROWS, value + s.times(1 - alpha) if settings.carry_shift else value),)
        loop = (last,) if settings.fused else ((builder.step(VARIABLES, x),), last)
        float_design = builder.finish(x, loop, (builder.phase(Role.START, ROWS, self._cold(settings.start)),))
        if settings.warm:
            float_design = replace(
                float_design, warm_start=(builder.phase(Role.START, ROWS, self._warm(settings.warm, x, rho)),)
            )

        # The residual v⁺ − v is α times the gap between a row and its slack.
        limits = np.zeros((self._row_count, size))
        limits[self.members, np.arange(size)] = 1 / alpha
        method: dict[str, str | int | float] = {
            "coordinates": "whitened",
            "penalty": float(np.median(settings.penalties)),
            "penalty_spread": float(settings.penalties.max() / settings.penalties.min()),
            "relaxation": alpha,
            "products_per_iteration": len(loop),
            "cold_start": str(settings.start),
        }
        lengths = 1 / np.sqrt(self.natural)
        effect = Effect(Ct_rho / alpha, limits, lengths, settings.exit_shape)
        plan = Plan(form, float_design, x, {ROWS: effect}, lengths / settings.penalties, method)
        if settings.exit_level is None:
            return plan
        plan = replace(plan, method=method | {"penalty": "from the optimum's multipliers and slacks"})
        del plan.method["penalty_spread"]
        return plan.with_thresholds({ROWS: settings.exit_level * lengths})

    def with_natural(self, penalties: Floats) -> "Admm":
        other = copy(self)
        other.natural = penalties
        return other

    def response(self, settings: AdmmSettings) -> Floats:
        """How the rows' values follow s."""
        Ct_rho = self.rows.A.T * self.natural * settings.penalties
        return self.rows.A @ _solve(self.form.P + Ct_rho @ self.rows.A, Ct_rho)

    def _cold(self, start: ColdStart) -> Linear:
        if start is ColdStart.ORIGIN:
            nearest = np.clip(self.rows.offset.base, self.rows.lower.base, self.rows.upper.base)
            return Linear({}, nearest)
        return self._rows_at_least(Linear.of(self.form.q))

    def _rows_at_least(self, linear_cost: Linear) -> Linear:
        """The rows' values where ½xᵀPx + linear_costᵀx is least."""
        return linear_cost.mapped(-_solve(self.form.P, self.rows.A.T).T) + Linear.of(self.rows.offset)

    def _warm(self, warm: WarmStart, x: Linear, rho: Floats) -> Linear:
        """The last solve's slacks are its rows' values, and its multipliers are what s lacks of them."""
        size = len(rho)
        now = x.mapped(self.rows.A) + Linear.of(self.rows.offset)
        slacks = Linear(
            {name if name == ROWS else PREVIOUS_INPUT: part for name, part in now.matrices.items()}, now.base
        )
        multipliers = (slacks + Linear.operands(ROWS, size).times(-1)).times(rho)
        shift, multiplier_shift = shifts(self._scaled, self.members, warm)
        shifted = multipliers.mapped(multiplier_shift)
        if warm.from_multipliers and self.strictly_convex:
            slacks = self._rows_at_least(Linear.of(self.form.q) + shifted.mapped(self.rows.A.T))
        else:
            slacks = slacks.mapped(shift)
        return slacks + shifted.times(1 / rho)


def _solve(matrix: Floats, right: Floats) -> Floats:
    """For a semidefinite matrix. Directions that neither the cost nor a row sees stay at zero."""
    size = np.sqrt(np.diag(matrix).clip(min=0))
    size[size == 0] = 1
    return (
        np.linalg.pinv(matrix / size / size[:, None], 1e-14, hermitian=True) @ (right / size[:, None]) / size[:, None]
    )


def _multiplier_per_length(form: StandardForm, optima: Optima) -> float:
    """A penalty that balances the multipliers against x, where P is too flat to give one."""
    multiplier, length = np.linalg.norm(optima.multipliers, axis=1).mean(), np.linalg.norm(optima.x, axis=1).mean()
    return float(multiplier / length) if min(multiplier, length) > 1e-8 else 1.0
