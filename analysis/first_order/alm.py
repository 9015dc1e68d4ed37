"""ALM with PGM, the papers' form: only a diagonal scaling, so that the variables' bounds stay a clamp.

An iteration forms each row's multiplier estimate μ at y, then takes one projected gradient step:

    μ = Π_D[v − clip(v)],  v = Ay + offset + λ ÷ ρ
    x⁺ = clamp(y − step × (Py + q + Aᵀρ μ + Aᵀ weight g′(Ay + offset))),   y⁺ = x⁺ + β(x⁺ − x)

No matrix is inverted, so entries of P and A can be run-time inputs, and the cost need not be quadratic.
"""

from dataclasses import dataclass, replace

import numpy as np

from almforge.analysis.first_order.blocks import ROWS, VARIABLES, SmoothRange
from almforge.analysis.first_order.plan import FloatDesignBuilder, Linear, Plan, unlimited_word
from almforge.analysis.first_order.tables import float_table, knot_map, smooth_range
from almforge.analysis.first_order.warm_start import WarmStart, shifts
from almforge.analysis.reference.optima import Optima, is_strictly_convex
from almforge.analysis.reference.rows import limited_rows
from almforge.analysis.reference.scaling import Scaled, matrix_limits
from almforge.analysis.reference.sensitivity import Effect
from almforge.golden.first_order.program import Block, Kind, Phase, Role, Stage
from almforge.golden.interface import Coefficient, InputWord
from almforge.problem.form import Floats, Indices

MOMENTUM_SHIFT = 9


@dataclass(frozen=True, eq=False)
class AlmSettings:
    # ρ, as a multiple of each row's natural penalty.
    penalty: float = 1.0
    # β × 2^MOMENTUM_SHIFT.
    momentum: int = 0
    inner_limit: int = 1
    inner_shift: int | None = None
    from_unconstrained: bool = False
    warm: WarmStart | None = None


@dataclass(frozen=True, eq=False)
class _RowBlock:
    """A block of rows: its value is gain × (Ay + offset) + shift, and its gradient is Aᵀ(strength × operand)."""

    name: str
    members: Indices
    strength: Floats
    gain: float = 1.0
    shift: float = 0.0


