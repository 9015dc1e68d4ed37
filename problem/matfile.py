"""MATLAB files: version 5 to 7 through SciPy, 7.3 through h5py."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from almforge.problem import limits
from almforge.problem.errors import InputError

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS, _OPAQUE_CLASS = 5, 15, 17
_COMPLEX_FLAG = 0x800


@dataclass(frozen=True)
class Unreadable:
    """Stands for a member that holds no plain numbers. It matters only if the problem needs it."""

    cause: str


_NOT_NUMBERS = Unreadable("is not a real numeric array; save each matrix as a variable of its own")


def read_mat(data: bytes, source: str) -> dict[str, Any]:
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER])
    if data.startswith(b"\x89HDF") or (order and struct.unpack_from(order + "H", data, 124)[0] == 0x200):
        return _read_hdf5(data, source)
    if order is None:
        raise InputError(source, "", "is not a MAT-file of version 5 to 7.3; save it with -v7")
    members: dict[str, Any] = {}
    for body in _variables(memoryview(data)[_HEADER:], order, source):
        name, readable = _screen(body, order, source)
        members[name] = _NOT_NUMBERS
        if readable and name:
            alone = data[:_HEADER] + struct.pack(order + "II", _MATRIX, len(body)) + bytes(body)
            members[name] = _checked(scipy.io.loadmat(io.BytesIO(alone))[name])
    members.pop("", None)
    return members


def _checked(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        value = value.tocsc()
        value.check_format(full_check=True)
        if (np.diff(value.indptr) < 0).any():
            raise ValueError("a sparse matrix has its columns out of order")
    return value


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and content of each tagged element."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:
            kind, size, start, step = kind & 0xFFFF, kind >> 16, at + 4, 8
        else:
            start, step = at + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(len(data), at + step):
            raise ValueError("it ends in the middle of a variable")
        yield kind, data[start : start + size]
        at += step


def _variables(data: memoryview, order: str, source: str) -> Iterator[memoryview]:
    unpacked = 0
    for count, (kind, body) in enumerate(_elements(data, order), 1):
        limits.check_count(source, "", count, limits.MEMBERS, "variables in one file")
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            inflated = inflater.decompress(body, limits.UNPACKED_BYTES - unpacked + 1)
            unpacked += len(inflated)
            limits.check_count(source, "", unpacked, limits.UNPACKED_BYTES, "unpacked bytes")
            kind, body = next(_elements(memoryview(inflated), order), (0, body))
        if kind != _MATRIX:
            raise ValueError("it holds something that is not a variable")
        yield body


def _screen(body: memoryview, order: str, source: str) -> tuple[str, bool]:
    """A variable's name, and whether it holds real numbers.

    SciPy trusts a file's type codes and sizes, and can crash on damaged ones, so they are checked here first.
    """
    parts = _elements(body, order)
    kind, flag_words = next(parts, (0, b""))
    if kind != 6 or len(flag_words) != 8:
        raise ValueError("a variable has no flags")
    flags = struct.unpack_from(order + "I", flag_words)[0]
    array_class = flags & 0xFF
    sides = b"" if array_class == _OPAQUE_CLASS else next(parts, (0, b""))[1]
    name = bytes(next(parts, (0, b""))[1]).decode("latin-1")
    if not _SPARSE_CLASS <= array_class <= _LAST_NUMERIC_CLASS or flags & _COMPLEX_FLAG:
        return name, False
    shape = np.frombuffer(sides, order + "i4")
    kinds = [kind for (kind, _), _ in zip(parts, range(4), strict=False)]
    if len(kinds) != (3 if array_class == _SPARSE_CLASS else 1) or not _NUMERIC_TYPES.issuperset(kinds):
        raise ValueError(f"the numbers of {name!r} are of no known type")
    if not 2 <= len(shape) <= 32 or (shape < 0).any():
        raise ValueError(f"the shape of {name!r} is impossible")
    limits.check_shape(source, name, shape.tolist())
    return name, True


def _read_hdf5(data: bytes, source: str) -> dict[str, Any]:
    import h5py  # slow to import, and seldom needed

    unpacked = 0

    def numbers(group: Any, name: str) -> Any:
        """A dataset that lies in this file: links and external storage could reach any other."""
        nonlocal unpacked
        node = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.dtype.kind not in "iuf":
            return _NOT_NUMBERS
        for shape in (node.shape, node.chunks or ()):
            limits.check_shape(source, name, shape)
        unpacked += node.nbytes
        limits.check_count(source, "", unpacked, limits.UNPACKED_BYTES, "unpacked bytes")
        if node.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_object_decode" in node.attrs:
            return _NOT_NUMBERS
        return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node[()]).T

    members = {}
    with h5py.File(io.BytesIO(data), "r") as file:
        limits.check_count(source, "", len(file), limits.MEMBERS, "variables in one file")
        for name in (name for name in file if not name.startswith("#")):
            node = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(node, h5py.Group) or "MATLAB_sparse" not in node.attrs:
                members[name] = numbers(file, name)
                continue
            parts = [numbers(node, part) if part in node else np.zeros(0) for part in ("data", "ir", "jc")]
            if any(part is _NOT_NUMBERS for part in parts):
                members[name] = _NOT_NUMBERS
                continue
            shape = int(node.attrs["MATLAB_sparse"]), parts[2].size - 1
            limits.check_shape(source, name, shape)
            indices = (part.ravel().astype(np.int64) for part in parts[1:])
            members[name] = _checked(scipy.sparse.csc_array((parts[0].ravel(), *indices), shape=shape))
    return members
