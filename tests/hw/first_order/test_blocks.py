"""Each block of the core against the golden functions, with its latency measured."""

from dataclasses import replace

import numpy as np
import pytest
from hw_bench import measured_latency, waveforms
from random_designs import random_design

from almforge.golden.first_order import elements
from almforge.golden.first_order.program import Array, Block, Kind, Table
from almforge.golden.formats import Format, Formats, clamp, round_shift, saturate
from almforge.golden.interface import InputWord
from almforge.golden.pipeline import READ_LATENCY
from almforge.hw.first_order.elements import Comparator, Interpolator, Momentum, MultiplierEstimate
from almforge.hw.first_order.mac import MacRow
from almforge.hw.first_order.program import Program
from almforge.hw.first_order.sequencer import Sequencer, TerminationCheck
from almforge.hw.first_order.store import CoefficientStore, SegmentStore
from almforge.hw.lib.arithmetic import BoxClamp
from almforge.hw.lib.streams import InputPort, OutputPort

COUNT = 400


def draws(bits, rows=1, seed=0):
    """Short words, so that ties and the ends of the format come up often."""
    return np.random.default_rng(seed).integers(-(1 << (bits - 1)), 1 << (bits - 1), (rows, COUNT))


def high_cycles(wave):
    return np.flatnonzero(wave).tolist()


def test_box_clamp():
    value, *ends = draws(5, 3)
    lower, upper = np.sort(ends, axis=0)
    point, block = clamp(value, lower, upper), BoxClamp(bits=5)
    inputs = {"value": value, "lower": lower, "upper": upper}
    assert measured_latency(block, inputs, {"point": point, "moved": point != value}) == block.latency


def test_multiplier_estimate():
    value, *ends = draws(5, 3)
    lower, upper = np.sort(ends, axis=0)
    least, most = np.abs(draws(3, 2, seed=1)) * [[-1], [1]]
    excess = value - clamp(value, lower, upper)
    rows = Block("rows", Kind.ROW, COUNT, multiplier_min=least, multiplier_max=most, hard=np.ones(COUNT, bool))
    multiplier, _ = elements.project_multiplier(rows, excess)
    block = MultiplierEstimate(value_bits=5, multiplier_bits=4)
    inputs = {"value": value, "lower": lower, "upper": upper, "least": least, "most": most}
    inputs |= {"floor": lower + least, "ceiling": upper + most}
    expected = {"multiplier": multiplier, "under": excess < least, "over": excess > most}
    assert measured_latency(block, inputs, expected) == block.latency


@pytest.mark.parametrize(("momentum", "shift"), [(1, 1), (7, 3), (0b10101010101010101, 17)])
def test_momentum(momentum, shift):
    point, previous = draws(6, 2)
    restart = np.arange(COUNT) % 7 == 0
    variables = Block("x", Kind.VARIABLE, COUNT, momentum=momentum, momentum_shift=shift)
    ahead = elements.momentum(variables, point, np.where(restart, point, previous))
    operand = saturate(ahead, Format(6, 0))
    block = Momentum(value_bits=6, operand_bits=6, momentum=momentum, shift=shift)
    inputs = {"point": point, "previous": previous, "restart": restart}
    assert measured_latency(block, inputs, {"operand": operand, "cut": operand != ahead}) == block.latency


@pytest.mark.parametrize(
    ("shift", "dsp_bits", "in_logic"), [(0, 18, False), (3, 18, False), (4, 4, False), (4, 4, True)]
)
def test_interpolator(shift, dsp_bits, in_logic):
    table = Table(draws(12)[0, :6], -3 << shift, shift)
    value = draws(shift + 4)[0]
    update = elements.interpolate(table, value)
    operand = saturate(update.operand, Format(11, 0))
    block = Interpolator(table=table, value_bits=shift + 4, operand_bits=11, dsp_bits=dsp_bits, in_logic=in_logic)
    expected = {"operand": operand, "saturated": update.saturated | (operand != update.operand)}
    assert measured_latency(block, {"value": value}, expected) == block.latency


