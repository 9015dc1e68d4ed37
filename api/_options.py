"""From what a user asks, as flags or as keywords, to checked `Options`."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, get_args

from almforge.analysis.options import DEFAULT_TOLERANCE, InnerLoop, Method, Options
from almforge.boards import catalog
from almforge.boards.catalog import Board
from almforge.problem.errors import InputError, shown, suggestion
from almforge.problem.form import StandardForm
from almforge.problem.load import REQUEST_KEYS, read_request
from almforge.problem.table import Table

_METHOD_KEYS = ("method", "inner_loop", "coordinates", "multiplier_bound")
KEYS = (*REQUEST_KEYS, *_METHOD_KEYS, "multipliers", "word_bits", "all_rows", "clock_mhz")
MOST_MULTIPLIERS = 65_536
LARGEST_SEED = 2**31 - 1
MOST_SOLVES = 1_000_000
LARGEST_MULTIPLIER = 1e30
SHORTEST_WORD, LONGEST_WORD = 6, 60
SLOWEST_MHZ, FASTEST_MHZ = 1e-3, 1e4


def find_board(board: Any, source: str) -> Board | None:
    try:
        return None if board is None else catalog.find_board(board)
    except catalog.BoardError as error:
        raise InputError(source, "board", str(error)) from error


def requested(form: StandardForm) -> Options:
    """What the problem file asks for."""
    request = form.request
    tolerance = request.tolerance or (None if request.accuracy else DEFAULT_TOLERANCE)
    return Options(tolerance, request.accuracy, request.mode, request.warm, deadline=request.deadline)


def overridden(base: Options, asked: Mapping[str, Any], source: str, board: Board | None = None) -> Options:
    """`base` with each of `asked` that is not None. A tolerance replaces an accuracy, and the other way round."""
    keys = Table(asked, KEYS, source)
    request = read_request(keys)
    changes: dict[str, Any] = {key: getattr(request, key) for key in REQUEST_KEYS if key in keys}
    if "tolerance" in keys or "accuracy" in keys:
        changes |= {"tolerance": request.tolerance, "accuracy": request.accuracy}
    if "coordinates" in keys:
        changes["coordinates"] = keys.choice("coordinates", ("box", "whitened"))
    if "multipliers" in keys:
        changes["multipliers"] = keys.count("multipliers", MOST_MULTIPLIERS)
    if "word_bits" in keys:
        changes["word_bits"] = whole_number(asked["word_bits"], SHORTEST_WORD, LONGEST_WORD, source, "word_bits")
    if "all_rows" in keys:
        changes["all_rows"] = keys.flag("all_rows")
    if "method" in keys:
        changes["method"] = keys.choice("method", get_args(Method))
    if "inner_loop" in keys:
        changes["inner_loop"] = keys.choice("inner_loop", get_args(InnerLoop))
        # Only the ALM has an inner loop.
        if changes.setdefault("method", "alm") != "alm":
            raise keys.error("inner_loop", f'is a setting of method "alm", not of "{changes["method"]}"')
    if "multiplier_bound" in keys:
        changes["multiplier_bound"] = _multiplier_bound(asked["multiplier_bound"], source)
    if "clock_mhz" in keys:
        changes["clock_mhz"] = clock_on(board, asked["clock_mhz"], source)
    if board:
        changes["device"] = board.device
    return replace(base, **changes)


def clock_on(board: Board | None, asked: Any, source: str) -> float:
    """In MHz. On a board, the fastest that its PLL makes up to that."""
    mhz = Table({"clock": asked}, ["clock"], source).positive("clock")
    if board is None:
        if not SLOWEST_MHZ <= mhz <= FASTEST_MHZ:
            raise InputError(source, "clock", f"is in MHz, from {SLOWEST_MHZ:g} to {FASTEST_MHZ:g}; found {mhz:g}")
        return mhz
    from almforge.boards import flow

    try:
        return flow.first_pll(flow.FAMILIES[board.chip.family], board.platform().default_clk_frequency / 1e6, mhz).mhz
    except catalog.BoardError as error:
        raise InputError(source, "clock", str(error)) from error


def _multiplier_bound(value: Any, source: str) -> float | str:
    if isinstance(value, str) and value == "sampled":
        return value
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and 0 <= float(value) <= LARGEST_MULTIPLIER:
            return float(value)
    cause = f'must be "sampled" or a number from 0 to {LARGEST_MULTIPLIER:g}, found {shown(value)}'
    raise InputError(source, "multiplier_bound", cause)


def whole_number(value: Any, least: int, most: int, source: str, key: str) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value <= most:
        raise InputError(source, key, f"must be a whole number from {least} to {most:,}, found {shown(value)}")
    return int(value)


def one_of(value: Any, known: tuple[str, ...], source: str, key: str) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(source, key, f"{shown(value)} is not known; {suggestion(str(value), known)}")
    return value


def assignments(texts: Iterable[str], source: str, flag: str) -> dict[str, list[float]]:
    """Flags of the form NAME=1,2,3."""
    found: dict[str, list[float]] = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.rpartition("="))
        try:
            numbers = [float(value) for value in values.strip("[]").split(",")]
        except ValueError:
            numbers = []
        if not name or not numbers:
            raise InputError(source, flag, f"expected NAME=NUMBER,NUMBER,…, found {shown(text)}")
        if name in found:
            raise InputError(source, flag, f"{shown(name)} is given twice")
        found[name] = numbers
    return found
