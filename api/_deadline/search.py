"""The smallest core whose worst case meets a deadline. It starts from the fastest core, and shrinks that."""

from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from math import ceil
from operator import le

import numpy as np

from almforge._deadline.timing import Timing, assumed_mhz, assumed_timing, smallest_board
from almforge._report.text import counted, resources
from almforge._store.cache import designed
from almforge._store.saved import Saved
from almforge.analysis.claims import CYCLES, SOLVED_SHARE
from almforge.analysis.design import shapes, shapes_solve_alike
from almforge.analysis.options import InnerLoop, NoDesign, Options, Outcome, Progress
from almforge.analysis.words import dsp_budget
from almforge.boards.catalog import BOARDS, Board
from almforge.golden.interface import Design, Status
from almforge.golden.units import encode
from almforge.problem.durations import duration
from almforge.problem.errors import InputError
from almforge.problem.form import StandardForm

# A DSP block is as large a share of the smallest ECP5 as this many LUTs.
_LUTS_PER_DSP = 430
# The most searches that one method gets on smaller budgets. Forecasts are seldom out by more than a lane.
_SEARCHES = 4
# Two checks on some thousand draws differ by this share of unsolved ones by chance alone.
_CHANCE = 8e-4
# No method is followed beyond this many cycles in a slow solve, however long the deadline: its search takes as long.
_SLOWEST_RIVAL = 2**22
# Routing has given up to this many times the assumed clock.
_BEST_ROUTING = 1.45
# With no board, a budget of up to this many DSP blocks may be advised.
_MOST_DSPS = 240

Found = tuple[StandardForm, Outcome]


def sized(form: StandardForm, options: Options, board: Board | None, progress: Progress, *, use_cache: bool) -> Found:
    """With no deadline, the fastest core. If none meets the deadline, the one that comes nearest."""
    # Neither setting reaches the search itself, so every deadline shares its cached designs.
    plain = replace(options, deadline=None, clock_mhz=None)
    fastest = designed(form, plain, progress, use_cache=use_cache)
    if options.deadline is None:
        return fastest
    search = _Search(form, options, board, progress, use_cache)
    best = search.shrunk(fastest, plain)
    if other := search.other_method(best[1], plain):
        with suppress(NoDesign, InputError):
            found = search.run(other)
            if _solves_as_much(found[1], best[1]):
                return min(best, search.shrunk(found, replace(other, rival_cycles=None)), key=search.rank_found)
            return search.passed_over(best, found[1].design)
    return best


