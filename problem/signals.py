"""The user's names and units for the states, moves, outputs and disturbances of an MPC problem."""

import re
from collections.abc import Mapping, Sequence

from almforge.problem.errors import shown
from almforge.problem.form import Signal, StandardForm
from almforge.problem.table import Table

KEYS = tuple(f"{kind}_{part}" for kind in "xuyd" for part in ("names", "units"))
_LONGEST = 100
# An input or returned variable whose last index counts the signals of one kind, as in du_max[0] or y_ref[3][1].
_ENTRY = re.compile(r"(d?([xuyd])(?:0|_[a-z]+)?(?:\[\d+\])?)\[(\d{1,9})\]")


def read_signals(keys: Table, sizes: Mapping[str, int]) -> tuple[Signal, ...]:
    signals = []
    for kind, size in sizes.items():
        names, units = (_texts(keys, f"{kind}_{part}", size) for part in ("names", "units"))
        for i, name in enumerate(names):
            if name and name in names[:i]:
                raise keys.error(f"{kind}_names[{i}]", f"{shown(name)} is there twice")
            if name.isdecimal():
                raise keys.error(f"{kind}_names[{i}]", f"{shown(name)} would be taken for an index")
        signals += [Signal(kind, i, *pair) for i, pair in enumerate(zip(names, units, strict=True)) if any(pair)]
    return tuple(signals)


def is_label(text: str) -> bool:
    return text.isprintable() and len(text) <= _LONGEST


def _texts(keys: Table, key: str, size: int) -> list[str]:
    value = keys.values.get(key, [""] * size)
    value = value.tolist() if hasattr(value, "tolist") else value
    texts = [value] * (size if key.endswith("units") else 1) if isinstance(value, str) else value
    if not size and key in keys:
        raise keys.error(key, f"needs {'C' if key[0] == 'y' else 'Bd'}")
    if not isinstance(texts, list | tuple) or len(texts) != size or not all(isinstance(it, str) for it in texts):
        raise keys.error(key, f"expected a list of {size} texts in quotes, found {shown(value)}")
    for i, text in enumerate(texts):
        if not is_label(text):
            raise keys.error(f"{key}[{i}]", f"must be one line of at most {_LONGEST} printable characters")
    return [text.strip() for text in texts]


def spellings(form: StandardForm, names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """For those of `names` that have a name or a unit, such as x0[1]: x0[speed], and m/s."""
    signals = {(it.kind, it.index): it for it in (form.plant.signals if form.plant else ())}
    spelt = {}
    for name in names if signals else ():
        if (match := _ENTRY.fullmatch(name)) and (signal := signals.get((match[2], int(match[3])))):
            spelt[name] = f"{match[1]}[{signal.name or signal.index}]", signal.unit
    return spelt


def captions(form: StandardForm, kind: str, size: int) -> tuple[tuple[str, str], ...]:
    """The name and the unit of each signal of a kind, either of which may be empty; nothing if all are."""
    given = {it.index: (it.name, it.unit) for it in (form.plant.signals if form.plant else ()) if it.kind == kind}
    return tuple(given.get(i, ("", "")) for i in range(size)) if given else ()


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
