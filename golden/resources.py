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


def expected_mhz(design: Design, device: Device | None = None) -> float:
    """A rough model of the routed clock. It ranks designs, and is never a result."""
    return 135.0 - 0.3 * multipliers(design)


def routable_multipliers(device: Device | None = None) -> int:
    """The most multipliers that route in about ten minutes at full speed: the default budget."""
    return min(90, device.capacity.dsps) if device else 90
