"""The range of an MPC problem's state against its closed loops: derived to hold them, or found wanting."""

from dataclasses import replace
from typing import Any

import numpy as np

from almforge.analysis.options import LoopSummary, NoDesign, Outcome
from almforge.analysis.reference.loops import Loops, run_loops
from almforge.analysis.reference.optima import is_definite, well_scaled
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.reference.scaling import all_rows
from almforge.golden.interface import Design
from almforge.problem.form import Floats, StandardForm
from almforge.problem.starts import at_starts, state_places, with_state_range

# A derivation runs at most so many loops of so many steps, with so many calls of Clarabel for each.
_LOOPS, _STEPS, _SOLVES_EACH = (12, 96), 600, 30
# The margin on each side: shares of the loops' spread, and of how far they pass their starts.
_SPREAD_MARGIN, _OVERSHOOT_MARGIN = 0.05, 0.25
# The states that a saved design keeps, for the report's latency.
_KEPT = 80
# What the word of an unused state spans, and the share of a sum below which a term is only rounding.
_ANY, _RESIDUE = 1e19, 1e-13
# No usable model grows by this factor in one step.
_WILD_GROWTH = 10


def require_tame_plant(form: StandardForm) -> None:
    """Over its horizon, a wild plant leaves a cost that float64 cannot resolve. The search would take minutes."""
    growth = np.abs(np.linalg.eigvals(form.plant.A)).max() if form.plant else 0
    curvatures = form.P.diagonal()[form.P.diagonal() > 0]
    spread = curvatures.max(initial=0) / curvatures.min(initial=np.inf)
    if growth > _WILD_GROWTH and spread * np.finfo(float).eps > 1 and not is_definite(form.P):
        raise NoDesign(
            f"A: the plant grows {growth:.3g}-fold in each step, which no word can follow over the horizon. If A is "
            "that of dx/dt = Ax + Bu, add continuous = true; if not, sample the plant more often"
        )


def with_derived_range(form: StandardForm) -> tuple[StandardForm, Loops | None]:
    """With a range that holds the loops from its starts, if it has starts; and those loops."""
    if form.starts is None:
        return form, None
    sampler = Sampler(well_scaled(at_starts(form)))
    count = int(np.clip(sampler.count // (2 * _SOLVES_EACH), *_LOOPS))
    loops = run_loops(sampler.form, count, _STEPS, count * _SOLVES_EACH)
    if loops is None:
        raise NoDesign("no start between start_min and start_max has a feasible move; move them, or set `soft`")
    if loops.diverged.all():
        raise NoDesign("every closed loop diverges, so no range holds them; narrow start_min and start_max")
    return with_state_range(form, *_holding(loops, *form.starts)), loops


def with_loops(form: StandardForm, outcome: Outcome, sampler: Sampler, derivation: Loops | None) -> Outcome:
    """Adds what the loops showed. A warning about them comes before every other note."""
    loops = derivation or sampler.loops
    if loops is None:
        return outcome
    state = np.array(state_places(form))
    low, high = form.inputs.low[state], form.inputs.high[state]
    leave = loops.leave(low, high) & ~np.isin(state, unused_states(form))
    gone = leave.any(axis=1)
    left, diverged, count = int(gone.sum()), int((gone & loops.diverged).sum()), len(leave)
    holding = _holding(loops, low, high) if left > diverged and not derivation else (low, high)
    ends = f"x0_min = {_listed(holding[0])} and x0_max = {_listed(holding[1])}"
    sentences = []
    if left:
        names = ", ".join(form.inputs.names[place] for place in state[leave.any(axis=0)])
        sentences.append(
            f"{left} of {count} closed loops ({left / count:.0%}) leave the range of {names}. The core then clamps "
            "the state and ends `out_of_range`, with a move that may be far from optimal."
        )
        sentences += [f"No range holds the {diverged} that diverge."] if diverged else []
    if derivation:
        sentences.append(f"Derived to hold {count - left} closed loops from the starts, with a margin: {ends}.")
    elif left > diverged:
        sentences.append(
            f"{ends} hold {'the others' if diverged else 'them'}. To have such a range derived, rename the two keys "
            "to start_min and start_max."
        )
    if stuck := int(loops.stuck.sum()):
        sentences.append(f"{stuck} of {count} closed loops come to a state with no feasible move.")
    elif sampler.infeasible_share:
        sentences.append(f"None of the {count} closed loops comes to a state with no feasible move.")
    thetas = sampler.loop_states(0).theta if sampler.loops else np.zeros((0, 0))
    kept = tuple(map(tuple, thetas[:: -(-len(thetas) // _KEPT) or 1].tolist()))
    summary = LoopSummary(count, left, diverged, tuple(holding[0].tolist()), tuple(holding[1].tolist()), kept)
    return replace(outcome, loops=summary, notes=(" ".join(sentences),) * bool(sentences) + outcome.notes)


def designed_form(form: StandardForm, outcome: Outcome) -> StandardForm:
    """The form with the range that its design derived."""
    if form.starts is None or outcome.loops is None:
        return form
    return with_state_range(form, np.array(outcome.loops.x0_min), np.array(outcome.loops.x0_max))


def unused_states(form: StandardForm, residue: float = _RESIDUE) -> list[int]:
    """The places in θ of the states that neither the cost, a constraint nor an output depends on."""
    if form.plant is None:
        return []
    rows, outputs = all_rows(form), form.outputs
    vectors = form.q, rows.offset, rows.lower, rows.upper, outputs.offset, outputs.lower, outputs.upper
    widths = form.inputs.high - form.inputs.low
    gains = np.abs(np.vstack([vector.gain for vector in vectors]))
    # A state with one allowed value has no width to weigh its gains by, so those must be zero.
    used = np.where(widths > 0, gains * widths > residue * (gains @ widths)[:, None], gains > 0)
    return [place for place in state_places(form) if not used[:, place].any()]


def heedless(design: Design, places: list[int]) -> Design:
    """The words of those inputs get a step so long that no value is out of range. Their coefficients are zero."""
    words = tuple(
        replace(word, step=max(word.step, _ANY / word.high)) if word.source in places else word
        for word in design.inputs
    )
    record: Any = design
    return replace(record, inputs=words) if places else design


def _holding(loops: Loops, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Around the starts and the loops that do not diverge, rounded outwards to a few digits."""
    least = np.minimum(loops.low[~loops.diverged].min(axis=0), low)
    most = np.maximum(loops.high[~loops.diverged].max(axis=0), high)
    # Symmetric starts mostly overshoot alike both ways, though few loops may show it.
    size, mirrored = np.maximum(-least, most), (low == -high) & (low < high)
    least, most = np.where(mirrored, -size, least), np.where(mirrored, size, most)
    overshoot = np.maximum(low - least, most - high)
    margin = _SPREAD_MARGIN * (most - least) + _OVERSHOOT_MARGIN * overshoot
    margin = np.where(margin > 0, margin, _SPREAD_MARGIN * np.where(most == 0, 1.0, np.abs(most)))
    unit = 10 ** np.floor(np.log10(margin) - 0.3)
    ends = np.floor((least - margin) / unit) * unit, np.ceil((most + margin) / unit) * unit
    lower, upper = (np.array([float(f"{value:.12g}") for value in end]) for end in ends)
    return lower, upper


def _listed(values: Floats) -> str:
    return f"[{', '.join(f'{value + 0:.12g}' for value in values)}]"
