"""Each block of the active-set core against the model, in the cycles that the schedule gives it."""

import numpy as np
import pytest
from amaranth import Module, Signal, signed
from amaranth.lib import data
from hw_bench import simulate, waveforms
from random_active_sets import random_design

from almforge.golden.active_set import arithmetic
from almforge.golden.active_set.model import KEY_BITS, LOG_BIAS
from almforge.golden.active_set.rows import Kind, state_of
from almforge.golden.active_set.schedule import GATHERED, OUTPUT_LATENCY
from almforge.golden.formats import round_shift, saturate
from almforge.golden.interface import Status
from almforge.hw.active_set import logarithm
from almforge.hw.active_set.argmax import Argmax
from almforge.hw.active_set.gap import GapTest
from almforge.hw.active_set.lane import Accumulator
from almforge.hw.active_set.pivot import PivotUnit
from almforge.hw.active_set.root import InverseRoot
from almforge.hw.active_set.supervisor import Supervisor

SHAPES = [{"bits": 12}, {"bits": 35}, {"bits": 33, "dsp_bits": 16, "in_logic": True}, {"bits": 52}]


@pytest.fixture(params=SHAPES, ids=lambda shape: f"{shape['bits']} bits")
def design(request):
    return random_design(0, **request.param)


def of_every_size(word, count, seed=0):
    rng = np.random.default_rng(seed)
    words = rng.integers(-word.largest, word.largest + 1, count) >> rng.integers(word.bits, size=count)
    return np.where(rng.random(count) < 0.15, rng.choice([-word.largest, word.largest], count), words)


def log_of(word):
    return int(arithmetic.rough_log(arithmetic.magnitude(np.array([word])))[0])


def late(words, cycles):
    return [0] * cycles + list(words)


def test_accumulator(design):
    word, stages, terms = design.word, design.schedule.sum_stages, 5
    left, right = (of_every_size(word, 60 * terms, seed).reshape(-1, terms) for seed in (0, 1))
    # The largest sums, and ties on both sides of 0.
    left[:4], right[:2], right[2:4] = word.largest, [[word.largest], [-word.largest]], 0
    left[2:4, 0], right[2:4, 0] = design.one // 2, [3, -3]
    fine = np.arange(len(left)) % 5 == 4
    block = Accumulator(word=word, terms=terms, stages=stages, dsp_bits=design.dsp_bits, in_logic=design.in_logic)
    inputs = [
        (block.left, left.ravel()),
        (block.right, right.ravel()),
        (block.first, late(np.arange(left.size) % terms == 0, stages)),
        (block.starts_fine, late(fine.repeat(terms), stages)),
        (block.ends_fine, late(fine.repeat(terms), stages + 2)),
    ]
    (seen,) = waveforms(block, inputs, [block.result], left.size + stages + 3)
    formats = [arithmetic.fine(word) if one else word for one in fine]
    assert seen[terms + stages + 2 :: terms] == list(map(arithmetic.mac, left, right, formats))


@pytest.mark.parametrize("bits", [8, 9, 10, 11, 35, 52])
def test_rough_logarithm(bits):
    m, word = Module(), Signal(signed(bits))
    log = logarithm.rough_log(m, logarithm.magnitude(word))
    words = [(lead << place >> 6) * sign for lead in range(32, 64, 3) for place in range(bits) for sign in (1, -1)]
    (seen,) = waveforms(m, [(word, words)], [log], len(words) + 2)
    assert seen[2:] == list(map(log_of, words))


def test_inverse_root(design):
    word, table = design.word, design.root_table
    block = InverseRoot(word=word, table=table, dsp_bits=design.dsp_bits, in_logic=design.in_logic)
    pivots = [*of_every_size(word, 40).tolist(), *(2**power - power % 3 % 2 for power in range(word.bits - 1))]

    async def bench(ctx):
        for pivot in pivots:
            for cycle in range(design.schedule.root_latency):
                ctx.set(block.take, cycle == 0)
                ctx.set(block.entry, -1 if cycle else pivot)
                await ctx.tick()
            root, into = arithmetic.inverse_root(max(pivot, ~pivot), table, word)
            assert (ctx.get(block.root), ctx.get(block.fine)) == (root, into != word), pivot

    simulate(block, bench)


