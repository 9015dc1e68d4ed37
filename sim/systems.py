"""What an operating system must have for the simulator and the circuit's proofs."""

from importlib import import_module

from almforge.golden.support.errors import ToolError


def require_posix(work: str) -> None:
    """They rest on file locks, inherited pipes, pseudo-terminals and shell scripts. `fcntl` stands for them all."""
    try:
        import_module("fcntl")
    except ImportError:
        raise ToolError(
            f"{work} needs Linux or macOS: on Windows, run it in WSL. `design`, `solve` and `generate` work here."
        ) from None
