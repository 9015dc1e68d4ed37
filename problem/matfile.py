"""MATLAB files: version 5 to 7 through SciPy, 7.3 through h5py."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from almforge.problem import limits
from almforge.problem.errors import InputError

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_STRUCT_CLASS, _OBJECT_CLASS, _SPARSE_CLASS, _LAST_NUMERIC_CLASS, _OPAQUE_CLASS = 2, 3, 5, 15, 17
_COMPLEX_FLAG = 0x800
# How deep structures are followed.
_DEPTH = 8


@dataclass(frozen=True)
class Unreadable:
    """Stands for a member that holds no plain numbers. It matters only if the problem needs it."""

    cause: str


_NOT_NUMBERS = Unreadable("is not a real numeric array; save each matrix as a variable of its own")
_STRUCTURE = Unreadable("is a structure; name one of its fields, as in plant.mat:sys.A")
_OBJECT = Unreadable("is an object that only MATLAB can open; save its matrices, as from [A, B] = ssdata(sys)")


def read_mat(data: bytes, source: str) -> dict[str, Any]:
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER])
    if data.startswith(b"\x89HDF") or (order and struct.unpack_from(order + "H", data, 124)[0] == 0x200):
        return _read_hdf5(data, source)
    if order is None:
        raise InputError(source, "", "is not a MAT-file of version 5 to 7.3; save it with -v7")
    members: dict[str, Any] = {}
    for body in _variables(memoryview(data)[_HEADER:], order, source):
        members |= _members(body, None, data[:_HEADER], order, source, limits.MEMBERS - len(members))
    members.pop("", None)
    return members


def _members(body: memoryview, name: str | None, header: bytes, order: str, source: str, room: int) -> dict[str, Any]:
    """A variable or a field by name, and then the fields that it has, if there is room for that many.

    SciPy trusts a file's type codes and sizes, and can crash on damaged ones, so they are checked here first.
    """
    if name and not body:
        return {name: np.zeros((0, 0))}
    parts = _elements(body, order)
    kind, flag_words = next(parts, (0, b""))
    if kind != 6 or len(flag_words) != 8:
        raise ValueError("a variable has no flags")
    flags = struct.unpack_from(order + "I", flag_words)[0]
    array_class = flags & 0xFF
    sides = b"" if array_class == _OPAQUE_CLASS else next(parts, (0, b""))[1]
    own_name = bytes(next(parts, (0, b""))[1]).decode("latin-1")
    name = name or own_name
    if array_class == _STRUCT_CLASS and name:
        members = {name: _STRUCTURE}
        try:
            for field, content in _fields(parts, np.frombuffer(sides, order + "i4"), order):
                _require_room(name, len(members), room)
                members |= _members(content, f"{name}.{field}", header, order, source, room - len(members))
        except ValueError as error:
            return {name: _unread_structure(error)}
        return members
    if not name or not _SPARSE_CLASS <= array_class <= _LAST_NUMERIC_CLASS or flags & _COMPLEX_FLAG:
        return {name: _OBJECT if array_class in (_OBJECT_CLASS, _OPAQUE_CLASS) else _NOT_NUMBERS}
    shape, numbers = np.frombuffer(sides, order + "i4"), list(islice(parts, 4))
    if len(numbers) != (3 if array_class == _SPARSE_CLASS else 1) or {kind for kind, _ in numbers} - _NUMERIC_TYPES:
        raise ValueError(f"the numbers of {name!r} are of no known type")
    if not 2 <= len(shape) <= 32 or (shape < 0).any():
        raise ValueError(f"the shape of {name!r} is impossible")
    limits.check_shape(source, name, shape.tolist())
    # A field has no name of its own, so SciPy is given a file that holds only these numbers, as x.
    alone = b"".join(_element(*part, order) for part in ((6, flag_words), (5, sides), (1, b"x"), *numbers))
    return {name: _checked(scipy.io.loadmat(io.BytesIO(header + _element(_MATRIX, alone, order)))["x"])}


def _element(kind: int, content: bytes | memoryview, order: str) -> bytes:
    return b"".join((struct.pack(order + "II", kind, len(content)), content, bytes(-len(content) % 8)))


def _fields(parts: Iterator[tuple[int, memoryview]], shape: Any, order: str) -> Iterator[tuple[str, memoryview]]:
    if (shape != 1).any():
        raise ValueError("it is an array of structures; save one of them")
    width = int.from_bytes(next(parts, (0, b""))[1], "little" if order == "<" else "big")
    names = bytes(next(parts, (0, b""))[1])
    for start, (kind, content) in zip(range(0, len(names), width or 1), parts, strict=True):
        if kind != _MATRIX:
            raise ValueError("a field is damaged")
        yield names[start : start + width].partition(b"\0")[0].decode("latin-1"), content


def _require_room(name: str, count: int, room: int) -> None:
    if count >= room or name.count(".") >= _DEPTH:
        raise ValueError("it has too many fields, or is nested too deeply")


def _unread_structure(error: ValueError) -> Unreadable:
    """A log that was saved beside the problem need not be readable."""
    return Unreadable(f"is a structure that cannot be read: {getattr(error, 'cause', error)}")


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


def _read_hdf5(data: bytes, source: str) -> dict[str, Any]:
    import h5py  # slow to import, and seldom needed

    unpacked = visited = 0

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
        if "MATLAB_object_decode" in node.attrs:
            return _OBJECT
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return _NOT_NUMBERS
        return np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else np.asarray(node[()]).T

    def sparse(node: Any, name: str) -> Any:
        parts = [numbers(node, part) if part in node else np.zeros(0) for part in ("data", "ir", "jc")]
        if any(isinstance(part, Unreadable) for part in parts):
            return _NOT_NUMBERS
        shape = int(node.attrs["MATLAB_sparse"]), parts[2].size - 1
        limits.check_shape(source, name, shape)
        indices = (part.ravel().astype(np.int64) for part in parts[1:])
        return _checked(scipy.sparse.csc_array((parts[0].ravel(), *indices), shape=shape))

    def members_of(group: Any, key: str, name: str) -> dict[str, Any]:
        nonlocal visited
        visited += 1
        node = group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
        if not isinstance(node, h5py.Group):
            return {name: numbers(group, key)}
        if "MATLAB_sparse" in node.attrs:
            return {name: sparse(node, name)}
        members = {name: _STRUCTURE}
        try:
            for field in node:
                # Groups may hold each other, so all that were visited count, and not only those kept.
                _require_room(name, visited, limits.MEMBERS)
                members |= members_of(node, field, f"{name}.{field}")
        except ValueError as error:
            return {name: _unread_structure(error)}
        return members

    members: dict[str, Any] = {}
    with h5py.File(io.BytesIO(data), "r") as file:
        limits.check_count(source, "", len(file), limits.MEMBERS, "variables in one file")
        for name in (name for name in file if not name.startswith("#")):
            members |= members_of(file, name, name)
    return members
