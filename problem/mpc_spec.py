"""Reads and checks the keys of [mpc]."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from almforge.problem import limits
from almforge.problem.dynamics import looks_continuous, riccati, sample
from almforge.problem.errors import InputError, warn
from almforge.problem.form import Floats, Inputs, Plant
from almforge.problem.hints import MPC_NAMES
from almforge.problem.inputs import NO_INPUT, InputList, entry_limits
from almforge.problem.program import Varying
from almforge.problem.table import Table, describe_shape

_RANGED = ("u", "x", "y", "du", "x0", "x_ref", "u_ref", "u_prev", "A", "B", "affine")
KEYS = (
    *("A", "B", "C", "affine", "continuous", "sample_time", "horizon", "control_horizon"),
    *("Q", "R", "R_rate", "terminal", "soft", "x_ref", "u_ref", "terminal_ref", "outputs", "model_per_step"),
    *(f"{name}_{end}" for name in _RANGED for end in ("min", "max")),
)

Bounds = tuple[Floats, Floats]


@dataclass(frozen=True)
class Model:
    """The dynamics of one step."""

    A: Varying
    B: Varying
    affine: Varying


@dataclass(frozen=True)
class MpcSpec:
    plant: Plant
    models: list[Model]
    moves: int
    Q: Floats
    R: Floats
    R_rate: Floats
    terminal: Floats
    C: Floats
    # Under "u", "du", "x" and "y", with a row for each step.
    bounds: dict[str, Bounds]
    soft: float
    inputs: Inputs
    x0: Varying
    x_ref: Varying
    terminal_ref: Varying
    u_ref: Varying
    u_prev: Varying
    return_all: bool

    @property
    def keeps_states(self) -> bool:
        """A model with run-time entries cannot be condensed beforehand."""
        return _has_entries(self.models[0])


def _has_entries(model: Model) -> bool:
    return bool((model.A.places != NO_INPUT).any() or (model.B.places != NO_INPUT).any())


def read_mpc(table: Mapping[str, Any], source: str, folder: Path | None) -> MpcSpec:
    keys = Table(_unpack_system(table, source), KEYS, source, folder, foreign=MPC_NAMES)
    horizon = keys.count("horizon", limits.HORIZON)
    moves = keys.count("control_horizon", limits.HORIZON) if "control_horizon" in keys else horizon
    if moves > horizon:
        raise keys.error("control_horizon", f"{moves} is longer than the horizon, which is {horizon}")
    plant = _read_plant(keys)
    nx, nu = plant.B.shape
    limits.check_problem(source, "horizon", moves * nu, 0, nx)
    limits.check_shape(source, "horizon", (horizon * (nx + nu), moves * nu + 2 * nx))

    if "y_min" in keys or "y_max" in keys:
        keys.required("C")
    output_map = keys.matrix("C", None, nx) if "C" in keys else np.zeros((0, nx))
    limits.check_shape(source, "C", (horizon, len(output_map)))
    sizes = {"u": nu, "du": nu, "x": nx, "y": len(output_map)}
    bounds = {
        name: keys.bounds(f"{name}_min", f"{name}_max", size, (horizon, moves) if "u" in name else (horizon,))
        for name, size in sizes.items()
    }
    inputs = InputList(source)
    x0 = Varying(np.zeros(nx), inputs.add_vector("x0", *keys.span("x0_min", "x0_max", nx)))
    x_ref, u_ref = _read_reference(keys, "x_ref", nx, inputs), _read_reference(keys, "u_ref", nu, inputs)
    u_prev = _read_previous_move(keys, bounds["u"], inputs)
    models = _read_models(keys, plant, horizon, inputs)
    rows = sum(int((np.isfinite(low) | np.isfinite(high)).sum()) for low, high in bounds.values())
    states = (horizon + 1) * nx if _has_entries(models[0]) else 0
    limits.check_problem(source, "horizon", moves * nu + states, rows + states, len(inputs))

    keys.required("Q")
    if "R_rate" not in keys:
        keys.required("R")
    state_weight, input_weight = keys.weight("Q", nx), keys.weight("R", nu)
    return MpcSpec(
        plant=plant,
        models=models,
        moves=moves,
        Q=state_weight,
        R=input_weight,
        R_rate=keys.weight("R_rate", nu),
        terminal=_read_terminal(keys, plant, state_weight, input_weight),
        C=output_map,
        bounds=bounds,
        soft=keys.positive("soft") if "soft" in keys else np.inf,
        inputs=inputs.frozen(),
        x0=x0,
        x_ref=x_ref,
        terminal_ref=Varying.fixed(keys.vector("terminal_ref", nx)) if "terminal_ref" in keys else x_ref,
        u_ref=u_ref,
        u_prev=u_prev,
        return_all=keys.choice("outputs", ("first", "all")) == "all",
    )


def _unpack_system(table: Any, source: str) -> Any:
    """Spells out a state-space object of python-control or SciPy that was given as A."""
    system: Any = table.get("A") if isinstance(table, Mapping) else None
    if not all(hasattr(system, part) for part in ("A", "B", "C", "dt")):
        return table
    given = {key: value for key, value in table.items() if value is not None}
    if "B" in given:
        raise InputError(source, "B", "A is a state-space system, which has its own B")
    own = {"A": system.A, "B": system.B}
    if "C" not in given and ("y_min" in given or "y_max" in given):
        if np.any(getattr(system, "D", 0)):
            raise InputError(source, "A", "the system's D is not zero, but output bounds are on y = Cx; give C")
        own["C"] = system.C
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


def _read_plant(keys: Table) -> Plant:
    dynamics = keys.matrix("A")
    nx = len(dynamics)
    if dynamics.shape != (nx, nx):
        raise keys.error("A", f"must be square, found {describe_shape(keys.array('A').shape)}")
    limits.check_count(keys.source, "A", nx, limits.VARIABLES, "states")
    drive, drift = keys.matrix("B", nx), keys.vector("affine", nx, 0.0)
    limits.check_count(keys.source, "B", drive.shape[1], limits.VARIABLES, "inputs")
    if "sample_time" in keys and "continuous" not in keys and looks_continuous(dynamics):
        advice = "add continuous = true to have it sampled, or continuous = false if it is meant as x⁺ = Ax + Bu"
        warn(keys.source, f"A looks like a continuous model, but was taken as already sampled; {advice}")
    if not keys.flag("continuous"):
        return Plant(dynamics, drive, drift, keys.positive("sample_time") if "sample_time" in keys else None)
    plant = sample(dynamics, drive, drift, keys.positive("sample_time"))
    if not all((np.abs(part) < limits.LARGEST).all() for part in (plant.A, plant.B, plant.affine)):
        raise keys.error("sample_time", "the model overflows within one sample; is the time in its unit?")
    return plant


def _read_reference(keys: Table, name: str, size: int, inputs: InputList) -> Varying:
    ends = f"{name}_min", f"{name}_max"
    keys.exclude(name, *ends)
    if any(end in keys for end in ends):
        return Varying(np.zeros(size), inputs.add_vector(name, *keys.span(*ends, size)))
    return Varying.fixed(keys.vector(name, size, 0.0))


def _read_previous_move(keys: Table, bounds: Bounds, inputs: InputList) -> Varying:
    size = bounds[0].shape[1]
    ends = [end for end in ("u_prev_min", "u_prev_max") if end in keys]
    if not any(key in keys for key in ("du_min", "du_max", "R_rate")):
        if ends:
            raise keys.error(ends[0], "u_prev is an input only with du_min, du_max or R_rate")
        return Varying.fixed(np.zeros(size))
    low, high = keys.span("u_prev_min", "u_prev_max", size) if ends else (bounds[0].min(0), bounds[1].max(0))
    if np.isinf([low, high]).any():
        cause = "the input u_prev needs a range: give u_min and u_max, or u_prev_min and u_prev_max"
        raise keys.error("u_prev_min", cause)
    return Varying(np.zeros(size), inputs.add_vector("u_prev", low, high))


def _read_models(keys: Table, plant: Plant, horizon: int, inputs: InputList) -> list[Model]:
    nominal = {"A": plant.A, "B": plant.B, "affine": plant.affine}
    ranged = [f"{key}_{end}" for key in nominal for end in ("min", "max") if f"{key}_{end}" in keys]
    if ranged and keys.flag("continuous"):
        raise keys.error(ranged[0], "limits are on the sampled model, so they cannot go with continuous = true")
    per_step = keys.flag("model_per_step")
    if per_step and not ranged:
        raise keys.error("model_per_step", "needs limits on A, B or affine, such as A_min and A_max")
    parts = []
    for key, value in nominal.items():
        low, high, value = entry_limits(keys, key, value, value.shape)
        steps = (horizon,) if per_step and (low < high).any() else ()
        limits.check_shape(keys.source, key, steps + value.shape)
        places = inputs.add_entries(key, *(np.broadcast_to(it, steps + value.shape) for it in (low, high, value)))
        parts.append([Varying(value, places[k] if steps else places) for k in range(horizon)])
    return [Model(*step) for step in zip(*parts, strict=True)]


def _read_terminal(keys: Table, plant: Plant, state_weight: Floats, input_weight: Floats) -> Floats:
    value = keys.values.get("terminal", "lqr")
    if not isinstance(value, str) or not value.strip().isalpha():
        return keys.weight("terminal", len(state_weight))
    keys.choice("terminal", ("lqr",))
    solution = riccati(plant.A, plant.B, state_weight, input_weight)
    if solution is None:
        cause = "the Riccati equation of A, B, Q and R has no solution (can B steady every state?); give a weight"
        raise keys.error("terminal", cause)
    return solution
