"""The boards that a core can be built for, and a user's own Amaranth platform as one more."""

import copy
import difflib
import importlib
import re
import runpy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from almforge.golden.resources import Device, Resources

# What the bridge takes with short packets. `fit.check_fit` counts longer ones.
BRIDGE_LUTS = 900


class BoardError(ValueError):
    """The board is unknown, or its platform lacks something that the top level needs."""


@dataclass(frozen=True)
class Chip:
    """A whole FPGA. `family` picks the PLL and the tools."""

    name: str
    family: str
    capacity: Resources


@dataclass(frozen=True)
class Board:
    name: str
    description: str
    chip: Chip
    # Makes a fresh Amaranth platform: each can be built only once.
    platform: Callable[[], Any]
    # For times before routing: a little under the slowest clock that a core has been routed for.
    assumed_mhz: float

    @property
    def device(self) -> Device:
        """What the bridge leaves to the core."""
        whole = self.chip.capacity
        if self.chip.family == "ice40":
            # No LUT RAM here, so even short packets take block RAM.
            left = Resources(whole.luts - BRIDGE_LUTS, whole.dsps, whole.brams - 4)
            return Device(self.name, left, 16, ((256, 16), (512, 8), (1024, 4), (2048, 2)), simple_cells=True)
        return Device(self.name, Resources(whole.luts - BRIDGE_LUTS, whole.dsps, whole.brams - 2))


# By a pattern in the platform's `device`. Block RAMs are of 18 kbit, or 4 kbit on iCE40.
_CHIPS = {
    r"L[FA]E5U.*-12F": Chip("ECP5-12F", "ecp5", Resources(12144, 28, 32)),
    r"L[FA]E5U.*-25F": Chip("ECP5-25F", "ecp5", Resources(24288, 28, 56)),
    r"L[FA]E5U.*-45F": Chip("ECP5-45F", "ecp5", Resources(43848, 72, 108)),
    r"L[FA]E5U.*-85F": Chip("ECP5-85F", "ecp5", Resources(83640, 156, 208)),
    r"iCE40UP5K": Chip("iCE40 UP5K", "ice40", Resources(5280, 8, 30)),
    r"xc7a35t.*": Chip("Artix-7 35T", "xc7", Resources(20800, 90, 100)),
    r"xc7a100t.*": Chip("Artix-7 100T", "xc7", Resources(63400, 240, 270)),
    r"xc7a200t.*": Chip("Artix-7 200T", "xc7", Resources(134600, 740, 730)),
}


def _chip(device: str) -> Chip:
    for pattern, chip in _CHIPS.items():
        if re.fullmatch(pattern, device, re.IGNORECASE):
            return chip
    raise BoardError(f"the device {device} is not one of {', '.join(chip.name for chip in _CHIPS.values())}")


def _assumed_mhz(device: str) -> float:
    """An ECP5-5G has the fastest speed grade. Nothing is routed for Artix-7, so that has its PLL's setting."""
    return 135.0 if "UM5G" in device.upper() else {"ecp5": 90.0, "ice40": 24.0, "xc7": 100.0}[_chip(device).family]


def _stock_platform(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"amaranth_boards.{module}"), name)()


def is_stock(platform: Any, module: str) -> bool:
    """Whether the platform is, or derives from, one in that module of amaranth-boards."""
    return any(kind.__module__ == f"amaranth_boards.{module}" for kind in type(platform).__mro__)


def _stock(name: str, title: str, device: str, module: str, platform: str) -> Board:
    chip = _chip(device)
    note = "; Vivado project, timing not checked" if chip.family == "xc7" else ""
    make = partial(_stock_platform, module, platform)
    return Board(name, f"{title}, {chip.name}{note}", chip, make, _assumed_mhz(device))


BOARDS = {
    board.name: board
    for board in (
        *(_stock(f"ulx3s-{n}f", "ULX3S", f"LFE5U-{n}F", "ulx3s", f"ULX3S_{n}F_Platform") for n in (12, 25, 45, 85)),
        *(_stock(f"ecpix5-{n}f", "ECPIX-5", f"LFE5UM5G-{n}F", "ecpix5", f"ECPIX5{n}Platform") for n in (45, 85)),
        _stock("icebreaker", "iCEBreaker", "iCE40UP5K", "icebreaker", "ICEBreakerPlatform"),
        *(_stock(f"arty-a7-{n}t", "Arty A7", f"xc7a{n}ti", "arty_a7", f"ArtyA7_{n}Platform") for n in (35, 100)),
    )
}
_ALIASES = {"arty-a7": "arty-a7-35t", "arty-a7-35": "arty-a7-35t", "arty-a7-100": "arty-a7-100t"}


def find_board(board: Any) -> Board:
    """A Board from its name, from `FILE.py:CLASS` or `MODULE:CLASS`, or from an Amaranth platform or its class.

    The forms with a colon run the user's code, so they must come from the user and never from a saved file.
    """
    if isinstance(board, Board):
        return board
    if not isinstance(board, str):
        return _own_board(board)
    if ":" in board:
        return _own_board(_load_class(board))
    name = _ALIASES.get(board.lower(), board.lower())
    if name in BOARDS:
        return BOARDS[name]
    close = difflib.get_close_matches(name, BOARDS, 1)
    hint = f"did you mean {close[0]}? " if close else ""
    raise BoardError(f"unknown board {board!r}; {hint}choose from {', '.join(BOARDS)}, or give FILE.py:CLASS")


def _load_class(text: str) -> Any:
    source, _, name = text.rpartition(":")
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(importlib.import_module(source))
    except Exception as error:  # the user's code can raise anything
        raise BoardError(f"{source} cannot be loaded: {type(error).__name__}: {error}") from error
    if name not in names:
        raise BoardError(f"{source} does not define {name!r}")
    return names[name]


def _own_board(given: Any) -> Board:
    from amaranth.build import Platform

    kind = given if isinstance(given, type) else type(given)
    name = kind.__name__
    if not issubclass(kind, Platform):
        raise BoardError(f"{name} is not an Amaranth platform")
    make = kind if given is kind else partial(copy.deepcopy, given)
    try:
        platform = make()
        chip = _chip(platform.device)
        if not {"rx", "tx"} <= {getattr(pin, "name", None) for pin in platform.lookup("uart", 0).ios}:
            raise BoardError("its uart lacks rx or tx")
        if platform.lookup(platform.default_clk).clock is None:
            raise BoardError("its default_clk has no Clock frequency")
    except Exception as error:  # as above
        needs = "a supported device, a default_clk pin and a resource uart 0"
        raise BoardError(f"{name} cannot be used: {error}. A platform needs {needs}") from error
    return Board(name, f"Your own platform, {chip.name}", chip, make, _assumed_mhz(platform.device))
