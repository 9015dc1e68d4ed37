"""The problems of mpcBenchmarking (Ferreau, Peyrl, Kouzoupis and Zanelli) as keys of [mpc].

Their closed loops are run with Clarabel on a model that keeps the states, which shares no code with almforge.
"""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import clarabel
import numpy as np
import scipy.sparse as sparse

STEPS = 100
NAMES = (
    "aircraft_v11", "ballOnPlate_v4", "binaryDistillationColumn_v1", "dcMotor_v2", "doubleInvertedPendulum_v3",
    "fiordosExample_v1", "fiordosExample_v2", "forcesExample_v1", "helicopter_v2", "pendulum_v1", "quadcopter_v2",
    "spacecraft_v2", "toyExample_v1",
)  # fmt: skip


def _bound(values, side):
    return np.array([side * np.inf if value is None else value for value in values], dtype=float)


@dataclass
class Benchmark:
    name: str
    data: dict

    @classmethod
    def read(cls, testsets, name):
        return cls(name, json.loads((Path(testsets) / "plants" / f"{name}.json").read_bytes()))

    @cached_property
    def model(self):
        """Every key but the range of x0. Output bounds have a row for each step."""
        data, horizon = self.data, self.data["N"]
        A, B, C, Q = (np.array(data[key], dtype=float) for key in "ABCQ")
        blocks = [(C, data["ymin"], data["ymax"], 0)]
        if "M" in data:
            blocks.append((np.array(data["M"]) @ C, data["dmin"], data["dmax"], 0))
        if "T" in data:
            blocks.append((np.array(data["T"]), data["dNmin"], data["dNmax"], horizon - 1))
        steps = np.arange(horizon)[:, None]
        y_min = np.hstack([np.where(steps >= first, _bound(low, -1), -np.inf) for _, low, _, first in blocks])
        y_max = np.hstack([np.where(steps >= first, _bound(high, 1), np.inf) for _, _, high, first in blocks])
        return {
            "A": A,
            "B": B,
            "sample_time": data["Ts"],
            "horizon": horizon,
            "Q": C.T @ Q @ C,
            "R": np.array(data["R"], dtype=float),
            "terminal": np.array(data["P"], dtype=float),
            "x_ref": np.linalg.lstsq(C, np.array(data["yr"], dtype=float))[0],
            "terminal_ref": np.zeros(len(A)),
            "u_min": _bound(data["umin"], -1),
            "u_max": _bound(data["umax"], 1),
            "C": np.vstack([block[0] for block in blocks]),
            "y_min": y_min,
            "y_max": y_max,
        }

    @cached_property
    def closed_loop(self):
        """The state at each of the steps, and the optimal move there."""
        A, B = self.model["A"], self.model["B"]
        states, moves = [np.array(self.data["x0"], dtype=float)], []
        for _ in range(STEPS):
            moves.append(self.optimal_move(states[-1]))
            states.append(A @ states[-1] + B @ moves[-1])
        return np.array(states[:-1]), np.array(moves)

    @property
    def states(self):
        return self.closed_loop[0]

    @property
    def moves(self):
        return self.closed_loop[1]

    @property
    def table(self):
        """All keys. The range of x0 is the trajectory's, widened by a fifth.

        A state that symmetry keeps at rest gets a hundredth of the widest, since rounded moves will stir it.
        """
        low, high = self.states.min(axis=0), self.states.max(axis=0)
        span = high - low
        room = np.where(span > 1e-9 * span.max(), span / 10, span.max() / 200)
        return self.model | {"x0_min": low - room, "x0_max": high + room}

    @cached_property
    def _program(self):
        """Over (u₀ … u_{N−1}, x₁ … x_N): the cost, the rows with the dynamics first, and the other limits."""
        model, N = self.model, self.model["horizon"]
        nx, nu = model["B"].shape
        each = sparse.identity(N)
        P = sparse.block_diag([model["R"]] * N + [model["Q"]] * (N - 1) + [model["terminal"]])
        q = np.concatenate([np.zeros(N * nu), np.tile(-model["Q"] @ model["x_ref"], N - 1), np.zeros(nx)])
        carry = sparse.identity(N * nx) - sparse.kron(sparse.eye(N, k=-1), model["A"])
        dynamics = sparse.hstack([sparse.kron(each, -model["B"]), carry])
        limited = sparse.block_diag([sparse.identity(N * nu), sparse.kron(each, model["C"])])
        ends = [
            np.tile(model["u_max"], N),
            model["y_max"].ravel(),
            -np.tile(model["u_min"], N),
            -model["y_min"].ravel(),
        ]
        limits = np.concatenate(ends)
        finite = np.isfinite(limits)
        rows = sparse.vstack([dynamics, sparse.vstack([limited, -limited]).tocsr()[finite]])
        return sparse.triu(P, format="csc"), q, rows.tocsc(), limits[finite]

    def optimal_move(self, state):
        P, q, rows, limits = self._program
        start = np.zeros(rows.shape[0] - len(limits))
        start[: len(state)] = self.model["A"] @ state
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        cones = [clarabel.ZeroConeT(len(start)), clarabel.NonnegativeConeT(len(limits))]
        result = clarabel.DefaultSolver(P, q, rows, np.concatenate([start, limits]), cones, settings).solve()
        if "Solved" not in str(result.status):
            raise RuntimeError(f"{self.name}: Clarabel ended {result.status} at {state}")
        return np.array(result.x[: self.model["B"].shape[1]])


def benchmarks(testsets):
    return [Benchmark.read(testsets, name) for name in NAMES]
