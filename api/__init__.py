"""Turns a convex problem into a verified fixed-point FPGA solver core."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from almforge._certify import Certificate
    from almforge._closed_loop import ClosedLoop
    from almforge._core import Core, design, load_design
    from almforge._problems import MPC, Problem, from_cvxpy, load
    from almforge._results import Build, Solution, Verification
    from almforge.analysis.options import NoDesign
    from almforge.golden.support.errors import ToolError
    from almforge.problem.errors import Infeasible, InputError, InputWarning

__all__ = [
    "MPC",
    "Build",
    "Certificate",
    "ClosedLoop",
    "Core",
    "Infeasible",
    "InputError",
    "InputWarning",
    "NoDesign",
    "Problem",
    "Solution",
    "ToolError",
    "Verification",
    "design",
    "from_cvxpy",
    "load",
    "load_design",
]

# Names are imported on first use: every simulation and `--help` import this module, and need none of them.
_HOMES = {
    "_certify": ("Certificate",),
    "_closed_loop": ("ClosedLoop",),
    "_core": ("Core", "design", "load_design"),
    "_problems": ("MPC", "Problem", "from_cvxpy", "load"),
    "_results": ("Build", "Solution", "Verification"),
    "analysis.options": ("NoDesign",),
    "golden.support.errors": ("ToolError",),
    "problem.errors": ("Infeasible", "InputError", "InputWarning"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"almforge.{home}"), name)
        raise AttributeError(f"module 'almforge' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
