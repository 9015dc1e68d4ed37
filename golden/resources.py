"""What a design is expected to take of a device."""

from dataclasses import dataclass

from almforge.golden.design import Design
from almforge.golden.schedule import multipliers


@dataclass(frozen=True)
class Resources:
    luts: int
    dsps: int
    brams: int


@dataclass(frozen=True)
class Device:
    """What a board leaves to the core."""

    name: str
    capacity: Resources
    dsp_bits: int = 18
    # The shapes that one block RAM can take, as (depth, width).
    bram_shapes: tuple[tuple[int, int], ...] = ((512, 36), (1024, 18), (2048, 9), (4096, 4))


def estimate(design: Design, device: Device | None = None) -> Resources:
    """The bare core on `device`, or on an ECP5."""
    dsps = multipliers(design)
    return Resources(luts=60 * dsps + 600 * design.array.units, dsps=dsps, brams=-(-dsps // 2))
