"""What the examples' scripts share. Each takes the folder to write into, by default examples/ itself."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).resolve().parent.parent


def write_matrix(path: Path, matrix: np.ndarray, header: str = "", digits: int = 12) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, matrix + 0.0, fmt=f"%.{digits}g", delimiter=",", header=header, comments="")


def write_instances(path: Path, instances: list[Mapping[str, float]]) -> None:
    values = np.array([list(instance.values()) for instance in instances])
    write_matrix(path, values, ",".join(instances[0]), digits=5)


def named(name: str, array: np.ndarray, varies: np.ndarray | None = None) -> dict[str, float]:
    """An array's entries under the names of run-time inputs, such as A[2][1]."""
    places = np.argwhere(np.ones(array.shape) if varies is None else varies)
    return {name + "".join(f"[{i}]" for i in place): array[tuple(place)] for place in places}


def run(main: Callable[[Path], None]) -> None:
    main(Path(sys.argv[1]) if sys.argv[1:] else EXAMPLES)
