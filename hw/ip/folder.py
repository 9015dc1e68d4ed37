"""The IP folder: everything that an FPGA engineer needs to use one core."""

import re
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from amaranth import ClockDomain, Module
from amaranth.lib import wiring
from amaranth.lib.wiring import In

from almforge.golden.formats import Words
from almforge.golden.interface import Design, Status, solve_in_turn, solve_within
from almforge.hw.ip import bus_layout
from almforge.hw.ip.axi_lite import LiteWrapper
from almforge.hw.ip.axi_stream import StreamWrapper
from almforge.hw.ip.bus_layout import Layout
from almforge.hw.lib.names import identifier
from almforge.hw.ports import core_ports
from almforge.hw.verilog import core_verilog, design_label, to_verilog

# An event-driven simulator runs a few thousand cycles a second, and the testbench holds three cores.
_MOST_VECTORS = 8
_VECTOR_CYCLES = 10_000
_LONGEST_VECTOR_CYCLES = 10_000_000
_TEMPLATES = {
    ".h": "driver.h.j2",
    ".core": "fusesoc.core.j2",
    ".md": "datasheet.md.j2",
    "_tb.v": "testbench.v.j2",
    ".vlt": "waivers.vlt.j2",
}
_WRAPPERS = {"axis": (StreamWrapper, "AXI4-Stream"), "axil": (LiteWrapper, "AXI4-Lite")}

# By the name of an input or output, such as x0[1]: the user's spelling, such as x0[speed], and the unit.
Spellings = Mapping[str, tuple[str, str]]


def ip_files(
    design: Design, guarantees: Sequence[Mapping[str, Any]], words: Words, spellings: Spellings | None = None
) -> dict[str, str]:
    """The folder's files by name. The testbench takes its vectors from `words`, a row for each instance."""
    name, layout = identifier(design.name), Layout.of(design)
    files = {f"{name}.v": core_verilog(design)}
    for ending, (wrapper, bus) in _WRAPPERS.items():
        module, purpose = f"{name}_{ending}", f"the {bus} wrapper of {design_label(design)}, whose core is in {name}.v"
        files[f"{module}.v"] = to_verilog(_WithAxiClock(wrapper(design, layout)), module, purpose)
    facts = _facts(design, layout, spellings or {}) | {"guarantees": guarantees, "vectors": _vectors(design, words)}
    return files | {name + ending: render(template, **facts) for ending, template in _TEMPLATES.items()}


def render(template: str, **facts: Any) -> str:
    """Nothing is escaped unless the template says so: the user's text needs `c_string` or `markdown`."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda file: resources.files("almforge.hw.ip").joinpath(file).read_text("utf-8")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"c_string": _c_string, "c_double": _c_double, "markdown": _markdown, "packed": _packed}
    return environment.get_template(template).render(bus=bus_layout, **facts)


class _WithAxiClock(wiring.Component):
    """The same ports, with `aclk` and `aresetn` in place of `clk` and `rst`."""

    def __init__(self, wrapper: wiring.Component) -> None:
        self._wrapper = wrapper
        super().__init__({"aclk": In(1), "aresetn": In(1), **wrapper.signature.members})

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.domains.sync = domain = ClockDomain()
        m.d.comb += [domain.clk.eq(self.aclk), domain.rst.eq(~self.aresetn)]
        m.submodules.wrapper = self._wrapper
        for name, port in self._wrapper.signature.members.items():
            outer, inner = getattr(self, name), getattr(self._wrapper, name)
            m.d.comb += inner.eq(outer) if port.flow is In else outer.eq(inner)
        return m


def _facts(design: Design, layout: Layout, spellings: Spellings) -> dict[str, Any]:
    sources = {word.source: word.name for word in reversed(design.inputs) if word.source is not None}
    input_names = [sources.get(source, "unused") for source in range(max(sources, default=-1) + 1)]
    output_names = [word.name for word in design.outputs]
    return {
        "design": design,
        "name": identifier(design.name),
        "layout": layout,
        "ports": core_ports(design),
        "inputs": list(zip(_distinct_labels(input_names), input_names, strict=True)),
        "outputs": list(zip(_distinct_labels(output_names), output_names, strict=True)),
        "spelt": {"input": _spelt(input_names, spellings), "output": _spelt(output_names, spellings)},
        "resources": design.resources(),
    }


def _spelt(names: Sequence[str], spellings: Spellings) -> list[dict[str, str]]:
    """Each name's spelling and unit, and a second C identifier if the spelling is new. Nothing if none has either."""
    if not spellings.keys() & set(names):
        return []
    pairs = [spellings.get(name, (name, "")) for name in names]
    new = [text for text, _ in pairs if text not in names]
    aliases = dict(zip(new, _distinct_labels([*names, *new])[len(names) :], strict=True))
    return [{"text": text, "unit": unit, "alias": aliases.get(text, "")} for text, unit in pairs]


def _vectors(design: Design, words: Words) -> list[dict[str, Any]]:
    """Instances in turn, with what the golden model makes of each. The last is out of range, if that is cheap."""
    low, high = np.array([(word.low, word.high) for word in design.inputs]).T
    words = np.asarray(words)[: 4 * _MOST_VECTORS] if len(words) else np.clip(0, low, high)[None]
    beyond = np.array([[high[0] + 1, *words[0, 1:]]])
    quick = _VECTOR_CYCLES // 2 + 2 * design.cycles_per_iteration
    chosen = _ending_within(design, words, quick)[: _MOST_VECTORS - 1]
    if not len(chosen):
        chosen = _ending_within(design, words[:4], _LONGEST_VECTOR_CYCLES)[:1]
    words = np.vstack([chosen, _ending_within(design, beyond, quick)])
    warm = [design.has_warm_start and index % 3 > 0 for index in range(len(words))]
    results = solve_in_turn(design, words, warm)
    count = min(len(words), max(1, int(np.searchsorted(np.cumsum(results.cycles), _VECTOR_CYCLES))))
    return [
        {
            "warm": int(warm[index]),
            "inputs": words[index].tolist(),
            "outputs": results.words[index].tolist(),
            **{key: int(getattr(results, key)[index]) for key in ("status", "iterations", "cycles")},
        }
        for index in range(count)
    ]


def _ending_within(design: Design, words: Words, cycles: int) -> Words:
    """The instances that end so soon from cold, the solved ones first."""
    cold, ended = solve_within(design, words, cycles)
    order = np.argsort(cold.status != Status.SOLVED, kind="stable")
    return words[order[ended[order]]]


def _distinct_labels(names: Sequence[str]) -> list[str]:
    """Endings for C identifiers: x0[2] gives x0_2."""
    labels: dict[str, None] = {}
    for index, name in enumerate(names):
        label = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:64] or str(index)
        # NAME_OUT_OF_RANGE is a status.
        while label in labels or label == "OF_RANGE":
            label += f"_{index}"
        labels[label] = None
    return list(labels)


def _c_string(text: str) -> str:
    # C99 promises string literals of 4095 bytes, and no longer.
    encoded = text[:1000].encode(errors="replace")
    escaped = re.sub(rb"[^A-Za-z0-9_ \[\].,()+-]", lambda found: b"\\%03o" % found[0][0], encoded)
    return f'"{escaped.decode()}"'


def _c_double(number: float | None, missing: str = "") -> str:
    return missing if number is None or np.isinf(number) else repr(float(number))


def _markdown(text: object) -> str:
    line = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return re.sub(r"[\\`*<>&|~$#]|(?<=\])\(|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", line)


def _packed(word: int, bits: int) -> str:
    return f"{bits}'h{word % (1 << bits):x}"
