"""Feeds damaged files to each reader. Anything but a form or a clear refusal is a failure, and so is a hang.

python benchmarks/fuzz.py --seconds 600 [--seed 1] [--keep DIR] [toml csv matrix qps npz npy mat mat73 json design]
"""

import argparse
import faulthandler
import io
import json
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

import almforge
from almforge._store.saved import digest, read_saved
from almforge.problem.errors import Infeasible, InputError, InputWarning
from almforge.problem.form import StandardForm
from almforge.problem.instances import read_instances
from almforge.problem.load import load
from almforge.problem.qp import qp_form
from almforge.problem.storage import form_from_json, form_to_json

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
SAVED = EXAMPLES.parent / "tests" / "data" / "design_v1.json"
HANG_SECONDS = 60

QP = b"""tolerance = 1e-3
mode = "fast"
[problem]
P = [[4, 1, 0], [1, 2, 0], [0, 0, 1]]
P_min = [[3, 0.5, 0], [0.5, 2, 0], [0, 0, 1]]
P_max = [[5, 1.5, 0], [1.5, 2, 0], [0, 0, 1]]
q = [1, 1, -1]
constant = 2
A = [[1, 1, 0], [-2, -2, 0], [0, 0, 3], [0, 0, 0]]
l = [1, -inf, 0, -1]
u = [1, 4, 1.5, 1]
x_min = [0.1, 0, 0.5]
x_max = 0.7
[[problem.terms]]
kind = "neg_log"
A = [[1, 0, 1]]
b_min = 0
b_max = 1
[[problem.terms]]
kind = "hinge"
weight = 2
[problem.parameters.t]
min = [-1, 0]
max = 1
q = [[1, 0], [0, 1], [0, 0]]
u = [[0, 0], [1, 0], [0, 0], [0, 2]]
"""
VARYING_MPC = b"""warm = true
[mpc]
horizon = 3
A = [[1, 0.1], [0, 1.2]]
A_min = [[1, 0.1], [0, 1.1]]
A_max = [[1, 0.2], [0, 1.3]]
B = [0, 0.1]
affine = [0, 0.1]
model_per_step = true
Q = 1
R = 1
terminal = "lqr"
outputs = "all"
u_min = [-1, -2, -3]
u_max = 1
x0_min = -1
x0_max = 1
"""
QPS = b"""NAME          SMALL
OBJSENSE
    MIN
ROWS
 N  COST
 G  R1
 E  R2
 L  R3
COLUMNS
    X         COST      1.5            R1        2
    X         R2        1
    Y         COST      -2             R1        1
    Y         R3        4
    Z         R2        1              R3        1
RHS
    RHS       COST      -4             R1        2
    RHS       R2        1              R3        9
RANGES
    RNG       R2        -1
BOUNDS
 UP BND       X         20
 MI BND       Y
 FX BND       Z         0.5
QUADOBJ
    X         X         8
    X         Y         2
    Y         Y         10
ENDATA
"""
ARRAYS = {
    "P": np.array([[4.0, 1], [1, 2]]),
    "q": np.ones(2),
    "A": np.array([[1.0, 1], [1, 0], [0, 1]]),
    "l": np.array([1, 0, 0], dtype=np.int16),
    "u": np.array([1, 0.7, 1e20]),
}
WORDS = [
    *b"0 1 -1 2 0.5 1e-320 1e-200 1e-30 1e19 1e30 1e59 -1e59 1e308 1e999 inf -inf nan 999 true 1979-05-27".split(),
    *b"""[] [[]] [1] [[1]] [1,2] [[1,2],[3]] [[[1]]] {} {a=1} "" "x" "A.csv" "1" " ' , ; # $ * = [ ] . -""".split(),
    *b"RHS RANGES BOUNDS QMATRIX QSECTION ENDATA MAX 'MARKER' FR BV N E x0[0] A[0][0] P[1][0]".split(),
    *(b"\n", b"\r", b"\t", b" ", b"\0", b"\xff\xfe", b"\xef\xbb\xbf", b"9" * 400, "²٣".encode()),
    b"0x" + b"f" * 4000,
]
JSON_VALUES = [None, True, -1, 0, 1, 7, 10**9, 10**400, 0.5, -1e308, float("nan"), "", "inf", "nan", "P", [], [0], {}]


