"""design.json: a design with the problem, the options and the guarantees that it was made with."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from almforge._store.files import json_text
from almforge.analysis.design import require_no_overflow, restated
from almforge.analysis.options import Guarantee, LoopSummary, Options, Outcome
from almforge.analysis.state_range import designed_form
from almforge.golden.interface import Design
from almforge.golden.storage import design_from_json, design_to_json, typed
from almforge.problem.errors import InputError
from almforge.problem.form import StandardForm
from almforge.problem.storage import form_from_json, form_to_json

FORMAT_VERSION = 1
FILE_NAME = "design.json"
LARGEST_FILE = 200 << 20
# The options of the first release.
_ALWAYS_WRITTEN = (
    *("tolerance", "accuracy", "mode", "warm", "coordinates", "multipliers", "device", "word_bits", "all_rows"),
    *("method", "multiplier_bound"),
)
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


@dataclass(frozen=True)
class Saved:
    form: StandardForm
    options: Options
    outcome: Outcome
    board_name: str | None = None
    # Why every command but `certify` refuses the file that this came from.
    doubt: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "form", designed_form(self.form, self.outcome))


def digest(data: Any) -> str:
    """Blind to white space, but not to the order of keys, which a design's matrices depend on."""
    return hashlib.sha256(json_text(data, indent=None).encode()).hexdigest()


def saved_text(saved: Saved) -> str:
    outcome = saved.outcome
    body = {
        "format_version": FORMAT_VERSION,
        "options": _options_to_json(saved.options),
        "board": saved.board_name,
        "guarantees": [asdict(guarantee) for guarantee in outcome.guarantees],
        "method": outcome.method,
        "allowed_error": outcome.allowed_error,
        "notes": outcome.notes,
        "reading": outcome.reading,
        "loops": outcome.loops and asdict(outcome.loops),
        "problem": form_to_json(saved.form),
        "design": design_to_json(outcome.design),
    }
    return json_text(body | {"checksum": digest(body)}, indent=None)


def _options_to_json(options: Options) -> dict[str, Any]:
    """Later options are left out where unset, so that the first release's files are written as read."""
    return {key: value for key, value in asdict(options).items() if key in _ALWAYS_WRITTEN or value is not None}


def read_saved(path: Path, *, doubtful: bool = False) -> Saved:
    """Refuses a file that is damaged, edited or newer, or whose formats could overflow.

    With `doubtful`, an edited file and short formats are only noted, so that `certify` can refute them.
    """
    source, body = str(path), _read_json(path)
    version = body.get("format_version") if isinstance(body, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(source, "format_version", "is missing, so this is not a saved design")
    if version > FORMAT_VERSION:
        cause = f"is {version}, which is newer than the {FORMAT_VERSION} that this almforge reads; upgrade almforge"
        raise InputError(source, "format_version", cause)
    try:
        edited = body.pop("checksum", None) != digest(body)
        if edited and not doubtful:
            raise InputError(source, "checksum", "does not match: the file was damaged or edited; design it again")
        saved = _parse(body, source)
        _check_against_problem(saved, source)
        saved.outcome.design.require_runnable(saved.options.device)
        saved = replace(saved, outcome=restated(saved.form, saved.outcome))
        if doubtful:
            return replace(saved, doubt=_doubt(saved.outcome.design, edited))
        _require_no_overflow(saved.outcome.design, source)
    except InputError:
        raise
    except _MALFORMED as error:
        raise InputError(source, "", f"is damaged ({type(error).__name__}: {error}); design it again") from error
    return saved


def _read_json(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(str(path), "", f"cannot be read ({error.strerror})") from error
    if len(content) > LARGEST_FILE:
        raise InputError(str(path), "", f"is larger than the limit of {LARGEST_FILE >> 20} MB")
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(str(path), "", f"is damaged, and not valid JSON ({error})") from error


def _parse(body: dict[str, Any], source: str) -> Saved:
    design = design_from_json(body["design"])
    outcome = Outcome(
        design=design,
        guarantees=typed(tuple[Guarantee, ...], body["guarantees"], "guarantees"),
        method=typed(dict[str, str | float], body["method"], "method"),
        allowed_error=typed(tuple[float, ...], body["allowed_error"], "allowed_error"),
        notes=typed(tuple[str, ...], body["notes"], "notes"),
        reading=typed(str, body.get("reading", ""), "reading"),
        loops=typed(LoopSummary | None, body.get("loops"), "loops"),
    )
    if len(outcome.allowed_error) not in (0, len(design.outputs)):
        raise ValueError("allowed_error must have an entry for each output")
    options, board = typed(Options, body["options"], "options"), typed(str | None, body["board"], "board")
    return Saved(form_from_json(body["problem"], source), options, outcome, board)


def _check_against_problem(saved: Saved, source: str) -> None:
    design, form = saved.outcome.design, saved.form
    strays = {word.source for word in design.inputs} - {None, *range(len(form.inputs.names))}
    if strays or len(design.outputs) != len(form.outputs.names):
        raise InputError(source, "design", "does not have the inputs and outputs of its problem; design it again")
    if saved.outcome.loops and {len(theta) for theta in saved.outcome.loops.instances} - {len(form.inputs.names)}:
        raise InputError(source, "loops", "do not have the inputs of their problem; design it again")


def _doubt(design: Design, edited: bool) -> str:
    try:
        _require_no_overflow(design, "")
    except (InputError, ArithmeticError):
        return "its formats are shorter than its range proof needs"
    return "it was edited or damaged after it was saved" if edited else ""


def _require_no_overflow(design: Design, source: str) -> None:
    try:
        require_no_overflow(design)
    except ValueError as error:
        if len(error.args) != 2:
            raise
        raise InputError(source, *error.args) from error
