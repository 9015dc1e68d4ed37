"""The circuit of each family of designs, and what is proved about it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from amaranth.lib.wiring import Component

from almforge.golden.interface import Design
from almforge.hw.active_set import properties
from almforge.hw.active_set.core import ActiveSetCore
from almforge.hw.first_order import block_properties, core_properties
from almforge.hw.first_order.core import SolverCore
from almforge.hw.lib import timeline
from almforge.hw.lib.properties import Monitor
from almforge.hw.newton import properties as newton_properties
from almforge.hw.newton.core import NewtonCore


@dataclass(frozen=True)
class Circuit:
    """Each function takes a design of the family."""

    # It has the ports of `ports.core_ports`, and drives the wires that the design's `channels` name.
    core: Callable[[Any], Component]
    # By what they watch.
    monitors: Mapping[str, Callable[[Any], Monitor]]
    # By check: the text of each, and the bounds of those that apply to the design.
    claims: Mapping[str, str]
    bounds: Callable[[Any], dict[str, int]]


CIRCUITS = {
    "first-order": Circuit(
        core=SolverCore,
        monitors={
            "the control": core_properties.control_monitor,
            "the boxes": core_properties.box_monitor,
            "the blocks": block_properties.block_monitor,
        },
        claims=block_properties.CLAIMS | timeline.CLAIMS,
        bounds=lambda design: block_properties.block_bits(design) | core_properties.core_bounds(design),
    ),
    "active-set": Circuit(
        core=ActiveSetCore,
        monitors={
            "the control": properties.control_monitor,
            "the outputs": properties.output_monitor,
            "the multipliers": properties.multiplier_monitor,
            "the verdict": properties.verdict_monitor,
        },
        claims=timeline.CLAIMS | properties.CLAIMS,
        bounds=properties.core_bounds,
    ),
    "newton": Circuit(
        core=NewtonCore,
        monitors={"the control": newton_properties.control_monitor},
        claims=timeline.CLAIMS,
        bounds=newton_properties.core_bounds,
    ),
}

# The checks of every family: one that a design does not get is named as left out.
CIRCUIT_CHECKS = tuple(dict.fromkeys(name for circuit in CIRCUITS.values() for name in circuit.claims))


def core_component(design: Design) -> Component:
    return CIRCUITS[design.family].core(design)
