"""The Verilog around the core in its bench. It gives every core the same ports, and logs iterates to a file."""

from almforge.golden.first_order.program import Kind
from almforge.golden.interface import Design
from almforge.hw.lib.names import identifier

# No identifier of a design has two underscores in a row, and no part of a core is named thus.
TOP = "almforge__core_bench"
ITERATES_FILE = "iterates.txt"


def traced_signals(design: Design) -> list[tuple[int, str]]:
    """What the core shows of each iteration, as (block index, signal)."""
    signals = []
    for index, block in enumerate(design.blocks):
        if block.kind is not Kind.OUTPUT:
            signals.append((index, "operand"))
        if block.kind in (Kind.ROW, Kind.ADMM_ROW):
            signals.append((index, "multiplier"))
    return signals


def harness_verilog(design: Design, *, iterates: bool) -> str:
    """While `tracing` is high, each group of elements adds a line: its place in `traced_signals`, then hex words."""
    ports = {
        "input": {"clk": 1, "rst": 1, "in_valid": 1, "in_data": design.input_bits, "in_warm": 1, "out_ready": 1},
        "output": {"in_ready": 1, "out_valid": 1, "out_data": design.output_bits, "out_last": 1}
        | {"out_status": 2, "out_iterations": design.iteration_bits},
    }
    declared = [
        f"{direction} {f'[{bits - 1}:0] ' if bits > 1 else ''}{name}"
        for direction, group in ports.items()
        for name, bits in group.items()
    ]
    connected = [
        name for group in ports.values() for name in group if name != "in_warm" or design.has_warm_start
    ]
    logged = [_log(design, place, *signal) for place, signal in enumerate(traced_signals(design)) if iterates]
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


def _log(design: Design, place: int, block: int, signal: str) -> str:
    bits, units = getattr(design.formats, signal).bits, design.array.units
    words = ", ".join(f"core.trace{block}_{signal}[{unit * bits} +: {bits}]" for unit in range(units))
    return f'    if (core.trace{block}_valid) $fdisplay(log, "{place}{" %h" * units}", {words});'
