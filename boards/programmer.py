"""Loads a bitstream with the programmer that the board's Amaranth platform names."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from amaranth.build.run import LocalBuildProducts

from almforge.boards.catalog import Board, is_stock
from almforge.golden.support.errors import ToolError


def program(board: Board, bitstream: Path | str) -> None:
    bitstream = Path(bitstream)
    if not bitstream.is_file():
        raise ToolError(f"there is no bitstream at {bitstream}")
    try:
        with _output_as_errors():
            _load(board.platform(), bitstream)
    except subprocess.CalledProcessError as error:
        raise ToolError(
            f"the programmer failed with exit status {error.returncode}: is {board.name} plugged in?"
        ) from error
    except OSError as error:
        raise ToolError(f"programming {board.name} needs {error.filename}: {error.strerror}") from error
    except NotImplementedError as error:
        raise ToolError(f"the platform {board.name} names no programmer: load {bitstream} yourself") from error


def _load(platform: Any, bitstream: Path) -> None:
    try:
        platform.toolchain_program(LocalBuildProducts(bitstream.parent), bitstream.stem)
    except subprocess.CalledProcessError as error:
        if not is_stock(platform, "ecpix5") or "ft2232" not in error.cmd:
            raise
        print("Loading through an FT2232 failed; trying the FT4232 of an ECPIX-5 r03", file=sys.stderr, flush=True)
        subprocess.check_call([error.cmd[0], "-c", "ft4232", "-m", bitstream.absolute()])


@contextmanager
def _output_as_errors() -> Iterator[None]:
    """The platform starts the programmer itself, and standard output may be reserved for JSON."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
