"""`python -m benchmarks` runs them all; `python -m benchmarks NAME [PROBLEM…]` runs one."""

import sys
from importlib import import_module

BENCHMARKS = ("accuracy", "race", "generator", "reading", "plants", "maros_meszaros", "awkward", "examples")
BENCHMARKS += ("cvxpy_twins", "mpc_keys", "papers", "certify", "boards")


def main() -> None:
    name, *problems = sys.argv[1:] or [None]
    if name is not None and name not in BENCHMARKS:
        sys.exit(f"{name}: no such benchmark; expected one of {', '.join(BENCHMARKS)}")
    # Some read options of their own, which they take when run by their module's name.
    del sys.argv[1:]
    for chosen in [name] if name else BENCHMARKS:
        module = import_module(f"benchmarks.{chosen}")
        print(f"\n## {chosen}\n\n{module.__doc__}", flush=True)
        module.main(*([problems] if problems else []))


if __name__ == "__main__":
    main()
