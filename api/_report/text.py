"""Numbers, tables and labelled paragraphs, as a person would write them."""

import re
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any

_LABEL_WIDTH = 13


def figure(value: Any, digits: int = 3) -> str:
    """A number as a person would write it."""
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer() and abs(value) < 1e9):
        return f"{int(value):,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
    return "-" if value is None else str(value)


def quantities(values: Iterable[float], labels: Sequence[tuple[str, str]]) -> str:
    """Each with its name and its unit, where it has them."""
    pairs = zip(values, labels or repeat(("", "")), strict=False)
    return ", ".join(f"{name}{' = ' * bool(name)}{figure(value)} {unit}".strip() for value, (name, unit) in pairs)


def percent(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, digits: int = 3) -> str:
    """Text to the left, numbers to the right."""
    body = list(rows)
    is_text = [all(isinstance(row[i], str) for row in body) for i in range(len(header))]
    lines = [list(header), *([figure(cell, digits) for cell in row] for row in body)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust if text else str.rjust for text in is_text]
    return "\n".join(
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, line, widths, strict=True)).rstrip()
        for line in lines
    )


def labelled(sections: Iterable[tuple[str, Sequence[str]]]) -> str:
    width = min(max(shutil.get_terminal_size((110, 0)).columns, 60), 120) - _LABEL_WIDTH - 2
    lines = []
    for label, items in sections:
        for item in items:
            # A path is left whole, and a flag beside its value, so that they can be copied.
            item = re.sub(r"(--[a-z-]+) (?=\S)", "\\1\N{NBSP}", item)
            for line in textwrap.wrap(
                item, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
            ):
                lines.append(f"  {label:<{_LABEL_WIDTH}}{line}")
                label = ""
    return "\n".join(lines).replace("\N{NBSP}", " ")


def resources(used: dict[str, int]) -> str:
    return (
        f"{counted(used['dsps'], 'DSP block')}, {counted(used['luts'], 'LUT')}, {counted(used['brams'], 'block RAM')}"
    )
