"""Two IP folders that the tests share, and a handle on a simulated wrapper."""

from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from random_designs import random_design, random_words

from almforge.golden.first_order.design import FirstOrderDesign
from almforge.golden.first_order.program import Array
from almforge.golden.interface import Status, solve_in_turn
from almforge.hw.ip.bus_layout import Layout
from almforge.hw.ip.folder import ip_files
from almforge.hw.lib.names import identifier
from almforge.sim.runner import open_bench

HOSTILE = 'verilator */ "x" \\\n#error `define ??/ <script>|%s é模型: {{ 1 }}'
KINDS = ("narrow", "wide")


@dataclass(frozen=True)
class Core:
    design: FirstOrderDesign
    files: dict

    @property
    def name(self):
        return identifier(self.design.name)

    @property
    def layout(self):
        return Layout.of(self.design)

    def instances(self, count):
        """Words and warm wishes, with near neighbours among them so that a warm start tells."""
        words = random_words(self.design, count, seed=1)
        words[1::3] = words[0::3][: len(words[1::3])]
        return words, [index % 4 > 0 for index in range(count)]

    def expected(self, words, warm):
        """As answer packets."""
        results = solve_in_turn(self.design, np.asarray(words), warm)
        return np.column_stack([results.status, results.iterations, results.words]).tolist()

    def signed(self, word):
        return word - ((word >> (self.layout.word_bits - 1)) << self.layout.word_bits)

    @contextmanager
    def bus(self, wrapper):
        """Yields call(name, *arguments), for the methods of `axi_bench.Ends`."""
        top = f"{self.name}_{wrapper}"
        verilog = {name: self.files[name] for name in (f"{self.name}.v", f"{top}.v")}
        with open_bench(verilog, top, "axi_bench") as bench:
            yield lambda name, *arguments: bench.ask({"call": name, "arguments": arguments})["value"]

    def write(self, folder):
        folder.mkdir(exist_ok=True)
        for name, text in self.files.items():
            (folder / name).write_text(text, encoding="utf-8")
        return folder


def _settles(design):
    """Whether instances end solved, sooner when warm, and with more than one word on each side."""
    words = random_words(design, 4, seed=1).repeat(2, axis=0)
    results = solve_in_turn(design, words, [False, True] * 4)
    sooner = (results.iterations[1::2] != results.iterations[::2]).all()
    return (results.status == Status.SOLVED).all() and sooner and min(len(design.inputs), len(design.outputs)) > 2


@cache
def core(kind):
    """Narrow: named by a keyword. Wide: 50-bit words, and hostile text wherever a user can put some."""
    bits, name = ((18, 18), "module") if kind == "narrow" else ((20, 50), HOSTILE)
    designs = (random_design(seed, "fused", bits=bits, array=Array(1, 2), warm=True, name=name) for seed in range(500))
    design = next(filter(_settles, designs))
    inputs = [replace(word, center=0.1 * i - 0.3, step=word.step / 0.7) for i, word in enumerate(design.inputs)]
    outputs = [replace(word, center=0.3 + i, step=word.step * 1.3) for i, word in enumerate(design.outputs)]
    outputs[0] = replace(outputs[0], low=0.29, high=0.31)
    if kind == "wide":
        inputs = [replace(word, name=HOSTILE, source=len(inputs) - 1 - word.source) for word in inputs]
        outputs = [replace(word, name=("", "OF_RANGE", HOSTILE)[i % 3]) for i, word in enumerate(outputs)]
    design = replace(design, inputs=tuple(inputs), outputs=tuple(outputs))
    guarantees = [{"claim": name, "bound": 0.001, "basis": "sampled", "assumes": name}]
    return Core(design, ip_files(design, guarantees, random_words(design, 4, seed=1).repeat(2, axis=0)))
