"""Arrays from .npy, .npz, .mat and .csv files. Nothing is unpickled."""

import io
import math
import pickletools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from almforge.problem import limits
from almforge.problem.cells import read_matrix
from almforge.problem.errors import InputError, listed, shown
from almforge.problem.matfile import Unreadable, read_mat
from almforge.problem.text import read_bytes

_REFERENCE = re.compile(r"(.*\.(csv|tsv|txt|npy|npz|mat))(?::(.+))?", re.I | re.S)


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """The libraries' readers raise errors of nearly every class on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200]
        raise InputError(str(path), "", f"is damaged, or is not a {path.suffix} file: {detail}") from None


def read_arrays(path: Path) -> dict[str, Any]:
    """The members of an .npz or .mat file: arrays, sparse matrices or Unreadable. A stored None is left out.

    A structure's fields follow it, under names such as sys.A.
    """
    data = read_bytes(path, limits.FILE_BYTES)
    with damage_reported(path):
        return (read_mat if path.suffix.lower() == ".mat" else _read_npz)(data, str(path))


def read_reference(text: str, folder: Path, key: str) -> Any:
    """What "A.csv", "A.npy", "plant.npz:A" or "plant.mat:sys.A" names. By default, `key` or the only array."""
    match = _REFERENCE.fullmatch(text.strip())
    if match is None:
        raise InputError("", "", f"{shown(text)} is neither a number nor a .csv, .npy, .npz or .mat file")
    path, suffix, member = folder / match[1].replace("\\", "/"), match[2].lower(), match[3]
    if suffix not in ("npz", "mat"):
        if member:
            raise InputError(str(path), member, f"a .{suffix} file has no members")
        return read_npy(path) if suffix == "npy" else read_matrix(path)
    members = read_arrays(path)
    if not member and {"format", "shape", "data"} <= members.keys():
        with damage_reported(path):
            return _saved_sparse(path, members)
    if not member and key not in members:
        fields = [name for name in members if name.endswith("." + key)]
        member = next(iter(members)) if len(members) == 1 else fields[0] if len(fields) == 1 else None
    return named_member(members, (member or key).strip(), str(path))


def named_member(members: dict[str, Any], name: str, source: str) -> Any:
    holder = name.rpartition(".")[0]
    if name not in members and holder in members and not any(other.startswith(holder + ".") for other in members):
        usable(members[holder], source, holder)
    if name not in members:
        raise InputError(source, name, f"no such array; the file holds {listed(list(members), 40) or 'none'}")
    return usable(members[name], source, name)


def read_npy(path: Path) -> Any:
    data = read_bytes(path, limits.FILE_BYTES)
    with damage_reported(path):
        return usable(_read_npy(io.BytesIO(data), str(path), ""), str(path), "")


def usable(value: Any, source: str, key: str) -> Any:
    if value is None or isinstance(value, Unreadable):
        raise InputError(source, key, value.cause if value else "holds no numbers")
    return value


def _saved_sparse(path: Path, members: dict[str, Any]) -> Any:
    """A file of scipy.sparse.save_npz."""
    limits.check_shape(str(path), "", members["shape"].tolist())
    matrix = scipy.sparse.load_npz(path)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _read_npz(data: bytes, source: str) -> dict[str, Any]:
    members = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        items = archive.infolist()
        limits.check_count(source, "", len(items), limits.MEMBERS, "arrays in one file")
        unpacked = sum(item.file_size for item in items)
        limits.check_count(source, "", unpacked, limits.UNPACKED_BYTES, "unpacked bytes")
        for item in (item for item in items if item.filename.endswith(".npy")):
            if item.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("NumPy does not write this kind of compression")
            name = item.filename.removesuffix(".npy")
            with archive.open(item) as file:
                members[name] = _read_npy(file, source, name)
    return {name: value for name, value in members.items() if value is not None}


def _read_npy(file: IO[bytes], source: str, key: str) -> Any:
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        if shape == () and _is_pickled_none(file.read(1000)):
            return None
        return Unreadable("is a pickled object, which is never loaded; save a sparse matrix with .toarray()")
    if dtype.kind not in "iufbU":
        return Unreadable(f"expected real numbers, found values of the type {shown(dtype.name)}")
    limits.check_shape(source, key, shape)
    limits.check_count(source, key, math.prod(shape) * dtype.itemsize, limits.UNPACKED_BYTES, "unpacked bytes")
    file.seek(0)
    array = np.lib.format.read_array(file, allow_pickle=False)
    file.read(1)  # a zip member's checksum is tested at its end
    return array


def _is_pickled_none(pickled: bytes) -> bool:
    """Lists the pickle's instructions without running them: the array's content must be [None]."""
    try:
        codes = [code.name for code, _, _ in pickletools.genops(pickled)]
    except ValueError:
        return False
    codes = [code for code in codes if "PUT" not in code and code != "MEMOIZE"]
    return codes[-6:] == ["EMPTY_LIST", "NONE", "APPEND", "TUPLE", "BUILD", "STOP"]
