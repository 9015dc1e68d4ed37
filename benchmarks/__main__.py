"""`python -m benchmarks` runs them all; `python -m benchmarks NAME [PROBLEM…]` runs one.

A run of them all resumes: it prints again what an earlier one found for the same source, and works out the rest.
"""

import io
import sys
from contextlib import redirect_stdout
from functools import partial
from importlib import import_module
from types import ModuleType

from benchmarks.common import cached

BENCHMARKS = ("accuracy", "race", "generator", "reading", "plants", "warm", "maros_meszaros", "awkward", "examples")
BENCHMARKS += ("cvxpy_twins", "mpc_keys", "run_time", "papers", "certified_active_set", "certify", "boards")


class _Echo(io.StringIO):
    """Shows the lines on standard error as they come."""

    def write(self, text: str) -> int:
        sys.stderr.write(text)
        return super().write(text)


def _printed(module: ModuleType) -> str:
    with redirect_stdout(_Echo()) as text:
        module.main()
    return text.getvalue()


def main() -> None:
    name, *problems = sys.argv[1:] or [None]
    if name is not None and name not in BENCHMARKS:
        sys.exit(f"{name}: no such benchmark; expected one of {', '.join(BENCHMARKS)}")
    # Some read options of their own, which they take when run by their module's name.
    del sys.argv[1:]
    for chosen in [name] if name else BENCHMARKS:
        module = import_module(f"benchmarks.{chosen}")
        print(f"\n## {chosen}\n\n{module.__doc__}", flush=True)
        if name:
            module.main(*([problems] if problems else []))
        else:
            print(cached(chosen, partial(_printed, module)), flush=True)


if __name__ == "__main__":
    main()