@pytest.mark.parametrize("lanes", [1, 3, 4, 13])
def test_argmax_takes_the_first_of_the_largest_keys_that_pass_the_threshold(lanes):
    stages, groups, rng = random_design(0, rows=13, lanes=lanes).schedule.argmax_stages, 3, np.random.default_rng(0)
    block = Argmax(offer=data.StructLayout({"key": KEY_BITS, "lane": 4}), lanes=lanes, stages=stages, place_bits=2)
    # A sweep's first cycle clears, and its offers must be ignored.
    keys, thresholds = rng.integers(8, size=(60, 1 + groups, lanes)) << KEY_BITS - 3, rng.integers(8, size=60)
    thresholds, places = thresholds << KEY_BITS - 3, np.tile(np.arange(1 + groups), len(keys))
    inputs = [(offer.as_value(), keys[..., k].ravel() + (k << KEY_BITS)) for k, offer in enumerate(block.offers)]
    steering = {"place": places, "clear": places == 0, "threshold": thresholds.repeat(1 + groups)}
    inputs += [(getattr(block, name), late(words, stages)) for name, words in steering.items()]
    seen = waveforms(block, inputs, [block.found, block.best_place, block.best.lane], len(places) + stages + 1)
    found, place, lane = np.array(seen)[:, stages + 1 + groups :: 1 + groups]
    offered = keys[:, 1:].reshape(len(keys), -1)
    assert found.tolist() == (offered.max(axis=1) > thresholds).tolist() and 0 < found.mean() < 1
    assert ((place - 1) * lanes + lane)[found == 1].tolist() == offered.argmax(axis=1)[found == 1].tolist()


def pivot_scalars(design, row, state, up, pivot, free, inside):
    """What the model's `enter` and `leave` work out."""
    rows, word, kind = design.rows, design.word, state >> 1
    upper = up if kind == Kind.ZERO else state & 1
    active, limit = state_of(Kind.ACTIVE, upper), (rows.lower, rows.upper)[upper][row]
    held, end = (0, inside, (rows.least, rows.most)[upper][row], limit)[kind], design.intervals[up, active, row]
    excess, room = (int(saturate(one, word)) for one in (free - (end if kind == Kind.ACTIVE else limit), end - held))
    root, into = arithmetic.inverse_root(max(pivot, ~pivot), design.root_table, word)
    to_limit, to_end = log_of(pivot) - log_of(excess), log_of(design.one) - log_of(room)
    at_end = state_of(Kind.END, up) if up == upper or rows.lower[row] == rows.upper[row] else Kind.ZERO
    length = max(-word.largest, min(round_shift(excess * root, into.fraction), word.largest))
    found = {"root": root, "fine": into != word, "length": length, "held": held, "pivots": 1, "next_state": at_end}
    if kind == Kind.ACTIVE:
        return found
    found |= {"room": room, "threshold": LOG_BIAS + max(to_limit, to_end)}
    return found | ({"pivots": 0} if to_end > to_limit else {"next_state": active})