def test_comparator():
    residual, threshold = draws(4)[0], np.abs(draws(3, seed=1)[0])
    block, inputs = Comparator(residual_bits=4, threshold_bits=4), {"residual": residual, "threshold": threshold}
    assert measured_latency(block, inputs, {"exceeds": np.abs(residual) > threshold}) == block.latency


@pytest.mark.parametrize(("lanes", "bits"), [(1, (6, 6)), (13, (5, 6)), (3, (9, 7)), (2, (11, 16))])
def test_mac_row(lanes, bits):
    """DSP blocks of 6 bits bring up whole words, limbs in LUTs and several limbs."""
    value, shifts, slots = Format(30, 0), [2, 5], 60
    row = MacRow(
        formats=Formats(Format(bits[0], 0), Format(bits[1], 0), value, value, Format(6, 0), value),
        lanes=lanes,
        dsp_bits=6,
        shifts=shifts,
        term_bits=2,
    )
    coefficients, operands = draws(bits[0], lanes)[:, :slots], draws(bits[1], lanes, seed=1)[:, :slots]
    bias, offset, multiplier_term = draws(6, 3, seed=2)[:, :slots]
    firsts = np.array([0, 1, 2, 5, 7, 8, 20, 21, 30, 33, 34, 50])
    first = np.isin(np.arange(slots), firsts)
    scale = np.cumsum(first) % 2
    shift = np.array(shifts)[scale[firsts]]
    sums = np.add.reduceat((coefficients * operands).sum(axis=0), firsts) + (multiplier_term[firsts] << (shift - 2))
    expected = round_shift(sums, shift) + bias[firsts] + offset[firsts]

    late = {"first": first, "scale": scale, "bias": bias, "offset": offset, "multiplier_term": multiplier_term}
    inputs = [(getattr(row, name), [0] * (row.latency - 3) + list(words)) for name, words in late.items()]
    inputs += [*zip(row.coefficients, coefficients, strict=True), *zip(row.operands, operands, strict=True)]
    (seen,) = waveforms(row, inputs, [row.value], slots + row.latency)
    lasts = np.append(firsts[1:], slots) - 1
    assert np.array(seen)[lasts + row.latency].tolist() == expected.tolist()


