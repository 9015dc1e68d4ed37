"""What Yosys reads for a proof: the core, the monitor, and a top module with the assert and cover statements."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from almforge.hw.lib.properties import MODULE, Assertion, Monitor

_TOP = "almforge__proof"


@dataclass(frozen=True)
class Subject:
    monitor: Monitor
    netlist: str
    # The core's text and top module, and the widths of its inputs by name.
    verilog: str
    top: str
    inputs: dict[str, int]


def files(subject: Subject, assertions: Sequence[Assertion], *, covers: bool) -> dict[str, str]:
    core = _core(subject, silenced=covers and subject.monitor.steered)
    return {"core.v": core, "monitor.il": subject.netlist, "top.v": _top(subject, assertions, covers)}


def script(subject: Subject) -> list[str]:
    """Yosys commands that leave one flat module. A probe that names no wire of its width is an error."""
    return [
        "read_rtlil monitor.il; read_verilog core.v; read_verilog -formal top.v",
        # `hierarchy` may elaborate a module again, which would undo an earlier cut.
        f"hierarchy -check -top {_TOP}; cutpoint -blackbox; proc; flatten; cd {_TOP}",
        *(f"connect -nounset -set {signal.name} core.{path}" for path, signal in subject.monitor.probes.items()),
        f"cd; prep -top {_TOP}",
        # The induction would otherwise start from any contents of a ROM.
        "memory_map -rom-only; opt -fast -keepdc -purge",
    ]


def _core(subject: Subject, *, silenced: bool) -> str:
    """The emitted text, but that the modules which are cut out keep their ports alone: free, or `silenced`."""
    if subject.monitor.cut is None:
        return ""
    is_cut = re.compile(rf"^module {subject.top}__({'|'.join(subject.monitor.cut)})(__\w+)?\(", re.MULTILINE)
    modules = []
    for text in re.split(r"(?<=\nendmodule\n)", subject.verilog):
        if is_cut.search(text):
            head = re.sub(r" = \d+'h\w+", "", text[: text.index(";") + 1]).replace("output reg ", "output wire ")
            ports = re.findall(r"\boutput .* (\w+),?$", head, re.MULTILINE)
            levels = [f"  assign {port} = {-subject.monitor.level};" for port in ports]
            text = "\n".join([head, *levels, "endmodule\n"] if silenced else ["(* blackbox *)", head, "endmodule\n"])
        modules.append(text)
    return "".join(modules)


def _top(subject: Subject, assertions: Sequence[Assertion], covers: bool) -> str:
    monitor = subject.monitor
    shown = {signal.name for one in assertions for signal in one.shown.values()}
    inside = [*monitor.probes.values(), *monitor.outputs]
    inputs = {signal.name: len(signal) for signal in monitor.free}
    lines = [f"{'(* keep *) ' * (one.name in shown)}wire [{len(one) - 1}:0] {one.name};" for one in inside]
    lines.append(f"{MODULE} watch(.clk(clk), .rst(1'b0){_connected(one.name for one in (*monitor.free, *inside))});")
    if covers and monitor.steered:
        # Words are always on offer, and the receiver is a cycle late.
        driven = dict.fromkeys(subject.inputs, "0") | {"in_valid": "1", "out_ready": "waited"}
        lines.append("wire out_valid; reg waited = 0; always @(posedge clk) waited <= out_valid;")
        lines += [f"wire [{bits - 1}:0] {name} = {driven[name]};" for name, bits in subject.inputs.items()]
        lines.append(f"{subject.top} core(.clk(clk){_connected([*subject.inputs, 'out_valid'])});")
    elif monitor.cut is not None:
        inputs |= subject.inputs
        lines.append(f"{subject.top} core(.clk(clk){_connected(subject.inputs)});")
    lines += [f"always @* assertion{index}: assert({one.holds.name});" for index, one in enumerate(assertions)]
    ports = "".join(f", input [{bits - 1}:0] {name}" for name, bits in inputs.items())
    for index, signal in enumerate(monitor.covers.values() if covers else ()):
        ports += f", output cover{index}" * monitor.steered
        lines.append(f"assign cover{index} = {signal.name};" if monitor.steered else f"always @* cover({signal.name});")
    return "\n  ".join([f"module {_TOP}(input clk{ports});", *lines]) + "\nendmodule\n"


def _connected(names: Iterable[str]) -> str:
    return "".join(f", .{name}({name})" for name in names)
