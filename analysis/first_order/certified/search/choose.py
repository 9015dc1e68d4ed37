"""From a standard form to the design that certifies the fewest cycles."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from almforge.analysis.first_order.arrays import latency, with_best_array
from almforge.analysis.first_order.certified.proof.outer import OUTER_COUNT
from almforge.analysis.first_order.certified.proof.prove import prove
from almforge.analysis.first_order.certified.proof.results import EXIT_THRESHOLD
from almforge.analysis.first_order.certified.search.claims import describe
from almforge.analysis.first_order.certified.search.fitting import Fit, OverBudget, fit
from almforge.analysis.first_order.certified.search.layouts import Layout
from almforge.analysis.first_order.certified.search.slater import slater_points
from almforge.analysis.first_order.certified.search.study import Study
from almforge.analysis.first_order.request import allows_admm, allows_alm
from almforge.analysis.intervals import Unproved, require
from almforge.analysis.options import DEFAULT_TOLERANCE, Method, NoDesign, Options, Outcome, Progress
from almforge.analysis.reference.optima import Optima
from almforge.analysis.reference.sampling import Sampler
from almforge.analysis.words import LONGEST_WORD, dsp_bits, dsp_budget, word_lengths
from almforge.golden.first_order.schedule import macs_per_iteration, multipliers
from almforge.golden.pipeline import SOFT_LIMB_BITS, product_dsps

# ρ as a multiple of the natural penalty, with momentum and without. The proved count keeps falling as ρ grows, but real
# solves slow down: as its root with momentum, and in proportion without.
_PENALTIES = {True: (2.0**13, 2.0**10, 2.0**7, 2.0**4, 2.0), False: (2.0**7, 2.0**4, 2.0)}
# This many layouts, those with the fewest iterations, get short words and an array.
_FINALISTS = 3
_LOOSENINGS = 8
# A nearer start saves real solves far more than this, and may cost the proved worst case as much.
_PRICE_OF_A_START = 1.05


def choose_certified(sampler: Sampler, optima: Optima, options: Options, progress: Progress) -> Outcome:
    scaled, form = sampler.scaled, sampler.scaled.user
    study = Study(scaled, optima, options.multiplier_bound, sampler.family(optima))
    try:
        search = _Search(study, options, progress)
        best, target = search.best(), search.target
    except _TooFine as error:
        raise NoDesign(f"no design is certified: {error}{_advice(study, options, progress)}") from error
    except Unproved as error:
        raise NoDesign(f"no design is certified: {error}") from error
    progress("checking the proof")
    try:
        proof = prove(
            form,
            best.design,
            best.reading,
            slater_points(form),
            stated=study.stated,
            objective=target.accuracy is not None,
        )
        require(target.share(proof.bounds) <= 1, "its bound is above the error asked")
    except Unproved as error:
        raise NoDesign(f"the design found fails its proof: {error}") from error
    if target.accuracy is None:
        # The objective was not asked for, and is stated where it can be.
        with suppress(Unproved):
            whole = prove(form, best.design, best.reading, slater_points(form), stated=study.stated)
            proof = replace(whole, bounds=replace(whole.bounds, terms=proof.bounds.terms))
    return describe(form, replace(best, proof=proof), target, options, study.stated, len(optima))


class _TooFine(Unproved):
    """A looser request may be certified."""


class _Search:
    def __init__(self, study: Study, options: Options, progress: Progress) -> None:
        self._study, self._options, self._progress = study, options, progress
        self.target = study.target(options)
        self._pairs = _word_pairs(options)
        self._obstacles: list[Unproved] = []

    def best(self) -> Fit:
        """Raises Unproved with the obstacle that came nearest to a design."""
        widest = sorted(self._widest_fits(), key=lambda one: _rough_cycles(one, self._options))
        if not widest:
            if over := [error for error in self._obstacles if isinstance(error, OverBudget)]:
                raise _TooFine(str(min(over, key=lambda error: error.share)))
            raise self._obstacles[-1]
        self._progress("choosing word lengths")
        shaped: list[Fit] = []
        tried: list[Fit] = []
        for candidate in widest:
            if len(shaped) == _FINALISTS or (shaped and candidate.proof.iterations > 20 * shaped[0].proof.iterations):
                break
            shorter = sorted(self._shortened(candidate), key=lambda one: _rough_cycles(one, self._options))
            tried += shorter
            for one in shorter:
                if arrayed := self._shaped(one):
                    shaped.append(arrayed)
                    break
        if not shaped:
            raise _TooFine(self._why_none_fits(tried))
        return self._started_nearer(self._with_less_logic(min(shaped, key=self._latency)))

    def _latency(self, one: Fit) -> float:
        return latency(one.design, one.design.iteration_limit, self._options)

    def _shaped(self, one: Fit) -> Fit | None:
        design = with_best_array(one.design, one.design.iteration_limit, self._options)
        return replace(one, design=design) if design else None

    def _refitted(self, make: Callable[[], Layout], pair: tuple[int, int]) -> Fit | None:
        try:
            return self._shaped(self._fit(make(), pair))
        except Unproved:
            return None

    def _with_less_logic(self, best: Fit) -> Fit:
        """Where LUTs hold the array back, longer operands that take a second DSP block can allow more lanes."""
        options, (coefficient, operand) = self._options, _bits(best)
        roomy = replace(options, device=None, multipliers=dsp_budget(options))
        free = with_best_array(best.design, best.design.iteration_limit, roomy)
        if options.word_bits or not free or multipliers(free) <= multipliers(best.design):
            return best
        pairs = [(coefficient - fewer, min(operand + more, LONGEST_WORD)) for fewer in range(3) for more in (0, 2)]
        others = (self._refitted(lambda: best.layout, pair) for pair in pairs[1:])
        return min((best, *filter(None, others)), key=self._latency)

    def _started_nearer(self, best: Fit) -> Fit:
        make = best.layout.with_nearer_start
        other = self._refitted(make, _bits(best)) if make else None
        return other if other and self._latency(other) <= _PRICE_OF_A_START * self._latency(best) else best

    def _layouts(self) -> Iterator[Callable[[], Layout]]:
        study, options = self._study, self._options
        if allows_admm(options):
            try:
                admm = study.admm_layouts(self.target, warm=options.warm)
                self._progress("certifying the method admm")
                yield from (partial(admm.layout, shift) for shift in admm.carry_shifts)
            except Unproved as error:
                self._obstacles.append(Unproved(f"ADMM is not proved to contract, since {error}"))
        if not allows_alm(options):
            return
        try:
            box = study.alm_layouts(self.target, warm=options.warm)
        except Unproved as error:
            self._obstacles.append(error)
            return
        methods: list[Method] = ["alm", "accelerated"] if study.problem.limited.any() else ["pgm"]
        for method in [options.method] if options.method else methods:
            self._progress(f"certifying the method {method}")
            for momentum in (True, False) if study.convexity else (False,):
                for penalty in (1.0,) if method == "pgm" else _PENALTIES[momentum]:
                    yield partial(box.layout, method, penalty, momentum=momentum)

    def _fit(self, layout: Layout, pair: tuple[int, int]) -> Fit:
        return fit(self._study.problem, layout, self.target, *pair)

    def _widest_fits(self) -> Iterator[Fit]:
        """Values can pass the model's 64 bits at the longest words, and still fit at shorter ones."""
        for make in self._layouts():
            for pair in sorted({self._pairs[-1], *(pair for pair in self._pairs if pair in ((45, 45), (35, 35)))})[
                ::-1
            ]:
                try:
                    yield self._fit(make(), pair)
                    break
                except Unproved as error:
                    self._obstacles.append(error)
                    if isinstance(error, OverBudget):
                        break

    def _shortened(self, widest: Fit) -> list[Fit]:
        """The first word lengths that certify, and those after them for as long as they save iterations."""
        fits, hopeless = [], 0.0
        for pair in self._pairs:
            if pair[1] >= widest.design.formats.operand.bits or pair[1] < hopeless:
                continue
            try:
                fits.append(self._fit(widest.layout, pair))
            except OverBudget as error:
                # No term falls faster than the square of the last bit.
                hopeless = min(pair) + np.log2(error.share) / 2
            except Unproved:
                continue
            if fits and fits[-1].proof.iterations < 1.05 * widest.proof.iterations:
                return fits
        return [*fits, widest]

    def _why_none_fits(self, fits: list[Fit]) -> str:
        one = min(fits, key=lambda one: one.design.formats.coefficient.bits + one.design.formats.operand.bits)
        formats, terms, device = one.design.formats, one.proof.bounds.terms, self._options.device
        room = f"{dsp_budget(self._options)} DSP blocks" + (f" on the {device.name}" if device else "")
        rounding = max((term for term in terms if term not in (EXIT_THRESHOLD, OUTER_COUNT)), key=terms.__getitem__)
        words = f"{formats.coefficient.bits}-bit coefficients and {formats.operand.bits}-bit operands"
        return f"it takes {words} to keep down {rounding}, and with those not one lane fits {room}"


