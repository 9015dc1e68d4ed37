"""Whether a core that no search made, such as one from an edited file, has parts that fit each other."""

import math

import numpy as np

from almforge.golden.active_set.arithmetic import LOG_BITS, LONGEST_WORD, MOST_TERMS, SEGMENT_BITS, root_bits
from almforge.golden.active_set.data import CoreData
from almforge.golden.active_set.rows import STATE_BITS, Kind
from almforge.golden.formats import Words
from almforge.golden.interface import InputWord, OutputWord
from almforge.golden.resources import parts

_MOST_CYCLES = 1 << 30


def require_consistent(core: CoreData) -> None:
    """Raises ValueError, naming what is wrong."""
    word, rows, size, outputs = core.word, core.rows, len(core.rows), len(core.outputs)
    values, terms = size + outputs * (3 if core.has_moving_limits else 1), len(core.inputs) + 1
    _require("the word's bits", word.bits, 8, LONGEST_WORD)
    _require("the word's fraction", word.fraction, word.bits // 2, word.bits - 3)
    _require("port_bits", core.port_bits, 2, word.bits)
    _require("the number of inputs, rows and outputs", min(terms - 1, size, outputs), 1, MOST_TERMS)
    _require("the terms of a sum", core.most_terms, 1, MOST_TERMS)
    _require("history", core.history, 1, MOST_TERMS)
    _require("budget", core.budget, 2, _MOST_CYCLES)
    _require("sum_limit", core.sum_limit or 0, 0, 2 * word.largest)
    _require("lanes", core.lanes, 1, values)
    _require("working_groups", core.working_groups, 1, parts(size, core.lanes))
    _require("dsp_bits", core.dsp_bits, 4, LONGEST_WORD + 10)
    _require("the number of starts", len(core.starts), 0, MOST_TERMS)
    _require("the root's degree", core.root_table.shape[1] - 1, 1, 8)
    _shaped("root_table", core.root_table[:, 0], 2 << SEGMENT_BITS)
    if not bounds_its_roots(core.root_table):
        raise ValueError("root_table must keep every root from 0 to 2")
    _shaped("offsets", core.offsets, terms, values)
    _shaped("matrix", core.matrix, size, values)
    _shaped("relaxed_diagonal", core.relaxed_diagonal, size)
    for name, column in vars(rows).items():
        _shaped(f"rows.{name}", column, size)
    _shaped("output_bounds", core.output_bounds, 2, outputs)
    if (
        (rows.lower > rows.upper).any()
        or (np.diff(core.output_bounds, axis=0) < 0).any()
        or (rows.least > 0).any()
        or (rows.most < 0).any()
    ):
        raise ValueError("limits are crossed, or a multiplier box lacks 0")
    if not np.isin(rows.hard, (0, 1)).all():
        raise ValueError("rows.hard must be true or false")
    _require("a row's margin", int(np.abs(rows.margin - (1 << (LOG_BITS - 1))).max()), 0, 1 << (LOG_BITS - 1))
    for start in core.starts:
        working = core.working_rows
        _shaped("a start's score", start.score, terms)
        _shaped("a start's values", start.values, terms, working)
        _shaped("a start's diagonal", start.diagonal, working)
        _shaped("a start's columns", start.columns, working, working)
        if (start.diagonal % (1 << STATE_BITS) >> 1 == Kind.INSIDE).any():
            raise ValueError("a start holds a multiplier inside its box")
    words: list[InputWord | OutputWord] = [*core.inputs, *core.outputs]
    for one in words:
        if not (math.isfinite(one.center) and 1e-200 < abs(one.step) < 1e200):
            raise ValueError(f"the scale of {one.name} is out of range")
    for port in core.inputs:
        _require(f"the low end of {port.name}", port.low, -word.largest, port.high)
        _require(f"the high end of {port.name}", port.high, port.low, word.largest)


def bounds_its_roots(table: Words) -> bool:
    """A root does not saturate, and fits the word if it is from 0 to 2 before its shift. Each product is floored."""
    constant, *terms = table.T.astype(object)
    reach = (np.abs(terms) + 1).sum(axis=0)
    return bool(((reach <= constant) & (constant + reach < 2 << root_bits(table))).all())


def _require(name: str, number: int, least: int, most: int) -> None:
    if not least <= number <= most:
        raise ValueError(f"{name} must be from {least} to {most}")


def _shaped(name: str, words: Words, *shape: int) -> None:
    if words.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}")
