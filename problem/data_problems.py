"""One data file that holds a QP, by its suffix."""

from pathlib import Path

from almforge.problem.datafiles import read_arrays
from almforge.problem.errors import InputError
from almforge.problem.family import DataProblem, data_problem
from almforge.problem.qps import read_qps

DATA_SUFFIXES = (".npz", ".mat", ".qps", ".mps")


def read_data_problem(path: Path) -> DataProblem:
    suffix = path.suffix.lower()
    if suffix == ".toml":
        raise InputError(str(path), "", "a problem file stands alone; only data files form a family")
    if suffix not in DATA_SUFFIXES:
        raise InputError(str(path), "", f"expected a file that ends in .toml, {', '.join(DATA_SUFFIXES)}")
    if suffix in (".qps", ".mps"):
        return read_qps(path)
    return data_problem(read_arrays(path), str(path))
