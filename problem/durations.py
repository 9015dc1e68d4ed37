"""A span of time as people write it, such as 5ms, and back."""

import re
from datetime import timedelta
from numbers import Real

from almforge.problem.errors import shown
from almforge.problem.table import Table

_SHORTEST, _LONGEST = 1e-9, 1e6
_EXPONENTS = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9, "nano": -9}
_TIME = re.compile(rf"\+?(\d+\.?\d*|\.\d+)(?:e([-+]?\d{{1,3}}))?\s*(?:({'|'.join(_EXPONENTS)})s(?:ec(?:ond)?s?)?)?")


def _match(value: object) -> re.Match[str] | None:
    # Folding the case also makes the micro sign a Greek mu.
    return _TIME.fullmatch(value.strip().casefold()) if isinstance(value, str) else None


def has_time_unit(value: object) -> bool:
    """A negative time counts, so that it is refused as a time."""
    match = _match(value.strip().removeprefix("-") if isinstance(value, str) else value)
    return match is not None and match[3] is not None


def read_duration(keys: Table, key: str) -> float:
    """In seconds, which is also what a bare number means."""
    value = seconds = keys.values[key]
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif match := _match(value):
        seconds = float(f"{match[1]}e{int(match[2] or 0) + _EXPONENTS[match[3] or '']}")
    if isinstance(seconds, bool) or not isinstance(seconds, Real):
        raise keys.error(key, f'expected a time such as "5ms", "0.5ms", "20us" or 2e-6 (seconds), found {shown(value)}')
    if seconds < _SHORTEST or not seconds <= _LONGEST:
        raise keys.error(key, f"must be from {_SHORTEST:g} to {_LONGEST:g} seconds, found {shown(value)}")
    return float(seconds)


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit that suits a time of this size, and its length in seconds."""
    return next((unit for unit in (("s", 1.0), ("ms", 1e-3)) if seconds >= 0.9995 * unit[1]), ("µs", 1e-6))


def duration(seconds: float) -> str:
    unit, length = time_unit(seconds)
    return f"{float(f'{seconds / length:.3g}'):g} {unit}"


def as_flag(seconds: float) -> str:
    """As one word that any terminal can type, with all its digits."""
    unit, length = time_unit(seconds)
    return f"{seconds / length:.10g}{unit.replace('µ', 'u')}"
