"""Reads and checks the keys of [mpc]."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from almforge.problem import limits, signals
from almforge.problem.durations import has_time_unit, read_duration
from almforge.problem.dynamics import looks_continuous, riccati, sample
from almforge.problem.errors import shown, suggestion, warn
from almforge.problem.form import Floats, Inputs, Plant
from almforge.problem.hints import MPC_NAMES, range_hint
from almforge.problem.inputs import NO_INPUT, InputList, entry_limits
from almforge.problem.mpc_limits import (
    Bounds,
    GeneralRows,
    Limits,
    idle_rate_warnings,
    read_bounds,
    read_limits,
    read_rows,
)
from almforge.problem.program import Varying
from almforge.problem.starts import read_state_range
from almforge.problem.systems import unpack_system
from almforge.problem.table import Table, describe_shape, is_vector, subscript

_RANGED = ("u", "x", "y", "du", "x0", "start", "x_ref", "u_ref", "y_ref", "d", "u_prev", "A", "B", "affine")
KEYS = (
    *("A", "B", "C", "affine", "continuous", "sample_time", "horizon", "control_horizon"),
    *("Q", "R", "R_rate", "terminal", "soft", "x_ref", "u_ref", "terminal_ref", "outputs", "model_per_step"),
    *("D", "Bd", "Q_y", "y_ref", "preview", "moves", "delay", "rows", "ranges", "soft_quadratic", "predictions"),
    *signals.KEYS,
    *(f"{name}_{end}" for name in _RANGED for end in ("min", "max")),
)
REFERENCES = ("x_ref", "u_ref", "y_ref")
PREVIEWED = (*REFERENCES, "d")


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
    # The step at which each free move begins.
    blocks: list[int]
    Q: Floats
    R: Floats
    R_rate: Floats
    Q_y: Floats
    terminal: Floats
    C: Floats
    D: Floats
    # Under "u", "du", "x" and "y", with a row for each step.
    limits: dict[str, Limits]
    rows: list[GeneralRows]
    inputs: Inputs
    x0: Varying
    # Whether the range of x0 is only where closed loops start.
    from_starts: bool
    # For steps 1 to N.
    x_ref: list[Varying]
    y_ref: list[Varying]
    terminal_ref: Varying
    # For steps 0 to N − 1. The steps of a delay come before them, in `u_past` and in `d`.
    u_ref: list[Varying]
    d: list[Varying]
    u_past: list[Varying]
    u_prev: Varying
    return_all: bool
    predictions: tuple[str, ...]

    @property
    def state_weight(self) -> Floats:
        """All that a step's cost puts on its state."""
        return self.Q + self.C.T @ self.Q_y @ self.C

    @property
    def keeps_states(self) -> bool:
        """A model with run-time entries cannot be condensed beforehand."""
        return _has_entries(self.models[0])


def _has_entries(model: Model) -> bool:
    return bool((model.A.places != NO_INPUT).any() or (model.B.places != NO_INPUT).any())