@pytest.mark.parametrize(("size", "wait"), [(3, 0), (7, 2)])
def test_segment_store_shows_the_old_bank_until_the_swap(size, wait):
    store = SegmentStore(size=size, lanes=4, writers=2, bits=8, banked=True)
    groups, chunk = -(-size // 2), (size - 1) // 4
    words = np.arange(1, 4 * groups + 1).reshape(2 * groups, 2)
    inputs = [(port, [0, *words[:, writer]]) for writer, port in enumerate(store.data)]
    inputs += [(store.write, [1] * 2 * groups), (store.chunk, [chunk] * 30)]
    inputs += [(store.swap, [cycle in (0, 15) for cycle in range(30)])]
    (seen,) = waveforms(store, inputs, [store.words[(size - 1) % 4]], 30)
    old, new = size, size + 2 * groups
    assert seen.index(old) == groups + wait
    assert seen.index(new) == 16 + store.latency
    assert set(seen[seen.index(old) : seen.index(new)]) == {old}


def test_coefficient_store_takes_run_time_entries():
    design = next(
        design
        for design in (random_design(seed, "rows", bits=(12, 14), array=Array(2, 6)) for seed in range(20))
        if design.operand_inputs < len(design.inputs)
    )
    program, count = Program(design), len(design.inputs)
    store, expected = CoefficientStore(program), program.coefficients()
    for index, cell in program.cells.items():
        expected[cell.address, cell.unit, cell.lane] = -1 - index
    begin = READ_LATENCY + count
    inputs = [
        (store.index, range(count)),
        (store.write, [0] * READ_LATENCY + [1] * count),
        (store.data, [0] * READ_LATENCY + [-1 - index for index in range(count)]),
        (store.address, [0] * begin + list(range(len(expected)))),
    ]
    ports = [port for row in store.coefficients for port in row]
    seen = np.array(waveforms(store, inputs, ports, begin + len(expected) + store.latency))
    assert (seen.T[begin + store.latency :] == expected.reshape(len(expected), -1)).all()


@pytest.mark.parametrize("warm", [0, 1])
def test_sequencer_loops_until_finish_and_drops_what_it_had_fetched(warm):
    program = Program(random_design(0, "fused", warm=True))
    sequencer = Sequencer(program)
    running = [0, *(program.warm if warm else program.cold), *program.loop, *program.loop, *program.loop[:3]]
    addresses = [*running, *program.output, 0, 0, 0]
    inputs = [(sequencer.start, [1]), (sequencer.warm, [warm]), (sequencer.finish, [0] * (len(running) - 1) + [1])]
    seen, lasts = waveforms(sequencer, inputs, [sequencer.address, sequencer.instruction.last], len(addresses))
    assert seen == addresses
    fetched = [*running[:-READ_LATENCY], *[0] * READ_LATENCY, *addresses[len(running) : -READ_LATENCY]]
    assert lasts[READ_LATENCY:] == [program.instructions[address].last for address in fetched]


@pytest.mark.parametrize(("passes", "ends"), [(4, 4), (9, 6)])
def test_judge_ends_on_a_pass_or_the_limit(passes, ends):
    """Iteration k is judged in cycle 5k. Only the first leaves its variables settled."""
    termination = TerminationCheck(replace(random_design(0, "rows"), iteration_limit=6, inner_limit=3, inner_shift=1))
    cycles = np.arange(5 * ends + 2)
    inputs = [
        (termination.start, [1]),
        (termination.decide, (cycles % 5 == 0) & (cycles > 0)),
        (termination.failed, np.isin(cycles, [5 * k - k % 3 for k in range(1, passes)])),
        (termination.inner_failed, cycles > 5),
        (termination.saturated, cycles == 18),
    ]
    ports = [
        termination.finish,
        termination.outer_step,
        termination.iterations,
        termination.converged,
        termination.ended_saturated,
    ]
    finish, outer_step, *endings = waveforms(termination, inputs, ports, len(cycles))
    assert high_cycles(finish) == [5 * ends + 1]
    assert outer_step[5::5] == [0, 1, 0, 0, 1, 0][:ends]
    assert [wave[-1] for wave in endings] == [ends, passes == ends, ends == 4]


@pytest.mark.parametrize("latency", [2, 3])
@pytest.mark.parametrize(("sent", "stored"), [([-4, 7, 0], [-4, 7, 0]), ([-5, 9, 1], [-4, 7, 0])])
def test_intake_clamps_one_packet_and_then_closes(latency, sent, stored):
    words = [InputWord("x", 0, 0.0, 1.0, low, high) for low, high in [(-4, 4), (2, 7), (0, 0)]]
    input_port = InputPort(words=words, bits=5, latency=latency)
    inputs = [
        (input_port.valid, [1, 0] + [1] * 8),
        (input_port.data, [sent[0], 15, *sent[1:]]),
        (input_port.reopen, [0] * 9 + [1]),
    ]
    ports = [input_port.ready, input_port.start, input_port.write, input_port.word, input_port.out_of_range]
    ready, start, write, word, out_of_range = waveforms(input_port, inputs, ports, 11)
    assert (high_cycles(ready), high_cycles(start)) == ([0, 1, 2, 3, 10], [3])
    assert high_cycles(write) == [latency, 2 + latency, 3 + latency]
    assert [word[cycle] for cycle in high_cycles(write)] == stored
    assert out_of_range[9:] == [sent != stored, 0]


def test_outlet_holds_each_word_until_it_is_taken():
    output_port = OutputPort(size=5, writers=2, bits=8)
    inputs = [(output_port.write, [1, 1, 1]), (output_port.words[0], [1, 3, 5]), (output_port.words[1], [2, 4, -1])]
    inputs += [(output_port.release, [0, 1]), (output_port.ready, [1, 1, 1, 0, 0, 1, 1, 1, 0, 1, 1, 1])]
    valid, data, last, done = waveforms(
        output_port, inputs, [output_port.valid, output_port.data, output_port.last, output_port.done], 12
    )
    assert (high_cycles(valid), data[2:10]) == (list(range(2, 10)), [1, 2, 2, 2, 3, 4, 5, 5])
    assert (high_cycles(last), high_cycles(done)) == ([8, 9], [9])
