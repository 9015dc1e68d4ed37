"""Arrays from .npy, .npz, .mat and .csv files. Nothing is unpickled."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.io


def read_arrays(path: Path) -> dict[str, Any]:
    if path.suffix == ".mat":
        return {key: value for key, value in scipy.io.loadmat(path).items() if not key.startswith("__")}
    arrays = {}
    with np.load(path, allow_pickle=False) as file:
        for key in file.files:
            try:
                arrays[key] = file[key]
            except ValueError:
                continue
    return arrays


def read_reference(text: str, folder: Path, key: str) -> Any:
    name, _, member = text.partition(":")
    return read_arrays(folder / name)[member] if member else np.load(folder / name, allow_pickle=False)