def read_mpc(table: Mapping[str, Any], source: str, folder: Path | None) -> MpcSpec:
    keys = Table(unpack_system(table, source), KEYS, source, folder, foreign=MPC_NAMES)
    horizon = keys.count("horizon", limits.HORIZON)
    blocks = _read_blocks(keys, horizon)
    moves, delay = len(blocks), _read_delay(keys)
    plant = _read_plant(keys)
    nx, nu = plant.B.shape
    limits.check_problem(source, "horizon", moves * nu, 0, nx)
    limits.check_shape(source, "horizon", (horizon * (nx + nu), moves * nu + 2 * nx))

    for key, needed in (("D", "C"), ("Q_y", "C"), ("d_min", "Bd"), ("d_max", "Bd")):
        if key in keys and needed not in keys:
            raise keys.error(needed, f"this key is required with {key}")
    for key in ("y_ref", "y_ref_min", "y_ref_max"):
        if key in keys and "Q_y" not in keys:
            raise keys.error("Q_y", f"this key is required with {key}")
    output_map = keys.matrix("C", None, nx) if "C" in keys else np.zeros((0, nx))
    limits.check_shape(source, "C", (horizon, len(output_map)))
    ny, nd = len(output_map), 0 if plant.Bd is None else plant.Bd.shape[1]
    limits.check_shape(source, "C", (ny, ny))
    sizes = {"u": nu, "du": nu, "x": nx, "y": ny}
    bounds = read_bounds(keys, sizes, horizon, horizon if "moves" in keys else moves)
    general, previewed = read_rows(keys, nx, nu, horizon), _some_of(keys, "preview", PREVIEWED)
    inputs = InputList(source)
    x0_min, x0_max, from_starts = read_state_range(keys, *bounds["x"])
    x0 = Varying(np.zeros(nx), inputs.add_vector("x0", x0_min, x0_max))
    x_ref, u_ref, y_ref, d = (
        _read_signal(keys, name, size, horizon + delay * (name == "d"), name in previewed, inputs)
        for name, size in zip(PREVIEWED, (nx, nu, ny, nd), strict=True)
    )
    earlier = _read_earlier_moves(keys, bounds["u"], delay, inputs)
    models = _read_models(keys, plant, horizon, inputs)
    sides = read_limits(keys, bounds, inputs)
    rows = sum(len(it.x) * len(it.steps) for it in general)
    rows += sum(int((np.isfinite(low) | np.isfinite(high)).sum()) for low, high in bounds.values())
    states = (horizon + 1) * nx if _has_entries(models[0]) else 0
    limits.check_problem(source, "horizon", moves * nu + states, rows + states, len(inputs))

    predictions = _some_of(keys, "predictions", ("x", "y"))
    if "y" in predictions:
        keys.required("C")
    if "Q_y" not in keys:
        keys.required("Q")
    if "R_rate" not in keys:
        keys.required("R")
    state_weight, input_weight = keys.weight("Q", nx), keys.weight("R", nu)
    plant = replace(plant, signals=signals.read_signals(keys, {"x": nx, "u": nu, "y": ny, "d": nd}))
    frozen = inputs.frozen()
    return MpcSpec(
        plant=replace(plant, warnings=idle_rate_warnings(sides, earlier[-1].places, frozen, plant)),
        models=models,
        blocks=blocks,
        Q=state_weight,
        R=input_weight,
        R_rate=keys.weight("R_rate", nu),
        Q_y=keys.weight("Q_y", ny) if ny else np.zeros((0, 0)),
        terminal=_read_terminal(keys, plant, state_weight, input_weight),
        C=output_map,
        D=_read_feedthrough(keys, ny, nu),
        limits=sides,
        rows=general,
        inputs=frozen,
        x0=x0,
        from_starts=from_starts,
        x_ref=x_ref,
        y_ref=y_ref,
        terminal_ref=Varying.fixed(keys.vector("terminal_ref", nx)) if "terminal_ref" in keys else x_ref[-1],
        u_ref=u_ref,
        d=d,
        u_past=earlier[:delay],
        u_prev=earlier[-1],
        return_all=keys.choice("outputs", ("first", "all")) == "all",
        predictions=predictions,
    )


def _some_of(keys: Table, key: str, options: tuple[str, ...]) -> tuple[str, ...]:
    """The options that a list names, in their own order."""
    value = keys.values.get(key, [])
    named = [value] if isinstance(value, str) else value
    if not isinstance(named, list | tuple):
        raise keys.error(key, f"expected a list of names from {', '.join(options)}; found {shown(value)}")
    for name in named:
        if not isinstance(name, str) or name not in options:
            raise keys.error(key, f"{shown(name)} is not known; {suggestion(shown(name)[1:-1], options)}")
    return tuple(option for option in options if option in named)


def _read_blocks(keys: Table, horizon: int) -> list[int]:
    keys.exclude("moves", "control_horizon")
    if "moves" not in keys:
        moves = keys.count("control_horizon", limits.HORIZON) if "control_horizon" in keys else horizon
        if moves > horizon:
            raise keys.error("control_horizon", f"{moves} is longer than the horizon, which is {horizon}")
        return list(range(moves))
    lengths = keys.finite("moves")
    if not (lengths.ndim and lengths.size and is_vector(lengths)):
        raise keys.error("moves", "expected a list of block lengths; a number of free moves is control_horizon")
    lengths = lengths.ravel()
    for i in np.flatnonzero((lengths < 1) | (lengths != np.round(lengths)))[:1]:
        raise keys.error(f"moves[{i}]", f"must be a whole number from 1, found {lengths[i]:g}")
    if lengths.sum() > horizon:
        raise keys.error("moves", f"the blocks take {lengths.sum():g} steps, but the horizon is {horizon}")
    return [int(start) for start in np.cumsum(lengths) - lengths]


