"""A system of python-control or SciPy, spelt out as keys of [mpc]."""

from collections.abc import Mapping
from typing import Any

from almforge.problem.errors import InputError

_NEED_OUTPUTS = ("y_min", "y_max", "Q_y", "y_names", "y_units", "D")


def unpack_system(table: Any, source: str) -> Any:
    """The keys, with those of a state-space system or a transfer function that was given as A."""
    system: Any = table.get("A") if isinstance(table, Mapping) else None
    if hasattr(system, "to_ss") and hasattr(system, "dt") and not hasattr(system, "A"):
        system = _realised(system, source)
    if not all(hasattr(system, part) for part in ("A", "B", "C", "dt")):
        return table
    given = {key: value for key, value in table.items() if value is not None}
    if "B" in given:
        raise InputError(source, "B", "A is a state-space system, which has its own B")
    own = {"A": system.A, "B": system.B}
    if "C" not in given and _needs_outputs(given):
        own |= {"C": system.C, "D": given.get("D", getattr(system, "D", None))}
    # None is continuous time in SciPy. In python-control it is either, and `continuous` decides.
    if system.dt is None and hasattr(system, "isctime"):
        return given | own
    continuous = not system.dt
    if given.get("continuous", continuous) != continuous:
        raise InputError(source, "continuous", f"contradicts the system, whose dt is {system.dt}")
    if not continuous and system.dt is not True:
        if given.get("sample_time", system.dt) != system.dt:
            raise InputError(source, "sample_time", f"differs from the system's dt, which is {system.dt}")
        own["sample_time"] = system.dt
    return given | own | {"continuous": continuous}


def _needs_outputs(given: Mapping[str, Any]) -> bool:
    named: list[Any] = [*given]
    for value in (given.get("ranges"), given.get("predictions")):
        named += list(value) if isinstance(value, Mapping | list | tuple) else [value]
    return any(isinstance(name, str) and name in (*_NEED_OUTPUTS, "y") for name in named)


def _realised(system: Any, source: str) -> Any:
    try:
        return system.to_ss()
    except (ValueError, NotImplementedError) as error:
        cause = f"the transfer function could not be put in state-space form ({error}); give a state-space system"
        raise InputError(source, "A", cause) from None