@dataclass(frozen=True)
class _Search:
    form: StandardForm
    options: Options
    board: Board | None
    progress: Progress
    use_cache: bool

    def run(self, options: Options) -> Found:
        trial = f"For the deadline, {options.method} on up to {counted(dsp_budget(options), 'DSP block')}"
        return designed(self.form, options, lambda stage: self.progress(f"{trial}: {stage}"), use_cache=self.use_cache)

    def timing(self, design: Design) -> Timing:
        return assumed_timing(self.form, design, self.options, self.board)

    def size(self, design: Design) -> int:
        needs = design.resources(self.options.device)
        return needs.luts + _LUTS_PER_DSP * needs.dsps

    def rank(self, design: Design) -> tuple[bool, float]:
        """Those that meet the deadline come first, by size; then the others, by time."""
        timing = self.timing(design)
        return timing.late, timing.seconds if timing.late else self.size(design)

    def rank_found(self, found: Found) -> tuple[bool, float]:
        return self.rank(found[1].design)

    def shapes(self, design: Design) -> list[Design]:
        """Those that can be built, the best first. A clock that the user expects is too fast for products in logic."""
        device, any_clock = self.options.device, self.options.clock_mhz is None or design.in_logic

        def possible(one: Design) -> bool:
            held = not device or all(map(le, astuple(one.resources(device)), astuple(device.capacity)))
            return held and (any_clock or not one.in_logic)

        return sorted(filter(possible, shapes(design, self.options)), key=self.rank)

    def shrunk(self, found: Found, made_with: Options) -> Found:
        form, outcome = found
        if shapes_solve_alike(outcome.design):
            return form, _reshaped(outcome, min([outcome.design, *self.shapes(outcome.design)[:1]], key=self.rank))
        made_with = replace(made_with, inner_loop=_inner_loop(outcome))
        best, latest, tried = found, outcome.design, {outcome.design.resources().dsps}
        for _ in range(_SEARCHES):
            # Each forecast is from the latest real design, which is the nearest to it.
            hopeful = [one for one in self.shapes(latest) if one.resources().dsps not in tried]
            if not hopeful or self.timing(hopeful[0]).late or self.rank(hopeful[0]) >= self.rank_found(best):
                break
            tried.add(budget := hopeful[0].resources().dsps)
            with suppress(NoDesign):
                smaller = self.run(replace(made_with, method=latest.method, multipliers=budget))  # type: ignore[arg-type]
                if smaller[1].design.in_logic and not (hopeful[0].in_logic or made_with.word_bits):
                    # For speed it took a word too long for the DSP blocks. Ask again, with the forecast's word.
                    made_with = replace(made_with, word_bits=hopeful[0].named_formats["operand"].bits)
                    tried.remove(budget)
                    continue
                latest = smaller[1].design
                tried.add(latest.resources().dsps)
                if _solves_as_much(smaller[1], outcome):
                    best = min(best, smaller, key=self.rank_found)
        return best

    def other_method(self, outcome: Outcome, plain: Options) -> Options | None:
        """The method was chosen for speed. An active set may have the better worst case, and ADMM or PGM less area."""
        design, timing = outcome.design, self.timing(outcome.design)
        if _inner_loop(outcome) and not plain.inner_loop:
            # With run-time matrices the PGM loop is the less safe, so it is not taken for its area alone.
            if self.form.entries and not timing.late:
                return None
            return replace(plain, inner_loop="pgm", rival_cycles=self.rival_cycles(timing))
        if plain.method or plain.coordinates or plain.mode != "fast":
            return None
        if design.method != "active-set":
            return replace(plain, method="active-set") if timing.late else None
        budget = dsp_budget(plain) if timing.late else min(dsp_budget(plain), self.size(design) // _LUTS_PER_DSP // 2)
        return replace(plain, method="admm", all_rows=True, multipliers=budget, rival_cycles=self.rival_cycles(timing))

    def rival_cycles(self, best: Timing) -> int:
        """The slowest solve that is of use: one that meets the deadline, or else comes nearer than the best so far."""
        assert best.deadline
        cycles_per_second = 1e6 * assumed_mhz(self.options, self.board)
        # An iteration limit is twice the slowest solve.
        allowed, level = (ceil(seconds * cycles_per_second / 2) for seconds in (best.deadline, best.seconds))
        # A power of two, so that deadlines near each other share a cached search.
        return max(level, min(1 << (allowed - 1).bit_length(), _SLOWEST_RIVAL))

    def passed_over(self, best: Found, weaker: Design) -> Found:
        """Tells of a core that lost only by what it leaves unsolved, since the user may accept that."""
        form, outcome = best
        if shapes_solve_alike(weaker):
            weaker = min([weaker, *self.shapes(weaker)[:1]], key=self.rank)
        if self.timing(weaker).late or self.rank(weaker) >= self.rank_found(best):
            return best
        flag = "--inner-loop pgm" if _inner_loop(outcome) else f"--method {weaker.method}"
        note = (
            f"A core with {resources(vars(weaker.resources(self.options.device)))} would meet the deadline, but it "
            f"solves fewer of the sampled instances. `{flag}` asks for such a core."
        )
        return form, replace(outcome, notes=(*outcome.notes, note))


def _inner_loop(outcome: Outcome) -> InnerLoop | None:
    return "newton" if outcome.method.get("inner_loop") == "newton" else None


def _reshaped(outcome: Outcome, design: Design) -> Outcome:
    cycles = design.worst_case_cycles
    claims = tuple(replace(one, bound=cycles) if one.claim == CYCLES else one for one in outcome.guarantees)
    return replace(outcome, design=design, guarantees=claims)


def _solves_as_much(one: Outcome, other: Outcome) -> bool:
    """Area is never bought with unsolved instances: of the draws, or of the steps of closed loops."""

    def drawn(outcome: Outcome) -> float:
        return next((claim.bound for claim in outcome.guarantees if claim.claim == SOLVED_SHARE), 1.0)

    def looped(design: Design) -> int:
        if not (other.loops and other.loops.instances):
            return 0
        return int(np.sum(design.solve(encode(design, np.array(other.loops.instances))).status == Status.SOLVED))

    # Chance excuses a few more misses, but not the first.
    least = drawn(other) - (_CHANCE if drawn(other) < 1 else 0)
    return drawn(one) >= least and looped(one.design) >= looped(other.design)


def routing_may_do(timing: Timing, options: Options) -> bool:
    """Whether a deadline that is missed at the assumed clock could still be met at the routed one."""
    return options.clock_mhz is None and timing.needed_mhz <= _BEST_ROUTING * timing.clock_mhz


def shortfall(saved: Saved, timing: Timing) -> str:
    """The best that can be done, and what to change. Empty unless the deadline is missed."""
    if not timing.late:
        return ""
    options, design = saved.options, saved.outcome.design
    assert timing.deadline
    changes = ["a shorter horizon", "fewer moves (control_horizon)"] if saved.form.plant else ["a smaller problem"]
    changes.append("a looser tolerance")
    if dsps := _dsps_in_time(design, options, timing):
        changes.append(f"{dsps} DSP blocks (--multipliers)")
    if options.device:
        changes.append("another --board")
    text = (
        f"{saved.form.source}: no core meets the deadline of {duration(timing.deadline)}. The best takes up to "
        f"{duration(timing.seconds)}: {timing.cycles:,} cycles at an assumed {timing.clock_mhz:.4g} MHz, on "
        f"{resources(vars(design.resources(options.device)))}. Try {', '.join(changes[:-1])} or {changes[-1]}."
    )
    text += f" Or it needs {ceil(timing.needed_mhz):,} MHz"
    text += ", which routing may allow: `almforge build` will try." if routing_may_do(timing, options) else "."
    if (other := smallest_board(saved.form, design, options)) and other["name"] != saved.board_name:
        clock = BOARDS[other["name"]].assumed_mhz
        text += f" By the estimates `--board {other['name']}` would do, at an assumed {clock:.4g} MHz."
    return text


def _dsps_in_time(design: Design, options: Options, timing: Timing) -> int | None:
    """The fewest DSP blocks beyond the budget that are forecast to meet the deadline."""
    most = options.device.capacity.dsps if options.device else _MOST_DSPS
    forecasts = shapes(design, replace(options, multipliers=most))
    counts = (one.resources().dsps for one in forecasts if not replace(timing, cycles=one.worst_case_cycles).late)
    return min((count for count in counts if count > dsp_budget(options)), default=None)
