"""Small seeded designs that solve nothing in particular, but reach every feature of the datapath."""

import numpy as np

from almforge.analysis.first_order.ranges import with_proved_formats
from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import INPUT, PREVIOUS_INPUT, Array, Block, Kind, Phase, Role, Table
from almforge.golden.formats import Format, Formats
from almforge.golden.interface import Coefficient, InputWord, OutputWord

SHAPES = ("fused", "two_products", "gradient", "rows", "smooth")


def random_design(seed, shape=None, *, bits=None, array=None, warm=None, name="random", screened=0):
    """`bits` is (coefficient, operand). What is not given is drawn, but for the number of screened rows."""
    rng = np.random.default_rng(seed)
    shape = shape or SHAPES[seed % len(SHAPES)]
    bits = bits or [(18, 18), (18, 18), (12, 14), (18, 27), (24, 18), (35, 35), (40, 50)][rng.integers(7)]
    units = int(rng.integers(1, 4))
    array = array or Array(units, units * int(rng.integers(1, 4)))
    warm = bool(rng.integers(2)) if warm is None else warm
    return _Builder(rng, *bits).design(name, shape, array, warm, screened)


def random_words(design, count, seed=0):
    """Input words inside the range, at every scale."""
    rng = np.random.default_rng(seed)
    low, high = np.array([(word.low, word.high) for word in design.inputs]).T
    words = rng.integers(low, high + 1, (count, len(low)))
    return np.clip(words >> rng.integers(0, 4, (count, 1)), low, high)


