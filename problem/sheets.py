"""The cells of an Excel workbook, as text."""

import io
import zipfile
from contextlib import closing
from pathlib import Path

from almforge.problem import limits
from almforge.problem.cells import Record
from almforge.problem.datafiles import damage_reported
from almforge.problem.text import read_bytes


def read_sheets(path: Path) -> dict[str, list[Record]]:
    """Each visible sheet's rows that hold something. A formula gives the value that was saved with it."""
    import openpyxl  # slow to import, and seldom needed

    source, data = str(path), io.BytesIO(read_bytes(path, limits.TEXT_BYTES))
    sheets: dict[str, list[Record]] = {}
    lines = cells = 0
    with damage_reported(path):
        with zipfile.ZipFile(data) as archive:
            unpacked = sum(item.file_size for item in archive.infolist())
        limits.check_count(source, "", unpacked, limits.UNPACKED_BYTES, "unpacked bytes")
        with closing(openpyxl.load_workbook(data, read_only=True, data_only=True, keep_links=False)) as book:
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                # Some writers state too small a size, which would cut rows off.
                sheet.reset_dimensions()
                rows = sheets[sheet.title] = []
                for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    lines, cells = lines + 1, cells + len(values)
                    limits.check_count(source, "", lines, 2 * limits.LINES, "rows")
                    limits.check_count(source, "", cells, limits.CELLS, "cells")
                    row = [_text(value) for value in values]
                    while row and not row[-1]:
                        row.pop()
                    rows += [(number, row)] if row else []
    return sheets


def _text(value: object) -> str:
    return "" if value is None else " ".join(str(value).replace("\u2212", "-").replace("\u200b", "").split())
