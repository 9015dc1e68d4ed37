"""Files as people save them: any usual encoding, any line ending."""

import codecs
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from almforge.problem import limits
from almforge.problem.errors import InputError, shown

UNKNOWN = "\ufffd"
NOT_UTF8 = "has letters in an unknown code page; save the file as UTF-8"
_STRAY_BYTES = dict.fromkeys(range(0xDC80, 0xDD00), UNKNOWN) | {0xDCA0: " "}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# tomllib's time and memory grow with the square of a dotted key's length.
_LONG_KEY = re.compile(r"""(?:^|[{,\[])[ \t]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){40}""", re.M)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(str(path), "", "is a folder, not a file")
        limits.check_count(str(path), "", status.st_size, limit, "bytes")
        with path.open("rb") as file:
            data = file.read(status.st_size + 1 if stat.S_ISREG(status.st_mode) else limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(str(path), "", f"cannot be read: {getattr(error, 'strerror', None) or error}") from None
    limits.check_count(str(path), "", len(data), limit, "bytes")
    return data


def read_text(path: Path, limit: int) -> str:
    """The text, with plain line ends and spaces, and no marks."""
    data = read_bytes(path, limit)
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise InputError(str(path), "", f"is damaged {error.encoding} text, at byte {error.start}") from None
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(str(path), "", "is not a text file")
    text = re.sub("\r+\n|[\r\u2028\u2029]", "\n", re.sub("\r{3,}", "\r\r", text))
    return re.sub("[\u00a0\u2007\u2009\u202f]", " ", re.sub("[\ufeff\u200b]", "", text))


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:200]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every code page. Which one this is cannot be told, so the rest is
        # marked UNKNOWN: harmless in a comment, and refused in a name. 0xA0 is a space in nearly all.
        return data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, limits.TOML_BYTES)
    if _LONG_KEY.search(text):
        raise InputError(str(path), "", "a dotted key is nested too deeply")
    try:
        document = tomllib.loads(text)
        garbled = UNKNOWN in text and UNKNOWN in repr(document)
    except RecursionError:
        raise InputError(str(path), "", "lists or tables are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        cause = f"is not valid TOML: {str(error)[:200]}{f' in {shown(line)}' if line else ''}{_hint(line)}"
        raise InputError(str(path), "", cause) from None
    if garbled:
        raise InputError(str(path), "", f"a name or path {NOT_UTF8}")
    return document


def _hint(line: str) -> str:
    """What TOML wants in place of a habit from MATLAB, Python or a word processor."""
    hints = {
        UNKNOWN: f"the line {NOT_UTF8}",
        r"(?<!\d)\.\d|\d\.(?!\d)": "a point needs a digit on each side, as in 0.5 and 1.0",
        r"\b(Inf|INF|[Ii]nfinity|True|False|TRUE|FALSE)\b": "write inf, true and false in lower case",
        r"\[.*(;|\d +[-\d])": "write a matrix as [[1, 2], [3, 4]]",
        r"=\s*-?\d+,\d": "write a decimal point, not a comma",
        r"[“”‘’−–]": "write plain quotes and a plain minus sign",
        r'"[^"]*\\': "put a path with backslashes in single quotes",
    }
    return next((f"; {hint}" for pattern, hint in hints.items() if re.search(pattern, line[:300])), "")