class _Builder:
    def __init__(self, rng, coefficient_bits, operand_bits):
        self.rng = rng
        self.coefficient = Format(coefficient_bits, coefficient_bits - 1)
        self.operand = Format(operand_bits, operand_bits - 1)
        inputs = int(rng.integers(1, 5))
        self.sizes = {INPUT: inputs, PREVIOUS_INPUT: inputs}
        self.blocks, self.setup = [], []

    def words(self, size, low, high):
        return np.round(self.rng.uniform(low, high, size) * self.operand.largest).astype(np.int64)

    def phase(self, role, block, segments, gain=0.6, bias=(-0.05, 0.05)):
        rng, size = self.rng, self.sizes[block]
        shift = self.coefficient.fraction - int(rng.integers(3))
        spread = gain / np.sqrt(sum(self.sizes[segment] for segment in segments) or 1)
        matrices = {}
        for segment in segments:
            shape = (size, self.sizes[segment])
            matrix = rng.uniform(-spread, spread, shape) * (rng.random(shape) < rng.choice([0.3, 1.0]))
            matrices[segment] = np.round(np.clip(matrix, -0.99, 0.99) * 2**shift).astype(np.int64)
        return Phase(role, block, matrices, shift, self.words(size, *bias))

    def block(self, name, kind, *, tested=True, momentum=False, more=0):
        rng = self.rng
        size = self.sizes[name] = int(rng.integers(1, 8)) + more
        fields = {}
        if kind is not Kind.OUTPUT and rng.random() < 0.8:
            self.setup.append(self.phase(Role.OFFSET, name, [INPUT], 1.2))
        if kind is Kind.SMOOTH:
            knots = np.sort(self.words(int(rng.integers(9, 17)), -0.7, 0.7))
            fields["table"] = Table(knots, -int(0.7 * self.operand.largest), self.operand.bits - 4)
        else:
            for role, span in ((Role.LOWER, (-0.4, -0.02)), (Role.UPPER, (0.02, 0.4))):
                if rng.random() < 0.3:
                    self.setup.append(self.phase(role, name, [INPUT], 0.3, span))
                else:
                    edge = (self.operand.largest + 1) * int(np.sign(span[0]))
                    fields[role.value] = np.where(rng.random(size) < 0.25, edge, self.words(size, *span))
        if kind in (Kind.ROW, Kind.ADMM_ROW):
            fields["multiplier_min"] = self.words(size, -1, -0.3) * (rng.random(size) < 0.8)
            fields["multiplier_max"] = self.words(size, 0.3, 1) * (rng.random(size) < 0.8)
            fields["hard"] = rng.random(size) < 0.5
            fields["carry_shift"] = int(rng.integers(1, 4)) if kind is Kind.ADMM_ROW else 0
        if tested and kind not in (Kind.SMOOTH, Kind.OUTPUT):
            fields["threshold"] = 1 + self.words(size, *((0.02, 0.2) if kind is Kind.ROW else (0.001, 0.02)))
        if momentum:
            fields["momentum_shift"] = int(rng.integers(3, 9))
            fields["momentum"] = int(rng.integers(1, 1 << fields["momentum_shift"]))
        self.blocks.append(Block(name, kind, size, **fields))

    def loop(self, shape):
        def step(block, *segments):
            return self.phase(Role.STEP, block, segments)

        if shape == "fused":
            self.block("rows", Kind.ADMM_ROW)
            return ((step("rows", "rows"),),)
        if shape == "two_products":
            self.block("x", Kind.VARIABLE, tested=False)
            self.block("rows", Kind.ADMM_ROW)
            return (step("x", "rows"),), (step("rows", "x", "rows"),)
        self.block("x", Kind.VARIABLE, momentum=self.rng.random() < 0.7)
        if shape == "gradient":
            return ((step("x", "x"),),)
        self.block("rows", Kind.ROW)
        forces = ["rows"]
        if shape == "smooth":
            for name in ("curve0", "curve1")[: self.rng.integers(1, 3)]:
                self.block(name, Kind.SMOOTH)
                forces.append(name)
        return tuple(step(name, "x") for name in forces), (step("x", "x", *forces),)

    def inputs(self, loop, rewritten):
        reach = self.operand.largest - 1
        inputs = [
            InputWord(f"theta[{i}]", i, 0.25, 2.0**-self.operand.fraction, -reach, reach - 3 * i)
            for i in range(self.sizes[INPUT])
        ]
        for phase in (phase for stage in loop for phase in stage if rewritten):
            for segment, matrix in phase.matrices.items():
                row, column = (int(self.rng.integers(size)) for size in matrix.shape)
                matrix[row, column] = 0
                target, index, reach = (
                    Coefficient(phase.block, segment, row, column),
                    len(inputs),
                    1 << (phase.shift - 2),
                )
                inputs.append(InputWord(f"A[{index}][0]", index, 0.0, 2.0**-phase.shift, -reach, reach // 2, target))
        return tuple(inputs)

    def design(self, name, shape, array, warm, screened):
        rng = self.rng
        loop = self.loop(shape)
        stateful = [block.name for block in self.blocks if block.threshold is not None]
        self.block("outputs", Kind.OUTPUT, more=screened)
        has_rows = shape in ("rows", "smooth")
        design = FirstOrderDesign(
            name=name,
            formats=Formats(self.coefficient, *[self.operand] * 5),
            array=array,
            inputs=self.inputs(loop, has_rows and rng.random() < 0.6),
            outputs=tuple(
                OutputWord(f"x[{i}]", 0.5, 2.0**-self.operand.fraction, -0.25, None)
                for i in range(self.sizes["outputs"] - screened)
            ),
            blocks=tuple(self.blocks),
            setup=tuple(self.setup),
            cold_start=tuple(self.phase(Role.START, block, [INPUT][: rng.integers(2)], 2.0) for block in stateful),
            warm_start=tuple(self.phase(Role.START, block, [INPUT, PREVIOUS_INPUT, *stateful]) for block in stateful)
            if warm
            else None,
            loop=loop,
            output=self.phase(Role.STEP, "outputs", [stateful[0], INPUT], 1.5),
            iteration_limit=int(rng.integers(4, 20)),
            inner_limit=int(rng.integers(1, 5)) if has_rows else 1,
            inner_shift=int(rng.integers(3)) if has_rows and rng.random() < 0.6 else None,
            crossing_slack=2,
        )
        return with_proved_formats(design)


def assert_same(got, expected):
    for name in ("words", "status", "iterations", "cycles"):
        np.testing.assert_array_equal(getattr(got, name), getattr(expected, name), name)
