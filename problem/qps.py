"""MPS and QPS files, in free or fixed form, with continuous variables."""

import re
from pathlib import Path

import numpy as np

from almforge.problem import limits
from almforge.problem.cells import Line, is_number
from almforge.problem.convexity import require_convex
from almforge.problem.errors import InputError, listed, shown, suggestion
from almforge.problem.family import DataProblem
from almforge.problem.form import Floats
from almforge.problem.text import NOT_UTF8, UNKNOWN, read_text

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC, "ENDATA")
_UNSUPPORTED = {"QCMATRIX": "quadratic rows", "CSECTION": "cones", "SOS": "ordered sets", "INDICATORS": "indicators"}
_INTEGER_BOUNDS = ("BV", "LI", "UI", "SC", "SI")
# The six fields of the fixed form, in which names may hold spaces.
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


def read_qps(path: Path) -> DataProblem:
    text = read_text(path, limits.TEXT_BYTES)
    limits.check_count(str(path), "", text.count("\n"), limits.LINES, "lines")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip() and line[0] != "*"]
    if not lines:
        raise InputError(str(path), "", "the file is empty")
    failures = []
    for fixed in (False, True):
        reader = _Reader(str(path), fixed)
        try:
            reader.read(lines)
        except InputError as error:
            failures.append((reader.line, not fixed, error))
        else:
            return reader.problem()
    # The form that got further is the file's own.
    raise max(failures, key=lambda failure: failure[:2])[2]