def _read_delay(keys: Table) -> int:
    if "delay" not in keys or (delay := keys.number("delay")) == 0:
        return 0
    if delay != int(delay):
        raise keys.error("delay", f"is a whole number of steps, not a time; found {delay:g}")
    # The moves that are on their way would multiply run-time entries.
    keys.exclude("delay", "A_min", "A_max", "B_min", "B_max")
    if keys.flag("model_per_step"):
        keys.exclude("delay", "model_per_step")
    return keys.count("delay", limits.HORIZON)


def _read_feedthrough(keys: Table, ny: int, nu: int) -> Floats:
    absent = "D" not in keys or (keys.finite("D").ndim == 0 and keys.number("D") == 0)
    return np.zeros((ny, nu)) if absent else keys.matrix("D", ny, nu)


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
    disturbed = keys.matrix("Bd", nx) if "Bd" in keys else None
    if not keys.flag("continuous"):
        return Plant(dynamics, drive, drift, _sample_time(keys) if "sample_time" in keys else None, disturbed)
    held = drive if disturbed is None else np.hstack([drive, disturbed])
    limits.check_count(keys.source, "Bd", held.shape[1] - drive.shape[1], limits.VARIABLES, "disturbances")
    plant = sample(dynamics, held, drift, _sample_time(keys))
    if not all((np.abs(part) < limits.LARGEST).all() for part in (plant.A, plant.B, plant.affine)):
        raise keys.error("sample_time", "the model overflows within one sample; is the time in its unit?")
    drive, sampled = np.hsplit(plant.B, [drive.shape[1]])
    return replace(plant, B=drive, Bd=None if disturbed is None else sampled)


def _read_signal(keys: Table, name: str, size: int, steps: int, previewed: bool, inputs: InputList) -> list[Varying]:
    """A reference or the disturbance, at each step."""
    ends = f"{name}_min", f"{name}_max"
    keys.exclude(name, *ends)
    if not (any(end in keys for end in ends) or (name == "d" and size)):
        if previewed:
            raise keys.error("preview", f"{name} is not a run-time input; {range_hint(name)}")
        return [Varying.fixed(keys.vector(name, size, 0.0))] * steps
    span = keys.span(*ends, size)
    if previewed:
        return _each_step(name, steps, span, inputs)
    return [Varying(np.zeros(size), inputs.add_vector(name, *span))] * steps


def _each_step(name: str, steps: int, span: Bounds, inputs: InputList) -> list[Varying]:
    return [Varying(np.zeros(len(span[0])), inputs.add_vector(name + subscript([k]), *span)) for k in range(steps)]


def _read_earlier_moves(keys: Table, bounds: Bounds, delay: int, inputs: InputList) -> list[Varying]:
    """u_past, the moves that a delay still holds, or else u_prev. The last is the one before the first free move."""
    size = bounds[0].shape[1]
    ends = [end for end in ("u_prev_min", "u_prev_max") if end in keys]
    rated = {*keys.values, *keys.values.get("ranges", ())} & {"du_min", "du_max", "R_rate"}
    if not (rated or delay):
        if ends:
            raise keys.error(ends[0], "u_prev is an input only with du_min, du_max or R_rate")
        return [Varying.fixed(np.zeros(size))]
    low, high = keys.span("u_prev_min", "u_prev_max", size) if ends else (bounds[0].min(0), bounds[1].max(0))
    if np.isinf([low, high]).any():
        advice = "give u_min and u_max, or u_prev_min and u_prev_max"
        raise keys.error("u_prev_min", f"the input {'u_past' if delay else 'u_prev'} needs a range: {advice}")
    if delay:
        return _each_step("u_past", delay, (low, high), inputs)
    return [Varying(np.zeros(size), inputs.add_vector("u_prev", low, high))]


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
    value = keys.values.get("terminal", "lqr" if "Q" in keys else 0)
    if not isinstance(value, str) or not value.strip().isalpha():
        return keys.weight("terminal", len(state_weight))
    keys.choice("terminal", ("lqr",))
    solution = riccati(plant.A, plant.B, state_weight, input_weight)
    if solution is None:
        cause = "the Riccati equation of A, B, Q and R has no solution (can B steady every state?); give a weight"
        raise keys.error("terminal", cause)
    return solution


def _sample_time(keys: Table) -> float:
    """Text that ends in a unit, such as "100ms", is a time. Any other names a file."""
    has_unit = has_time_unit(keys.values.get("sample_time"))
    return read_duration(keys, "sample_time") if has_unit else keys.positive("sample_time")