class Alm:
    """Makes plans for one problem."""

    def __init__(self, scaled: Scaled, optima: Optima) -> None:
        self._scaled = scaled
        self.form = form = scaled.form
        self.members, self.rows = limited_rows(form.rows)
        self._P, self._A = matrix_limits(form)
        self.smooth: dict[str, tuple[Indices, SmoothRange]] = {}
        self._curvature = np.zeros(len(form.rows.A))
        for index in np.unique(form.rows.curve[form.rows.curve >= 0]):
            members, span = np.flatnonzero(form.rows.curve == index), smooth_range(form, int(index), optima)
            self.smooth[f"smooth{index}"] = members, span
            self._curvature[members] = form.rows.weight[members] * span.curve.curvature(span.low, span.high)

        self._size = np.abs(self._A[0]) + self._A[1]
        diagonal = np.diag(self._P[0] + self._P[1]) + self._curvature @ self._size**2
        diagonal = np.where(
            diagonal > 1e-9, diagonal, np.median(diagonal[diagonal > 1e-9]) if diagonal.max() > 1e-9 else 1
        )
        compliance = self._size[self.members] ** 2 @ (1 / diagonal)
        self.natural = 1 / np.where(compliance > 0, compliance, 1.0)
        self.can_start_unconstrained = is_strictly_convex(form) and not form.curves

    def steps(self, rho: Floats) -> Floats:
        """Step sizes D with D⁻¹ ⪰ the Hessian of the augmented Lagrangian, for every matrix within the limits."""
        stiffness = self._curvature.copy()
        stiffness[self.members] = rho
        diagonal = np.diag(self._P[0] + self._P[1]) + stiffness @ self._size**2
        unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        P, P_radius = (part * unit * unit[:, None] for part in self._P)
        A, A_radius = (part * unit * np.sqrt(stiffness)[:, None] for part in self._A)
        cross = np.abs(A).T @ A_radius
        largest = np.linalg.eigvalsh(P + A.T @ A)[-1]
        if self.form.entries:
            largest += np.linalg.eigvalsh(P_radius + cross + cross.T + A_radius.T @ A_radius)[-1]
        return unit**2 / max(largest, 1.0)

    def plan(self, settings: AlmSettings) -> Plan:
        form, n = self.form, len(self.form.P)
        rho = self.natural * settings.penalty
        step = self.steps(rho)
        builder, y = FloatDesignBuilder(form), Linear.operands(VARIABLES, n)
        variables = Block(VARIABLES, Kind.VARIABLE, n, momentum=settings.momentum, momentum_shift=MOMENTUM_SHIFT)
        builder.add(variables, form.x_min, form.x_max)

        row_blocks, phases = self._add_row_blocks(builder, rho)
        gradient = y.mapped(form.P) + Linear.of(form.q)
        for block in row_blocks:
            gradient += Linear({block.name: form.rows.A[block.members].T * block.strength}, np.zeros(n))
        phases.append(builder.step(VARIABLES, y + gradient.times(-step)))
        entries = self._take_entries(phases, row_blocks, step)

        loop = tuple(stage for stage in (tuple(phases[:-1]), (phases[-1],)) if stage)
        float_design = builder.finish(y, loop, self._cold(builder, settings), entries)
        float_design = replace(float_design, inner_limit=settings.inner_limit, inner_shift=settings.inner_shift)
        if settings.warm:
            float_design = replace(float_design, warm_start=self._warm(builder, settings.warm, rho))
        method: dict[str, str | int | float] = {"coordinates": "box", "momentum": settings.momentum / 2**MOMENTUM_SHIFT}
        if len(rho):
            method |= {"penalty": settings.penalty, "inner_limit": settings.inner_limit}
        return Plan(
            form=form,
            float_design=float_design,
            x=y,
            effects=self._effects(step),
            multiplier_lengths=1 / np.sqrt(self.natural) / settings.penalty,
            method=method,
            smooth={name: span for name, (_, span) in self.smooth.items()},
            table_effects={name: self._table_effect(members) for name, (members, _) in self.smooth.items()},
        )

    def _add_row_blocks(self, builder: FloatDesignBuilder, rho: Floats) -> tuple[list[_RowBlock], list[Phase]]:
        rows, y = self.form.rows, Linear.operands(VARIABLES, len(self.form.P))
        row_blocks, phases = [], []
        if len(rho):
            builder.add_rows(Kind.ROW, self.rows, rho)
            row_blocks.append(_RowBlock(ROWS, self.members, rho))
            phases.append(builder.step(ROWS, y.mapped(self.rows.A) + Linear.of(self.rows.offset)))
        for name, (members, span) in self.smooth.items():
            builder.add(Block(name, Kind.SMOOTH, len(members), table=float_table(span)))
            block = _RowBlock(name, members, rows.weight[members], *knot_map(span))
            argument = y.mapped(rows.A[members]) + Linear.of(rows.offset[members])
            row_blocks.append(block)
            phases.append(
                builder.step(name, argument.times(block.gain) + Linear({}, np.full(len(members), block.shift)))
            )
        return row_blocks, phases

    def _take_entries(self, phases: list[Phase], row_blocks: list[_RowBlock], step: Floats) -> tuple[InputWord, ...]:
        """An input word for each coefficient that a run-time entry decides, which leaves 0 in the phase's matrix."""
        by_block = {phase.block: phase for phase in phases}
        homes = {int(row): (block, k) for block in row_blocks for k, row in enumerate(block.members)}
        words = []
        for entry in self.form.entries:
            if entry.matrix == "P":
                places = [(Coefficient(VARIABLES, VARIABLES, entry.row, entry.column), -step[entry.row])]
            elif entry.row in homes:
                block, k = homes[entry.row]
                places = [
                    (Coefficient(block.name, VARIABLES, k, entry.column), block.gain),
                    (Coefficient(VARIABLES, block.name, entry.column, k), -step[entry.column] * block.strength[k]),
                ]
            else:
                continue
            for target, factor in places:
                matrix = by_block[target.block].matrices[target.segment]
                slope, constant = float(factor * entry.gain), float(matrix[target.row, target.column])
                matrix[target.row, target.column] = 0
                word = unlimited_word(self.form.inputs.names[entry.input], entry.input)
                words.append(replace(word, center=-constant / slope, step=1 / slope, target=target))
        return tuple(words)

    def _cold(self, builder: FloatDesignBuilder, settings: AlmSettings) -> Stage:
        x = Linear({}, np.zeros(len(self.form.P)))
        if settings.from_unconstrained:
            x = Linear.of(self.form.q).mapped(-np.linalg.inv(self.form.P).astype(float))
        return self._starts(builder, x, Linear({}, np.zeros(len(self.members))))

    def _warm(self, builder: FloatDesignBuilder, warm: WarmStart, rho: Floats) -> Stage:
        n, m = len(self.form.P), len(self.form.rows.A)
        x = Linear.operands(VARIABLES, n).mapped(shifts(self._scaled, m + np.arange(n), warm)[0])
        multipliers = Linear.operands(ROWS, len(rho)).times(rho).mapped(shifts(self._scaled, self.members, warm)[1])
        return self._starts(builder, x, multipliers.times(1 / rho))

    def _starts(self, builder: FloatDesignBuilder, x: Linear, multipliers: Linear) -> Stage:
        rows = (builder.phase(Role.START, ROWS, multipliers),) if len(self.members) else ()
        return (builder.phase(Role.START, VARIABLES, x), *rows)

    def _effects(self, step: Floats) -> dict[str, Effect]:
        """x⁺ is optimal for a gradient off by (D⁻¹ − P)(x⁺ − y), and limits off by A(x⁺ − y) + the rows' residuals."""
        n, m = len(step), len(self.form.rows.A)
        A = np.where(self._A[1] > 0, self._size, self._A[0])
        effects = {VARIABLES: Effect(np.diag(1 / step) - self._P[0], np.vstack([A, np.zeros((n, n))]), np.sqrt(step))}
        if len(self.members):
            effects[ROWS] = Effect(np.zeros((n, len(self.members))), np.eye(m + n)[:, self.members], self.natural**-0.5)
        return effects

    def _table_effect(self, members: Indices) -> Effect:
        n, m = len(self.form.P), len(self.form.rows.A)
        gradient = self._size[members].T * self.form.rows.weight[members]
        return Effect(gradient, np.zeros((m + n, len(members))), np.ones(len(members)))