def _advice(study: Study, options: Options, progress: Progress) -> str:
    """Names a looser request that is certified."""
    key = "tolerance" if options.accuracy is None else "accuracy"
    asked = options.accuracy or options.tolerance or DEFAULT_TOLERANCE
    for looser in (float(f"{asked * 10**power:.3g}") for power in range(1, _LOOSENINGS + 1)):
        if key == "tolerance" and looser >= 1:
            return ". A bound on the objective takes fewer bits: try an `accuracy`"
        progress(f"trying {key} {looser:g}")
        loosened = replace(options, accuracy=looser) if options.accuracy else replace(options, tolerance=looser)
        with suppress(Unproved):
            _Search(study, loosened, lambda message: None).best()
            return f". A design is certified at {key} {looser:g}"
    return ""


def _word_pairs(options: Options) -> list[tuple[int, int]]:
    """Coefficient and operand bits, by the DSP blocks that a product takes and then by length."""
    if options.word_bits:
        return [(options.word_bits, options.word_bits)]
    native = dsp_bits(options)
    pairs = [(bits, bits) for bits in word_lengths(options, fine=False)]
    pairs += [(native + SOFT_LIMB_BITS, 28), (2 * native - 1, 45)]
    return sorted(set(pairs), key=lambda pair: (product_dsps(pair[0], pair[1], native), sum(pair)))


def _bits(one: Fit) -> tuple[int, int]:
    return one.design.formats.coefficient.bits, one.design.formats.operand.bits


def _rough_cycles(one: Fit, options: Options) -> float:
    formats = one.design.formats
    each = product_dsps(formats.coefficient.bits, formats.operand.bits, dsp_bits(options))
    length = 1 + (formats.coefficient.bits + formats.operand.bits) / 1000
    return (
        one.design.iteration_limit
        * length
        * (8 * len(one.design.loop) + macs_per_iteration(one.design) * each / dsp_budget(options))
    )
