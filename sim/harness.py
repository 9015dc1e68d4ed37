"""The Verilog around the core in its bench. It gives every core the same ports, and logs iterates to a file."""

from amaranth.lib.wiring import In, Out

from almforge.golden.interface import Channel, Design
from almforge.hw.lib.names import identifier
from almforge.hw.ports import core_ports, port_bits

# No identifier of a design has two underscores in a row, and no part of a core is named thus.
TOP = "almforge__core_bench"
ITERATES_FILE = "iterates.txt"


def harness_verilog(design: Design, *, iterates: bool) -> str:
    """While `tracing` is high, each group of elements adds a line: its place in `design.channels`, then hex words."""
    ports = core_ports(design)
    groups = {"input": {"clk": 1, "rst": 1, "in_warm": 1} | port_bits(ports, In), "output": port_bits(ports, Out)}
    declared = [
        f"{direction} {f'[{bits - 1}:0] ' if bits > 1 else ''}{name}"
        for direction, group in groups.items()
        for name, bits in group.items()
    ]
    connected = ["clk", "rst", *ports]
    logged = [_log(place, channel) for place, channel in enumerate(design.channels) if iterates]
    return "\n".join(
        [
            f"module {TOP}(input tracing, {', '.join(declared)});",
            f"  {identifier(design.name)} core({', '.join(f'.{name}({name})' for name in connected)});",
            "  integer log;",
            f'  initial log = $fopen("{ITERATES_FILE}", "w");',
            "  always @(posedge clk) if (tracing && !rst) begin",
            *logged,
            "    $fflush(log);",
            "  end",
            "endmodule\n",
        ]
    )


def _log(place: int, channel: Channel) -> str:
    words = ", ".join(f"core.{channel.wire}[{k * channel.bits} +: {channel.bits}]" for k in range(channel.width))
    return f'    if (core.{channel.valid}) $fdisplay(log, "{place}{" %h" * channel.width}", {words});'
