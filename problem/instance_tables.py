"""Finds the header and the rows of a table of instances, in a text file or a workbook."""

import re
from collections.abc import Sequence
from pathlib import Path

from almforge.problem.cells import SEPARATORS, Record, is_comment, is_number, read_lines, records
from almforge.problem.errors import InputError, expected, listed, shown
from almforge.problem.headings import UNIT, Headings
from almforge.problem.sheets import read_sheets

# How many lines of titles may stand above the header.
PREAMBLE = 50

# The headings, the rows, and the separator, which a sheet does not have.
InstanceTable = tuple[list[str], list[Record], str]


def table_in_text(path: Path, headings: Headings) -> InstanceTable:
    lines, best = read_lines(path), (0, 0, "", [""])
    for i, (number, text) in enumerate(lines[:PREAMBLE]):
        for separator in SEPARATORS:
            try:
                cells = next(records([(number, text.lstrip("#% "))], separator, headings.source), (0, []))[1]
            except InputError:
                continue
            hits = _hits(_rejoined(cells, separator), headings)
            if hits > best[0]:
                best = hits, i + 1, separator, cells
    hits, start, separator, cells = best
    if not hits:
        raise _no_header(next((text for _, text in lines if not is_comment(text)), ""), headings)
    body = [line for line in lines[start:] if not is_comment(line[1])]
    rows = [row for row in records(body, separator, headings.source) if row[1] != cells]
    return _rejoined(cells, separator), rows, separator


def table_in_workbook(path: Path, wanted: str, headings: Headings, required: int) -> InstanceTable:
    """From the sheet `wanted`, or else the only one that names as many inputs as are `required`."""
    sheets, tables = read_sheets(path), {}
    if wanted and wanted not in sheets:
        raise InputError(headings.source, wanted, f"no such sheet; {expected(sheets)}")
    for title in [wanted] if wanted else sheets:
        hits = [_hits(cells, headings) for _, cells in sheets[title][:PREAMBLE]]
        if any(hits):
            tables[title] = max(hits), sheets[title][hits.index(max(hits)) :]
    if not tables:
        raise _no_header(next((", ".join(rows[0][1]) for rows in sheets.values() if rows), ""), headings)
    # A sheet of notes may mention an input, but names fewer of them.
    most = min(max(hits for hits, _ in tables.values()), max(required, 1))
    titles = [title for title, (hits, _) in tables.items() if hits >= most]
    if len(titles) > 1:
        cause = f"each of these sheets has instances; name one, as in {path.name}:{titles[0]}"
        raise InputError(headings.source, listed(titles), cause)
    (_, header), *body = tables[titles[0]][1]
    return header, [row for row in body if row[1] != header and not is_comment(row[1][0] + ",")], ""


def is_units(cells: list[str]) -> bool:
    """Such as m, [rad/s] and -, but neither a number nor what stands for a missing one."""
    unit = r"(?!(nan|n/?a|null|none|true|false|-?inf\w*)$)([\[(].*[^\d.,].*[\])]|(1/)?([^\W\d]|[%°])\S*|-?)"
    return any(cell.strip("-") for cell in cells) and all(re.fullmatch(unit, cell[:100], re.I) for cell in cells)


def _hits(cells: list[str], headings: Headings) -> int:
    return sum(headings.fits(headings.parse(cell)) for cell in cells if not is_number(cell))


def _no_header(first: str, headings: Headings) -> InputError:
    found = f"found {shown(first)}" if first else "the file is empty"
    return InputError(headings.source, "", f"expected a header line that names {listed(headings.inputs)}; {found}")


def _rejoined(cells: Sequence[str], separator: str) -> list[str]:
    """Headings that the separator cut, as a comma does A(1,2) and a space does x0[0] (m)."""
    whole: list[str] = []
    for cell in cells:
        cut = whole and re.search(r"[\[(][\d ,]+$", whole[-1][-40:]) and re.match(r"\d+ *([\])]|$)", cell)
        if cut or (whole and separator == " " and UNIT.fullmatch(cell[:100])):
            whole[-1] += separator + cell
        else:
            whole.append(cell)
    return whole