class _Reader:
    def __init__(self, source: str, fixed: bool) -> None:
        self.source, self.fixed = source, fixed
        self.line, self.section = 0, ""
        self.sign = 1.0
        self.objective = ""
        self.senses: dict[str, str] = {}
        self.columns: dict[str, int] = {}
        self.late_columns: list[str] = []
        self.coefficients: dict[tuple[str, int], float] = {}
        self.vectors: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.set_names: dict[str, str] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.quadratic: dict[tuple[int, int], float] = {}
        self.quadratic_section = ""

    def error(self, cause: str) -> InputError:
        return InputError(self.source, f"line {self.line}", cause)

    def read(self, lines: list[Line]) -> None:
        handlers = {"OBJSENSE": self._sense, "OBJNAME": self._objective_name, "ROWS": self._row}
        handlers |= {"COLUMNS": self._column, "RHS": self._vector, "RANGES": self._vector, "BOUNDS": self._bound}
        handlers |= dict.fromkeys(_QUADRATIC, self._quadratic)
        ended = False
        for self.line, text in lines:
            words = text.split(maxsplit=8)
            if self._is_comment(words):
                continue
            if self._starts_section(text, words):
                ended = self.section == "ENDATA"
                if self.section in ("OBJSENSE", "OBJNAME") and words[1:]:
                    handlers[self.section](words[1:])
            elif self.section in handlers:
                handlers[self.section](self._fields(text, words))
            elif not ended:
                raise self.error(f"{shown(text.strip())} is in no section; {suggestion(words[0], _SECTIONS)}")
        if not ended:
            raise self.error("the file ends without ENDATA, so it may have been cut short")

    def _is_comment(self, words: list[str]) -> bool:
        """An indented * begins a name. People indent remarks too, so a line that cannot be data is one."""
        if words[0][0] != "*":
            return False
        if self.section not in ("COLUMNS", "RHS", "RANGES", *_QUADRATIC):
            return not (self.section == "OBJNAME" and len(words) == 1 and not self.objective)
        marks = [self._named(word) or "'MARKER'" in word or is_number(word) for word in words[1:]]
        if words[0].strip("*") or self._named(words[0]):
            return not any(marks)
        return not (len(words) > 2 and self._named(words[1]) and is_number(words[2]))

    def _starts_section(self, text: str, words: list[str]) -> bool:
        """A heading is told from data by its words, since free form need not indent."""
        word, indented = words[0].upper(), text[0].isspace()
        if word in _UNSUPPORTED and not indented:
            raise self.error(f"{word}: {_UNSUPPORTED[word]} are not supported")
        if word not in _SECTIONS:
            if len(words) == 1 and not indented and self.section not in ("OBJSENSE", "OBJNAME", "ENDATA"):
                raise self.error(f"unknown section {shown(words[0])}; {suggestion(word, _SECTIONS)}")
            return False
        titled = word == "NAME" and self.section in ("", "ENDATA")
        if len(words) > 1 and not titled and (indented or len(words) > 2 or is_number(words[1])):
            return False
        if word == "QSECTION" and words[1:] not in ([], [self.objective]):
            raise self.error("QSECTION: quadratic rows are not supported")
        self.section = word
        return True

    def _fields(self, text: str, words: list[str]) -> list[str]:
        if UNKNOWN in text.partition(" $")[0]:
            raise self.error(NOT_UTF8)
        if self.fixed and self.section not in ("OBJSENSE", "OBJNAME"):
            gaps = zip((0, *(end for _, end in _FIELDS)), (*(start for start, _ in _FIELDS), 72), strict=True)
            if any(text[start:end].strip() for start, end in gaps):
                raise self.error("does not keep to the columns of the fixed form")
            words = [field for start, end in _FIELDS if (field := text[start:end].strip())]
        remark = next((i for i, word in enumerate(words) if i >= 2 and word[0] == "$" and not self._named(word)), None)
        return words[:remark]

    def _named(self, word: str) -> bool:
        return word in self.senses or word in self.columns

    def _expect(self, fields: list[str], counts: tuple[int, ...]) -> None:
        if len(fields) not in counts:
            wanted = " or ".join(map(str, counts))
            raise self.error(f"a line of {self.section} has {wanted} fields, found {shown(' '.join(fields))}")

    def _number(self, text: str, *, finite: bool = True) -> float:
        text = text.replace("\u2212", "-")
        if not is_number(text) or "," in text:
            raise self.error(f"{shown(text)} is not a number")
        value = float(re.sub("[dD]", "e", text))
        if finite and abs(value) > limits.LARGEST:
            raise self.error(f"{text} must be finite, within ±{limits.LARGEST:g}")
        return value if finite or abs(value) <= limits.NO_BOUND else value * np.inf

    def _pairs(self, fields: list[str], *, finite: bool) -> list[tuple[str, float]]:
        for row in fields[::2]:
            if row not in self.senses:
                raise self.error(f"the row {shown(row)} is not in ROWS")
        return [(row, self._number(text, finite=finite)) for row, text in zip(fields[::2], fields[1::2], strict=True)]

    def _place(self, column: str) -> int:
        """HiGHS leaves a variable with no linear cost and no entry out of COLUMNS, so a later section may add one."""
        if column not in self.columns:
            if column in self.senses or column == self.set_names.get("BOUNDS"):
                raise self.error(f"the column {shown(column)} is not in COLUMNS")
            self.columns[column] = len(self.columns)
            self.late_columns.append(column)
            limits.check_count(self.source, self.section, len(self.columns), limits.VARIABLES, "variables")
        return self.columns[column]

    def _one_set(self, name: str) -> None:
        first = self.set_names.setdefault(self.section, name)
        if name != first:
            raise self.error(f"{self.section} has two sets, {shown(first)} and {shown(name)}; keep one")

    def _sense(self, fields: list[str]) -> None:
        word = " ".join(fields).upper()
        if word not in ("MIN", "MAX", "MINIMIZE", "MAXIMIZE", "MINIMISE", "MAXIMISE"):
            raise self.error(f"OBJSENSE is MIN or MAX, found {shown(word)}")
        self.sign = -1.0 if word.startswith("MAX") else 1.0

    def _objective_name(self, fields: list[str]) -> None:
        self.objective = " ".join(fields)

    def _row(self, fields: list[str]) -> None:
        self._expect(fields, (2,))
        sense, name = fields[0].upper(), fields[1]
        if sense not in ("N", "E", "L", "G"):
            raise self.error(f"a row's type is N, E, L or G, found {shown(fields[0])}")
        if name in self.senses:
            raise self.error(f"the row {shown(name)} is declared twice")
        self.senses[name] = sense
        limits.check_count(self.source, "ROWS", len(self.senses) - 1, limits.ROWS, "rows")
        if sense == "N" and not self.objective:
            self.objective = name

    def _column(self, fields: list[str]) -> None:
        if len(fields) == 3 and fields[1].strip("'\"").upper() == "MARKER" and not self._named(fields[1]):
            self.set_names["MARKER"] = fields[2].strip("'\"").upper()
            return
        self._expect(fields, (3, 5))
        if self.set_names.get("MARKER", "INTEND") != "INTEND":
            raise self.error(f"{shown(fields[0])} is an integer variable; only continuous ones are supported")
        place = self.columns.setdefault(fields[0], len(self.columns))
        limits.check_count(self.source, "COLUMNS", len(self.columns), limits.VARIABLES, "variables")
        for row, value in self._pairs(fields[1:], finite=True):
            if (row, place) in self.coefficients:
                raise self.error(f"the entry of {shown(fields[0])} in row {shown(row)} is given twice")
            self.coefficients[row, place] = value

    def _vector(self, fields: list[str]) -> None:
        self._expect(fields, (2, 3, 4, 5))
        if len(fields) % 2:
            self._one_set(fields[0])
        for row, value in self._pairs(fields[len(fields) % 2 :], finite=False):
            if self.vectors[self.section].setdefault(row, value) != value:
                raise self.error(f"{self.section} gives the row {shown(row)} two values")

    def _bound(self, fields: list[str]) -> None:
        self._expect(fields, (2, 3, 4))
        kind, rest = fields[0].upper(), fields[1:]
        if kind in _INTEGER_BOUNDS:
            name = next((word for word in reversed(rest) if word in self.columns), rest[-1])
            raise self.error(f"{shown(name)} is an integer or semi-continuous variable ({kind}); not supported")
        if kind not in ("LO", "UP", "FX", "FR", "MI", "PL"):
            raise self.error(f"a bound's type is LO, UP, FX, FR, MI or PL, found {shown(fields[0])}")
        value = 0.0
        if kind in ("LO", "UP", "FX"):
            self._expect(fields, (3, 4))
            value = self._number(rest.pop(), finite=False)
        elif len(rest) == 3 or (len(rest) == 2 and self._is_column_and_value(*rest)):
            rest.pop()
        if len(rest) == 2:
            self._one_set(rest[0])
        place = self._place(rest[-1])
        if kind not in ("UP", "PL"):
            self.lower[place] = -np.inf if kind in ("FR", "MI") else value
        if kind not in ("LO", "MI"):
            self.upper[place] = np.inf if kind in ("FR", "PL") else value

    def _is_column_and_value(self, first: str, second: str) -> bool:
        """As against a set's name and a column's, which may be a number."""
        return first in self.columns and second not in self.columns and is_number(second)

    def _quadratic(self, fields: list[str]) -> None:
        self._expect(fields, (3, 5))
        self.quadratic_section = self.section
        for column, text in zip(fields[1::2], fields[2::2], strict=True):
            i, j = self._place(fields[0]), self._place(column)
            if (i, j) in self.quadratic or (self.section == "QUADOBJ" and (j, i) in self.quadratic):
                hint = "; QUADOBJ lists one triangle, QMATRIX both" if i != j else ""
                raise self.error(f"the entry of {shown(fields[0])} and {shown(column)} is given twice{hint}")
            self.quadratic[i, j] = self._number(text)

    def problem(self) -> DataProblem:
        if not self.columns:
            raise InputError(self.source, "COLUMNS", "there are no variables")
        if self.objective and self.senses.get(self.objective) != "N":
            raise InputError(self.source, "OBJNAME", f"{shown(self.objective)} is not a row of type N")
        rows = {name: i for i, name in enumerate(name for name, sense in self.senses.items() if sense != "N")}
        n = len(self.columns)
        limits.check_problem(self.source, "", n, len(rows), 0)
        matrix, q = np.zeros((len(rows), n)), np.zeros(n)
        for (row, place), value in self.coefficients.items():
            if row in rows:
                matrix[rows[row], place] = value
            elif row == self.objective:
                q[place] = self.sign * value
        ends = np.array([self._row_limits(name) for name in rows]).reshape(-1, 2)
        bounds = np.array([self._bounds(name) for name in self.columns])
        arrays = {"P": self._hessian(), "q": q, "A": matrix, "l": ends[:, 0], "u": ends[:, 1]}
        arrays |= {"G": np.zeros((0, n)), "h": np.zeros(0), "lb": bounds[:, 0], "ub": bounds[:, 1]}
        constant = -self.sign * self.vectors["RHS"].get(self.objective, 0.0) + 0.0
        if not np.isfinite(constant):
            raise InputError(self.source, "RHS", "the objective's constant must be finite")
        late = listed([shown(name) for name in self.late_columns], 20)
        notes = (f"not in COLUMNS, so added as the last variables, in no row: {late}",) if late else ()
        return DataProblem(self.source, arrays, constant, tuple(self.columns), tuple(rows), notes=notes)

    def _row_limits(self, name: str) -> tuple[float, float]:
        sense, value = self.senses[name], self.vectors["RHS"].get(name, 0.0)
        width = self.vectors["RANGES"].get(name, 0.0 if sense == "E" else np.inf)
        if sense == "L" or (sense == "E" and width < 0):
            ends = -np.inf if np.isinf(width) else value - abs(width), value
        else:
            ends = value, np.inf if np.isinf(width) else value + abs(width)
        return self._ordered("RHS", name, *ends)

    def _bounds(self, name: str) -> tuple[float, float]:
        upper = self.upper.get(self.columns[name], np.inf)
        # By the format's custom, a negative upper bound lifts the default lower bound of zero.
        return self._ordered("BOUNDS", name, self.lower.get(self.columns[name], 0.0 if upper >= 0 else -np.inf), upper)

    def _ordered(self, section: str, name: str, lower: float, upper: float) -> tuple[float, float]:
        if lower > upper or lower == np.inf or upper == -np.inf:
            raise InputError(self.source, section, f"{shown(name)} cannot lie between {lower:g} and {upper:g}")
        return lower, upper

    def _hessian(self) -> Floats:
        names, section = list(self.columns), self.quadratic_section
        hessian = np.zeros((len(names), len(names)))
        for (i, j), value in self.quadratic.items():
            mirror = self.quadratic.get((j, i), 0.0 if section == "QMATRIX" else value)
            if abs(mirror - value) > 1e-8 * abs(value):
                pair = f"{shown(names[i])} and {shown(names[j])}"
                raise InputError(self.source, section, f"is not symmetric: {pair} have {value:g} and {mirror:g}")
            hessian[i, j] = hessian[j, i] = self.sign * (value + mirror) / 2
        require_convex(hessian, self.source, section + (", negated for MAX" if self.sign < 0 else ""))
        return hessian
