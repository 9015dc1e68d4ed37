"""The ports that every core has. `docs/core.md` describes them."""

from amaranth import Shape, signed
from amaranth.lib.wiring import Flow, In, Member, Out

from almforge.golden.interface import Design


def core_ports(design: Design) -> dict[str, Member]:
    return {
        "in_valid": In(1),
        "in_ready": Out(1),
        "in_data": In(signed(design.input_bits)),
        **({"in_warm": In(1)} if design.has_warm_start else {}),
        "out_valid": Out(1),
        "out_ready": In(1),
        "out_data": Out(signed(design.output_bits)),
        "out_last": Out(1),
        "out_status": Out(2),
        "out_iterations": Out(design.iteration_bits),
    }


def port_bits(ports: dict[str, Member], flow: Flow) -> dict[str, int]:
    """The widths of those that go one way."""
    return {name: Shape.cast(port.shape).width for name, port in ports.items() if port.flow is flow}
