"""The cells and numbers of a CSV file, whatever its separator and decimal mark."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from almforge.problem import limits
from almforge.problem.errors import InputError, shown
from almforge.problem.form import Floats
from almforge.problem.text import read_text

# In order of precedence: a comma may be a decimal mark, and a space may be padding.
SEPARATORS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[+-]?(?:(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[ed][+-]?\d++)?|inf(?:inity)?)", re.I | re.A)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

# A line's number in the file, and its text or its cells.
Line = tuple[int, str]
Record = tuple[int, list[str]]


def read_lines(path: Path) -> list[Line]:
    """The lines that hold something."""
    text = read_text(path, limits.TEXT_BYTES).replace("\u2212", "-")
    limits.check_count(str(path), "", text.count("\n"), limits.LINES, "lines")
    cells = sum(map(text.count, SEPARATORS[:-1]))
    gaps = sum(1 for _ in islice(re.finditer(r"[^ \n] ", text), limits.CELLS + 1))
    limits.check_count(str(path), "", max(cells, gaps), limits.CELLS, "cells")
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"\f')]
    return lines[1:] if lines and re.fullmatch(r'"?sep=."?', lines[0][1]) else lines


def is_comment(line: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0! is no comment."""
    return line.lstrip().startswith(("#", "%", "//")) and not re.match(r"\s*#(N/A|[A-Z/0]+[!?]|#+\s*[,;])", line)


def records(lines: Sequence[Line], separator: str, source: str) -> Iterator[Record]:
    """Each line's trimmed cells, less any empty ones at its end. A quoted cell may span lines."""
    texts = (line.strip() if separator == " " else line for _, line in lines)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if (
                reader.line_num > start + 1
                and "".join(line for _, line in lines[start : reader.line_num]).count('"') % 2
            ):
                raise csv.Error("a quote is never closed")
            yield lines[start][0], cells
            start = reader.line_num
    except csv.Error as error:
        raise InputError(source, f"line {lines[start][0]}", f"is not valid CSV: {error}") from None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def numbers(rows: Sequence[Record], columns: dict[int, str], separator: str, source: str) -> Floats:
    """The values in the given columns, which map a place to its label for messages. Infinities pass."""
    values = np.empty((len(rows), len(columns)))
    # The first cell that each mark might be grouping thousands in, and the marks seen as decimal ones.
    doubtful: dict[str, tuple[str, str]] = {}
    decimal: set[str] = set()
    for i, (line, cells) in enumerate(rows):
        for j, (place, label) in enumerate(columns.items()):
            cell = cells[place] if place < len(cells) else ""
            if not is_number(cell):
                cause = f"{shown(cell)} is not a number" if cell else "the cell is empty"
                raise InputError(source, f"line {line}, column {label}", cause)
            mark = "," if "," in cell else "." if "." in cell else ""
            if not _MAYBE_THOUSANDS.fullmatch(cell):
                decimal.add(mark)
            elif mark not in doubtful:
                doubtful[mark] = f"line {line}, column {label}", cell
            values[i, j] = float(cell.replace(",", ".").replace("d", "e").replace("D", "e"))
    for mark, (where, cell) in doubtful.items():
        mixed = ("." if mark == "," else ",") in decimal | doubtful.keys()
        if mixed or (mark == "," and mark not in decimal and separator != ";"):
            cause = f"the mark in {cell} may be for decimals or thousands; write decimal points and no grouping"
            raise InputError(source, where, cause)
    return values


def read_matrix(path: Path) -> Floats:
    """A block of numbers. Titles and headings above it, and labels to its left, are passed over."""
    source = str(path)
    lines = [line for line in read_lines(path) if not is_comment(line[1])]
    if not lines:
        raise InputError(source, "", "holds no numbers")
    last = re.sub(r'"[^"]*"', "", lines[-1][1]).strip()
    separator = next((mark for mark in SEPARATORS if mark in last), ",")
    rows = list(records(lines, separator, source))
    start = next((i for i, (_, cells) in enumerate(rows) if any(map(_is_value, cells))), None)
    if start is None:
        raise InputError(source, "", "holds no numbers")
    rows = _without_frame(rows[start:], rows[start - 1][1] if start else None)
    width = max(len(cells) for _, cells in rows)
    limits.check_shape(source, "", (len(rows), width))
    labelled = width > 1 and not any(cells and _is_value(cells[0]) for _, cells in rows)
    return numbers(rows, {j: str(j + 1) for j in range(int(labelled), width)}, separator, source)


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in ("nan", "na", "n/a", "#n/a")


def _without_frame(rows: list[Record], heading: list[str] | None) -> list[Record]:
    """Drops the numbering that pandas and R write around a matrix, known by the empty corner above it."""
    top = rows[0][1]
    if len(rows) > 1 and top == ["", *map(str, range(len(top) - 1))] and rows[1][1][:1] != [""]:
        heading, rows = top, rows[1:]
    first = [cells[0] if cells else "" for _, cells in rows]
    counted = any(first == [str(i + start) for i in range(len(rows))] for start in (0, 1))
    if heading and not heading[0] and counted:
        return [(line, ["", *cells[1:]]) for line, cells in rows]
    return rows
