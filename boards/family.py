"""What the flow needs to know of a kind of FPGA."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from amaranth import Module, Signal

from almforge.golden.resources import Resources


@dataclass(frozen=True)
class Pll:
    """One legal setting: the vendor's parameters, and the frequencies that they give."""

    mhz: float
    vco_mhz: float
    parameters: Mapping[str, int]


@dataclass(frozen=True)
class Workspace:
    """The folder where the tools run, and Amaranth's command for each of them."""

    folder: Path
    top: str
    # As the platform names it, such as LFE5U-85F.
    device: str
    commands: Mapping[str, list[str]]

    def file(self, suffix: str) -> Path:
        return self.folder / f"{self.top}{suffix}"


class Family(ABC):
    # The clock that the tools aim for.
    target_mhz: ClassVar[float]
    # Amaranth's overrides for the platform's scripts.
    overrides: ClassVar[dict[str, str]] = {}

    def adapt(self, platform: Any) -> None:
        """Changes a fresh platform before it writes its scripts."""
        return

    @abstractmethod
    def pll_settings(self, oscillator_mhz: float) -> Iterator[Pll]:
        """Every setting inside the device's limits."""

    @abstractmethod
    def make_clocks(self, m: Module, platform: Any, pll: Pll) -> Signal:
        """Drives the clocks of domains `oscillator` and `sync`, and returns the PLL's lock."""


class RoutedFamily(Family):
    """A family that nextpnr places and routes."""

    router: ClassVar[str]
    packer: ClassVar[str]
    configuration_suffix: ClassVar[str]
    bitstream_suffix: ClassVar[str]
    # nextpnr's options for each try, in order.
    tries: ClassVar[tuple[tuple[str, ...], ...]]
    # nextpnr's names for LUTs, DSP blocks and block RAMs.
    cell_types: ClassVar[tuple[str, str, str]]

    def floorplan(self, space: Workspace) -> None:
        """Fixes the sites of cells in the synthesised netlist, where that beats nextpnr's choice."""
        return

    def routing_outputs(self, space: Workspace) -> dict[str, str]:
        """More files that nextpnr is to write, by option."""
        return {}

    def used(self, utilization: Mapping[str, Mapping[str, int]]) -> Resources:
        return Resources(*(utilization[name]["used"] for name in self.cell_types))

    @abstractmethod
    def multiplier_limit_mhz(self, space: Workspace) -> float:
        """The limit set by paths through DSP blocks that nextpnr has left untimed. Infinite if there are none."""

    @abstractmethod
    def set_pll(self, space: Workspace, before: Pll, after: Pll) -> None:
        """Changes the dividers in the routed configuration, and nothing else."""


def pll_at_most(settings: Iterable[Pll], mhz: float) -> Pll | None:
    """The fastest setting that does not exceed `mhz`; among equals, the first."""
    return max((pll for pll in settings if pll.mhz <= mhz + 1e-9), key=lambda pll: round(pll.mhz, 9), default=None)


def netlist_cells(netlist: Mapping[str, Any], kind: str) -> dict[str, Any]:
    """The cells of one type in a JSON netlist, by name."""
    modules = netlist["modules"].values()
    return {name: cell for module in modules for name, cell in module["cells"].items() if cell["type"] == kind}