def test_pivot_unit(design):
    block, rows, rng = PivotUnit(design), design.rows, np.random.default_rng(0)

    async def gather(ctx, strobe, row, state, up, word):
        for name, value, cycles in (("row", row, GATHERED - 2), ("state", state, 0), ("up", up, 1), ("word", word, 0)):
            ctx.set(getattr(block, name), int(value))
            for _ in range(cycles):
                await ctx.tick()
        ctx.set(strobe, 1)
        await ctx.tick()
        ctx.set(strobe, 0)

    async def bench(ctx):
        endings = set()
        for number, (multiplier, pivot, free) in enumerate(of_every_size(design.word, 3 * 48).reshape(-1, 3).tolist()):
            row, state, up = int(rng.integers(len(rows))), number % 8, number // 8 % 2
            was = state_of(Kind.ACTIVE, state & 1)
            inside = int(np.clip(multiplier, *design.intervals[:, was, row]))
            await gather(ctx, block.is_multiplier, row, was, up, multiplier)
            assert (ctx.get(block.multiplier), ctx.get(block.at_hard_end)) == (inside, 0)
            await ctx.tick().repeat(GATHERED)
            await gather(ctx, block.is_multiplier, row, state, up, inside)
            assert ctx.get(block.at_hard_end) == (state >> 1 == Kind.END and rows.hard[row])
            await gather(ctx, block.is_pivot, row, state, up, pivot)
            await gather(ctx, block.is_free, row, state, up, free)
            await ctx.tick().repeat(design.schedule.root_latency + design.schedule.stored)
            expected = pivot_scalars(design, row, state, up, pivot, free, inside)
            assert {name: ctx.get(getattr(block, name)) for name in expected} == expected, (row, state, up)
            endings.add((expected["pivots"], expected["next_state"] >> 1))
        assert endings == {(1, Kind.ACTIVE), *((pivots, kind) for pivots in (0, 1) for kind in (Kind.ZERO, Kind.END))}

    simulate(block, bench)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize(
    ("ends", "flags", "status"),
    [
        (True, [], Status.SOLVED),
        (True, ["broken"], Status.MAX_ITER),
        (False, [], Status.MAX_ITER),
        (True, ["broken", "saturated"], Status.MULTIPLIER_LIMIT),
        (True, ["saturated", "out_of_range"], Status.OUT_OF_RANGE),
    ],
)
def test_supervisor_ends_each_solve_even_if_the_sequencer_never_does(moving, ends, flags, status):
    design = random_design(0, budget=20, moving=moving)
    block, schedule = Supervisor(design), design.schedule
    # Twice, since nothing may be left over from one solve to the next.
    finish, each = 12 if ends else design.deadline - 1, schedule.reads // schedule.outputs
    cycles = np.tile(np.arange(design.deadline + schedule.output()), 2)
    inputs = {"start": cycles == 0, "busy": (cycles != finish) | (not ends), "stepped": np.isin(cycles, (5, 6, 9))}
    inputs |= dict.fromkeys(flags, cycles >= 0)
    names = ("finish", "write", "release", "late", "status", "iterations")
    driven = [(getattr(block, name), words) for name, words in inputs.items()]
    seen = dict(
        zip(names, waveforms(block, driven, [getattr(block, name) for name in names], len(cycles)), strict=True)
    )
    writes = [finish + OUTPUT_LATENCY + each * (k + 1) for k in range(schedule.outputs)]
    expected = {"finish": [finish], "write": writes, "release": [writes[-1] + 1]}
    for name, high in (expected | {"late": list(range(design.budget, finish + 2))}).items():
        assert cycles[np.flatnonzero(seen[name])].tolist() == 2 * high, name
    assert (seen["status"][-1], seen["iterations"][-1]) == (status, 4)


def test_gap_test():
    """Sums of 9 and then 10 against a limit of 9. A negative multiplier counts one less than its size."""
    block = GapTest(bits=6, limit=9)
    inputs = [
        (block.multiplier, [4, 31, -6, 0, 0, 0, 4, -6, 1, 31, 31, 31, 0, 0]),
        (block.valid, [1, 0, 1, 0, 0, 0, 1, 1, 1, 1, 1, 1, 0, 0]),
        (block.clear, [0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1]),
    ]
    (seen,) = waveforms(block, inputs, [block.too_large], 16)
    assert list(seen) == [0] * 10 + [1] * 4 + [0] * 2
