"""Which run-time input each column is, from headings as people type them: x0[0], x0_1, A(1,2), x0[0] (m)."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from almforge.problem.cells import is_number
from almforge.problem.errors import InputError, listed, warn
from almforge.problem.hints import misspelt
from almforge.problem.table import describe_shape, subscript

Shapes = Mapping[str, tuple[int, ...]]
Entry = tuple[str, tuple[int, ...]]

_INDEX = re.compile(r"[_ ]*([\[({]) *([0-9]{1,9}(?: *[,;] *[0-9]{1,9})*) *[\])}]$|[_. ]+([0-9]{1,9})_?$")
UNIT = re.compile(r" *(?:\((?![\d ,;]+\))(?:[^()]|\([^()]*\))*\)|\[(?![\d ,;]+\])[^\[\]]*\])$| +(?:/|in ) *[^\s,;|]+$")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: " "}
# Inputs of other MPC problems. Such a column was meant to be used.
_USUAL_INPUTS = ("x_ref", "u_ref", "u_prev")


@dataclass(frozen=True)
class Heading:
    text: str
    stem: str
    index: tuple[int, ...]
    # The bracket around the index, "_", or "name". Each style may count in its own way.
    style: str
    has_unit: bool


def _folded(name: str) -> str:
    return re.sub(r"(?<=[^\W\d])_(?=[^\W\d])", "", "".join(name.split())).casefold()


class Headings:
    """Reads headings against the shape of each array that holds inputs."""

    def __init__(
        self, shapes: Shapes, inputs: Sequence[str], source: str, labels: Mapping[Entry, tuple[str, str]] | None = None
    ) -> None:
        """`labels` has the user's spelling of an entry, such as x0[speed], and its unit."""
        self.shapes, self.inputs, self.source = shapes, inputs, source
        self._loose: dict[str, list[str]] = {}
        for stem in shapes:
            self._loose.setdefault(_folded(stem), []).append(stem)
        self._labels = labels or {}
        self._named: dict[str, set[Entry]] = {}
        for (stem, index), (spelling, _) in self._labels.items():
            name = spelling[len(stem + subscript(index[:-1])) + 1 : -1]
            if name.isdecimal():
                continue
            # A state or a disturbance goes by its name alone too, unless that is a heading in its own right.
            alone = name + subscript(index[:-1])
            short = stem in ("x0", "d") and not self.fits(self._by_index(alone))
            for text in (spelling, alone) if short else (spelling,):
                for key in (text, "\n" + _folded(text)):
                    self._named.setdefault(key, set()).add((stem, index))

    def stem(self, text: str) -> str | None:
        """The array that a spelling can only mean."""
        stems = [text] if text in self.shapes else self._loose.get(_folded(text), [])
        return stems[0] if len(stems) == 1 else None

    def parse(self, text: str) -> Heading | None:
        return self._by_name(text) or self._by_index(text)

    def _by_name(self, text: str) -> Heading | None:
        if not self._named or len(text) > 300:
            return None
        plain = text.translate(_FULL_WIDTH)
        for rest, has_unit in ((text, False), (plain, False), (UNIT.sub("", plain), True)):
            entries = self._named.get(rest) or self._named.get("\n" + _folded(rest), set())
            if len(entries) == 1:
                return Heading(text, *next(iter(entries)), "name", has_unit)
        return None

    def check_unit(self, text: str, stem: str, index: tuple[int, ...]) -> None:
        """Warns of a heading whose unit is not the problem's."""
        unit, heading = self._labels.get((stem, index), ("", ""))[1], self.parse(text)
        if unit and heading and heading.has_unit and (found := UNIT.search(text.translate(_FULL_WIDTH))):
            written = re.sub(r"^(?:/|in )|^[(\[](.*)[)\]]$", r"\1", found[0].strip())
            if written.split() != unit.split():
                warn(self.source, f"the column {text} was taken to be in {unit}; units are not converted")

    def _by_index(self, text: str) -> Heading | None:
        if len(text) > 300 and text not in self.shapes:
            return None
        plain = text if text in self.shapes else text.translate(_FULL_WIDTH)
        for has_unit, rest in ((False, plain), (True, UNIT.sub("", plain))):
            index: tuple[int, ...] = ()
            style = "["
            while not (stem := self.stem(rest)) and len(index) < 8 and (last := _INDEX.search(rest)):
                index = (*map(int, re.findall(r"\d+", last[2] or last[3])), *index)
                rest, style = rest[: last.start()], last[1] or "_"
            if stem:
                return Heading(text, stem, index, style, has_unit)
            for digits in range(1, 5):  # q3 or x01
                stem = self.stem(rest[:-digits]) if re.fullmatch("[0-9]+", rest[-digits:]) else None
                if stem and not index and len(self.shapes[stem]) == 1:
                    return Heading(text, stem, (int(rest[-digits:]),), "_", has_unit)
        return None

    def fits(self, heading: Heading | None) -> bool:
        """Whether it has an index for each axis. A vector of one entry needs none."""
        if heading is None:
            return False
        shape = self.shapes[heading.stem]
        return len(heading.index) == len(shape) or (shape == (1,) and not heading.index)

    def names(self, header: Sequence[str]) -> dict[int, str]:
        """The entry that each column gives. One like `time`, which cannot be meant for an input, is left out."""
        found = {place: heading for place, cell in enumerate(header) if (heading := self.parse(cell))}
        indexed = Counter(heading.stem for heading in found.values() if heading.index)
        lacking = [stem for stem, shape in self.shapes.items() if indexed[stem] < math.prod(shape)]
        for place, cell in enumerate(header):
            heading = found.get(place)
            if heading is None:
                self.require_unrelated(cell, lacking)
            elif heading.has_unit and not heading.index and (heading.stem in indexed or not self.fits(heading)):
                del found[place]  # such as t (s), beside an input t[0]
            elif not self.fits(heading):
                raise self._no_entry(heading)
        first = self._first_indices(list(found.values()))
        names: dict[str, int] = {}
        for place, heading in found.items():
            shape = self.shapes[heading.stem]
            index = [i - first[heading.style] for i in heading.index] or [0] * len(shape)
            if any(i >= side for i, side in zip(index, shape, strict=True)):
                raise self._no_entry(heading, f", and the header counts from {first[heading.style]}")
            name = heading.stem + subscript(index)
            if names.setdefault(name, place) != place:
                raise InputError(self.source, heading.text, "two columns have this name")
        return {place: name for name, place in names.items()}

    def _first_indices(self, headings: list[Heading]) -> dict[str, int]:
        """Where each style counts from: 0 if it has a 0, and 1 if it reaches an array's length."""
        first = {it.style: 1 for it in headings if any(map(int.__eq__, it.index, self.shapes[it.stem]))}
        first |= {it.style: 0 for it in headings if 0 in it.index or it.style == "name"}
        if 1 not in first.values():
            first.setdefault("[", 0)
        for heading in headings:
            if heading.index and heading.style not in first:
                if any(map(int.__gt__, heading.index, self.shapes[heading.stem])):
                    raise self._no_entry(heading)
                cause = "may count from 0 or from 1; write every heading as x[0], counting from 0, or give all entries"
                raise InputError(self.source, heading.text, cause)
        return first

    def _no_entry(self, heading: Heading, more: str = "") -> InputError:
        shape = describe_shape(self.shapes[heading.stem])
        return InputError(self.source, heading.text, f"is not a run-time input; {heading.stem} has {shape}{more}")

    def require_unrelated(self, cell: str, lacking: Sequence[str] = ()) -> None:
        """Refuses a name that was probably meant for an input, above all for an array that is `lacking` entries."""
        text = UNIT.sub("", cell[:100])
        stem = re.sub(r"[\d\W_]+$", "", text)
        before_index = re.sub(r"[\[(].*|[_. ]\d.*", "", text)
        meant = misspelt(before_index, lacking) if text != before_index else None
        taken = stem and _folded(stem) in (*self._loose, *map(_folded, _USUAL_INPUTS))
        if taken or meant or re.search(r"\[\s*\d+\s*[],]", text) or is_number(cell):
            mended = f"{meant}{text[len(before_index) :]}"
            hint = f"did you mean {mended}?" if meant and self.parse(mended) else f"expected {listed(self.inputs)}"
            raise InputError(self.source, cell, f"is not a run-time input; {hint}")
