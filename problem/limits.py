"""Stated size limits, far above what fits an FPGA. Each is checked before its array is allocated."""

import math
from collections.abc import Sequence

from almforge.problem.errors import InputError

VARIABLES = 2_000
ROWS = 10_000
INPUTS = 20_000
HORIZON = 1_000
FILES = 10_000
MEMBERS = 1_000
LINES = 1_000_000
CELLS = 5_000_000
# The numbers in one dense array.
ENTRIES = 20_000_000
TOML_BYTES = 2 * 2**20
TEXT_BYTES = 32 * 2**20
FILE_BYTES = 256 * 2**20
UNPACKED_BYTES = 256 * 2**20

# A bound beyond this is no bound. Other data beyond LARGEST would overflow when squared twice.
NO_BOUND = 9e19
LARGEST = 1e60


def check_count(source: str, key: str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(source, key, f"{count:,} {what} is past the limit of {limit:,}")


def check_shape(source: str, key: str, shape: Sequence[int]) -> None:
    check_count(source, key, math.prod(max(int(side), 1) for side in shape), ENTRIES, "numbers in one array")


def check_problem(source: str, key: str, variables: int, rows: int, inputs: int) -> None:
    check_count(source, key, variables, VARIABLES, "variables")
    check_count(source, key, rows, ROWS, "rows")
    check_count(source, key, inputs, INPUTS, "run-time inputs")
    size = (variables + rows) * (variables + 3 * inputs)
    check_count(source, key, size, ENTRIES, "for (variables + rows) × (variables + 3 × inputs)")
