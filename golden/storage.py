"""A design as JSON data, and back."""

import hashlib
import json
from contextlib import suppress
from dataclasses import fields, is_dataclass
from enum import Enum
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from almforge.golden.families import FAMILIES, UNTAGGED
from almforge.golden.interface import Design


def design_to_json(design: Design) -> dict[str, Any]:
    return ({} if design.family == UNTAGGED else {"family": design.family}) | dict(_plain(design))


def design_from_json(data: Any) -> Design:
    """Raises ValueError, naming the key, for data of another shape."""
    stored = dict(_expect(dict, data, "design"))
    family = _expect(str, stored.pop("family", UNTAGGED), "design.family")
    if family not in FAMILIES:
        raise ValueError(f"design.family must be one of {', '.join(FAMILIES)}")
    design: Design = typed(FAMILIES[family], stored, "design")
    return design


def design_id(design: Design) -> int:
    """32 bits that tell one design from another."""
    text = json.dumps(design_to_json(design), sort_keys=True)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big")


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value) if field.init}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.value if isinstance(value, Enum) else value


def typed(kind: Any, data: Any, key: str) -> Any:
    """JSON data as the type asks. Raises ValueError, naming the key, for data of another shape."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        if data is None and NoneType in arguments:
            return None
        *others, last = (one for one in arguments if one is not NoneType)
        for one in others:
            with suppress(ValueError):
                return typed(one, data, key)
        return typed(last, data, key)
    if origin is Literal:
        if data not in arguments:
            raise ValueError(f"{key} must be one of {', '.join(arguments)}")
        return data
    if isinstance(kind, type) and is_dataclass(kind):
        return _record(kind, _expect(dict, data, key), key)
    if origin is tuple:
        return tuple(typed(arguments[0], item, f"{key}[{i}]") for i, item in enumerate(_expect(list, data, key)))
    if origin is dict:
        return {name: typed(arguments[1], item, f"{key}.{name}") for name, item in _expect(dict, data, key).items()}
    if origin is np.ndarray:
        array = np.array(_expect(list, data, key))
        if array.dtype.kind not in "ib":
            raise ValueError(f"{key} must hold integers")
        return array
    if issubclass(kind, Enum):
        return kind(data)
    return _expect(kind, data, key)


def _record(kind: type, data: dict[str, Any], key: str) -> Any:
    """Fields with a default may be missing, so that a design saved before they existed still opens."""
    hints = get_type_hints(kind)
    try:
        return kind(**{name: typed(hints[name], item, f"{key}.{name}") for name, item in data.items()})
    except (KeyError, TypeError) as error:
        raise ValueError(f"{key} has a missing or unknown key: {error}") from error


def _expect(kind: type, data: Any, key: str) -> Any:
    if type(data) is not kind and (kind, type(data)) != (float, int):
        raise ValueError(f"{key} must be of type {kind.__name__}")
    return data