def damage_text(data: bytes, rng: random.Random) -> bytes:
    """Mostly swaps whole words and lines, so that the damage reaches past the syntax."""
    for _ in range(rng.choice((1, 1, 1, 2, 4))):
        lines, kind = data.split(b"\n"), rng.random()
        words = list(re.finditer(rb"-?\d[\d.e-]*" if kind < 0.35 else rb"(?<== ).*|[\w.-]+", data))
        if kind < 0.65 and words:
            word = rng.choice(words)
            new = rng.choice(WORDS[:16] if kind < 0.3 else [*WORDS, *(other[0] for other in words[:80])])
            data = data[: word.start()] + new + data[word.end() :]
        elif kind < 0.85:
            at = rng.randrange(len(lines))
            lines[at : at + rng.randrange(2)] = rng.sample(lines, rng.randrange(2))
            data = b"\n".join(lines)
        else:
            data = damage_bytes(data, rng)
    return data


def damage_bytes(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, kind = rng.randrange(len(data) + 1), rng.random()
        if kind < 0.8:
            new = rng.choice((rng.randbytes(1), bytes([rng.randrange(20)]), b"\xff\xff\xff\x7f", b"\0\0\0\0"))
            data = data[:at] + new + data[at + len(new) :]
        else:
            data = data[:at] + (b"" if kind < 0.85 else rng.choice(WORDS) + data[at + rng.randrange(9) :])
    return data


def damage_json(data: bytes, rng: random.Random) -> bytes:
    tree = json.loads(data)
    for _ in range(rng.choice((1, 1, 2))):
        parent, key = rng.choice(list(_slots(tree)))
        if rng.random() < 0.15:
            del parent[key]
        else:
            parent[key] = json.loads(json.dumps(rng.choice(JSON_VALUES)))
    return json.dumps(tree).encode()


def damage_design(data: bytes, rng: random.Random) -> bytes:
    """Mostly with its checksum made good again, so that the damage reaches past that."""
    tree = json.loads(damage_json(data, rng))
    if rng.random() < 0.9:
        tree.pop("checksum", None)
        with suppress(ValueError):
            tree["checksum"] = digest(tree)
    return json.dumps(tree).encode()


def _slots(node: Any) -> Iterator[tuple[Any, Any]]:
    keys = list(node) if isinstance(node, dict) else range(min(len(node), 5)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from _slots(node[key])


def saved(write: Callable[[io.BytesIO], Any]) -> bytes:
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def write_mat73(file: Any, arrays: dict[str, Any]) -> None:
    """As MATLAB lays it out: transposed, and a sparse matrix as a group of three vectors."""
    with h5py.File(file, "w") as hdf:
        for name, value in arrays.items():
            if scipy.sparse.issparse(value):
                node = hdf.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
            else:
                node = hdf.create_dataset(name, data=np.atleast_2d(value).T)
            node.attrs["MATLAB_class"] = np.bytes_("double")


@dataclass(frozen=True)
class Target:
    suffix: str
    seeds: list[bytes]
    damage: Callable[[bytes, random.Random], bytes]
    read: Callable[[Path], Any]


def targets(folder: Path) -> dict[str, Target]:
    problems = [QP, VARYING_MPC, *((EXAMPLES / f"{name}.toml").read_bytes() for name in ("tracking", "cart_pendulum"))]
    forms = []
    for text in problems[:2]:
        (folder / "seed.toml").write_bytes(text)
        forms.append(load([folder / "seed.toml"]))
    instances = b"A title\nt[0],t[1],terms[0].b[0],P[0][0],P[1][0],note\n0.5,1,0,4,1,a\n-1,1e-3,1,3.5,0.5,b\n"
    tables = [instances, instances.replace(b",", b";").replace(b".5", b",5")]
    matrices = [b"4,1\n1,2\n", b"# P\n4,5;1\r\n1;2\r\n", b'"","a","b"\n"1",4,1\n"2",1,2\n']
    mixed = ARRAYS | {"A": scipy.sparse.csc_matrix(ARRAYS["A"])}
    mats = [saved(lambda file, z=z: scipy.io.savemat(file, mixed | {"note": "x"}, do_compression=z)) for z in (0, 1)]
    archives = [saved(lambda file, save=save: save(file, G=None, **ARRAYS)) for save in (np.savez, np.savez_compressed)]

    def whole(path: Path) -> StandardForm:
        return load([path])

    def member(path: Path) -> StandardForm:
        return qp_form({"P": path.name}, folder=path.parent)

    def stored(path: Path) -> StandardForm:
        return form_from_json(json.loads(path.read_bytes()), path.name)

    def design(path: Path) -> StandardForm:
        """As `certify` opens it, edits and all; then as every other command does."""
        read_saved(path, doubtful=True)
        core = almforge.load_design(path)
        if core._design.iteration_limit < 1000:
            core.report()
            core.solve_many(core._form.inputs.low[None])
        return core._form

    return {
        "toml": Target(".toml", problems, damage_text, whole),
        "csv": Target(".csv", tables, damage_text, lambda path: read_instances(path, forms[0])),
        "matrix": Target(".csv", matrices, damage_text, member),
        "qps": Target(".qps", [QPS, QPS.replace(b"R1 ", b"R 1").replace(b"R1\n", b"R 1\n")], damage_text, whole),
        "npz": Target(".npz", archives, damage_bytes, whole),
        "npy": Target(".npy", [saved(lambda file: np.save(file, ARRAYS["P"]))], damage_bytes, member),
        "mat": Target(".mat", mats, damage_bytes, whole),
        "mat73": Target(".mat", [saved(lambda file: write_mat73(file, mixed))], damage_bytes, whole),
        "json": Target(".json", [json.dumps(form_to_json(form)).encode() for form in forms], damage_json, stored),
        "design": Target(".json", [SAVED.read_bytes()], damage_design, design),
    }


def attempt(target: Target, data: bytes, folder: Path) -> str:
    """ "read" or "refused". A library's warning raises, and so does a form that cannot be saved and read back."""
    path = folder / f"case{target.suffix}"
    path.write_bytes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", InputWarning)
        try:
            result = target.read(path)
        except (InputError, Infeasible):
            return "refused"
        if isinstance(result, StandardForm):
            form_from_json(json.loads(json.dumps(form_to_json(result), allow_nan=False)), "the round trip")
        elif not np.isfinite(result).all():
            raise AssertionError("an instance is not finite")
    return "read"


def fuzz(name: str, target: Target, seconds: float, seed: int, folder: Path) -> int:
    """Runs for that much processor time, keeps one file for each kind of failure, and returns their number."""
    rng, counts, failures = random.Random(seed), Counter[str](), set[str]()
    end, slowest = time.process_time() + seconds, 0.0
    while (start := time.process_time()) < end:
        data = target.damage(rng.choice(target.seeds), rng)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        try:
            counts[attempt(target, data, folder)] += 1
        except Exception as error:
            counts["failed"] += 1
            place = str(traceback.extract_tb(error.__traceback__)[-1])
            if place not in failures:
                failures.add(place)
                (folder / f"{name}_failure_{len(failures)}{target.suffix}").write_bytes(data)
                traceback.print_exc(limit=-3)
        slowest = max(slowest, time.process_time() - start)
    faulthandler.cancel_dump_traceback_later()
    print(f"{name}: {dict(sorted(counts.items()))}, slowest {slowest:.2f} s", flush=True)
    return len(failures)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("readers", nargs="*", help="by default all")
    parser.add_argument("--seconds", type=float, default=600, help="processor time for each reader")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="the folder for failing files")
    options = parser.parse_args()
    folder = options.keep or Path(tempfile.mkdtemp(prefix="almforge-fuzz-"))
    folder.mkdir(parents=True, exist_ok=True)
    known = targets(folder)
    if unknown := set(options.readers) - set(known):
        parser.error(f"no such reader: {', '.join(sorted(unknown))}")
    faulthandler.enable()
    print(f"The current case and any failures are kept in {folder}", flush=True)
    failures = [fuzz(name, known[name], options.seconds, options.seed, folder) for name in options.readers or known]
    return int(any(failures))


if __name__ == "__main__":
    sys.exit(main())
