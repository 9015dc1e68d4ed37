"""Seeded active-set designs that no search has shaped, and what the model does on them."""

from contextlib import suppress
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from almforge.analysis.active_set.quantise import root_table
from almforge.analysis.active_set.starts import _swept
from almforge.analysis.words import TooShort
from almforge.golden.active_set.arithmetic import rough_log
from almforge.golden.active_set.data import Start
from almforge.golden.active_set.design import ActiveSetDesign
from almforge.golden.active_set.model import Solver
from almforge.golden.active_set.rows import Kind, Rows
from almforge.golden.formats import Format
from almforge.golden.interface import InputWord, OutputWord, Status


def random_design(
    seed, *, bits=24, rows=7, variables=4, inputs=3, outputs=2, moving=False, gain=1.0, starts=0, steps=30, **fields
):
    """Of its rows, 1 is an equality, 2 and 3 are soft, 4 depends on two others, 5 is zero and 6 has one limit.

    The budget pays for about so many `steps`. A `gain` of 4 saturates. Any other field of the design can be given.
    """
    rng = np.random.default_rng(seed)
    word = Format(bits, bits - 1 - max(2, bits // 5))
    port = Format(min(bits, max(32, word.fraction + 2)), 0)
    one, top = 1 << word.fraction, word.largest / (1 << word.fraction)

    def words(numbers):
        return np.clip(np.round(np.multiply(numbers, one)), -word.largest, word.largest).astype(np.int64)

    C = rng.normal(size=(max(rows, 7), variables))
    C[4] = C[0] - C[3] / 2
    C *= np.sqrt(top) * rng.uniform(0.5, 0.98, (len(C), 1)) / np.linalg.norm(C, axis=1, keepdims=True)
    C[5] = 0
    lower, upper = rng.uniform(0.05, 0.3, (2, len(C))) * [[-top], [top]]
    lower[1], lower[6] = upper[1] / 4, -2 * top
    upper[1] = lower[1]
    hard = ~np.isin(np.arange(len(C)), (2, 3))
    box = np.where(hard, top / 2, rng.uniform(0.02, 0.1, len(C)))
    margin = rough_log(np.full(len(C), int(8 * top))) - 1
    order = rng.permutation(len(C))[:rows]
    columns = (words(lower), words(upper), words(-box), words(box), hard, margin)

    returned, port_top = outputs * (3 if moving else 1), port.largest / one
    offsets = rng.normal(size=(inputs + 1, rows + returned)) * gain * 0.35 / np.sqrt(inputs + 1)
    offsets *= np.repeat([top, port_top], [rows, returned])
    response = rng.normal(size=(variables, returned)) * port_top / np.sqrt(top) / 8
    if moving:
        response *= np.tile([0, 0, 1], outputs)
        offsets[-1, rows:] += np.tile([-0.2, 0.2, 0], outputs) * port_top
    bounds = np.where(np.arange(outputs) % 2, port.largest, port.largest // 3) * np.array([[-1], [1]])
    ports = tuple(InputWord(f"in{i}", i, 0.0, 1 / one, -one, one) for i in range(inputs))
    design = ActiveSetDesign(
        name="random",
        word=word,
        port_bits=port.bits,
        inputs=ports or (InputWord("start", None, 0.0, 1.0, 0, 0),),
        outputs=tuple(OutputWord(f"out{i}", 0.0, 1 / one, None, None) for i in range(outputs)),
        rows=Rows(*(column[order] for column in columns)),
        offsets=words(offsets if inputs else np.vstack([0 * offsets, offsets])),
        matrix=words(C[order] @ np.hstack([C[order].T, response])),
        relaxed_diagonal=words((C[order] ** 2).sum(axis=1) * 1.03),
        output_bounds=bounds,
        root_table=root_table(word),
        **{"history": 12, "budget": 1 << 12, "lanes": 3}
        | {"working_groups": -(-rows // fields.get("lanes", 3))}
        | fields,
    )
    if "budget" not in fields:
        design = replace(design, budget=design.schedule.offsets(True) + steps * design.cycles_per_iteration)
    return replace(design, starts=_starts(design, starts, rng))


def _starts(design, count, rng):
    """Any sets of independent rows will do, and any scores: nothing before the check is trusted."""
    found, size = [], design.working_rows
    while len(found) < count:
        kinds = rng.choice([Kind.ZERO, Kind.END, Kind.ACTIVE], size, p=[0.7, 0.1, 0.2])
        kinds[(kinds == Kind.END) & design.rows.hard[:size]] = Kind.ZERO
        states = 2 * kinds + rng.integers(2, size=size) * (kinds != Kind.ZERO)
        score = rng.integers(-design.word.largest // 3, design.word.largest // 3, len(design.offsets))
        with suppress(TooShort, np.linalg.LinAlgError):
            found.append(Start(score, *_swept(design, states)))
    return tuple(found)


def random_words(design, count, seed=0):
    """Of all sizes, so that some instances break no row."""
    rng = np.random.default_rng(seed)
    high = np.array([word.high for word in design.inputs])
    return (rng.uniform(-1, 1, (count, len(high))) * high * rng.random((count, 1)) ** 0.3).astype(np.int64)


def reached(design, words):
    """The names of the operations, the corner cases and the statuses that cold solves of these words meet."""
    seen = set()

    class Watched(Solver):
        def leave(self, choice, *, holding=False):
            super().leave(choice, holding=holding)
            full = self.age == design.history
            facts = {"blocked": True, "late while blocked": self.late, "full while blocked": full}
            seen.update(name for name, holds in facts.items() if holding and holds)

        def start(self):
            super().start()
            alike = [one for one in design.starts if np.array_equal(one.columns, self._columns)]
            if self._columns is not alike[0].columns:
                seen.add("shared columns")

        def outputs(self):
            words, limited = super().outputs()
            with patch.object(Solver, "gap_is_small", lambda _: True):
                if limited and not super().outputs()[1] and self.choose() is None:
                    seen.add("only the gap is too large")
            return words, limited

    def observe(operation, solver):
        facts = {
            operation: True,
            "full": solver.age == design.history,
            "late": solver.late,
            "wide": solver.wide,
            "saturated": (abs(solver.free) == design.word.largest).any(),
            "soft row at its weight": ((solver.state >> 1 == Kind.END) & ~design.rows.hard).any(),
            "equality": ((solver.state >> 1 == Kind.ACTIVE) & (design.rows.lower == design.rows.upper)).any(),
        }
        seen.update(name for name, holds in facts.items() if holds)

    with patch("almforge.golden.active_set.design.Solver", Watched):
        results = design.solve(words, observe=observe)
    return seen | {Status(status).name.lower() for status in results.status}
