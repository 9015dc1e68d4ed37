"""The command line: runs one command, prints its reply, and turns each kind of failure into a message and a status."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from importlib import import_module
from typing import Any

from almforge._cli.flags import make_parser
from almforge._cli.progress import ProgressDisplay
from almforge._cli.reply import Reply, printable
from almforge._store.files import json_text
from almforge.problem.errors import InputError, InputWarning

SUCCESS, FELL_SHORT, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    as_json, empty, answered = "--json" in words, {}, False
    try:
        arguments = make_parser().parse_args(words)
        command, empty = arguments.command, arguments.command.empty_reply
        module, function = command.handler.split(":")
        with _ending_cleanly(), ExitStack() as arguments.held:
            with _output_kept_clean(), _warnings_as_lines(), ProgressDisplay() as progress:
                reply: Reply = getattr(import_module(module), function)(arguments, progress)
            answered = True
            _print(json_text(reply.data) if as_json else printable(reply.text) + "\n")
            if reply.then:
                reply.then()
        status, message = (FELL_SHORT, reply.shortfall) if reply.shortfall else (SUCCESS, "")
    except KeyboardInterrupt:
        status, message = INTERRUPTED, "interrupted"
    except Exception as error:
        status, message = _explain(error)
    if as_json and not answered:
        with suppress(OSError):
            _print(json_text((empty if status == FELL_SHORT else {}) | {"error": message}))
    if message:
        print(f"almforge: {printable(message)}", file=sys.stderr)
    return status


def _explain(error: Exception) -> tuple[int, str]:
    """Raises the error again if it is a fault of ours, since its traceback is then what helps."""
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, OSError):
        return FELL_SHORT, ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
    if isinstance(error, MemoryError):
        return FELL_SHORT, "out of memory"
    from almforge import Infeasible, NoDesign, ToolError

    if isinstance(error, Infeasible | NoDesign | ToolError):
        return FELL_SHORT, str(error)
    raise error


def _print(text: str) -> None:
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        # Python would try the write again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise OSError(error.errno, error.strerror, "standard output") from error


@contextmanager
def _output_kept_clean() -> Iterator[None]:
    """Sends what libraries and tools print to standard error, so that standard output holds the reply alone."""
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Shows each warning about the input once, at once, and without Python's file and line."""
    usual, seen = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *place, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"almforge: warning: {printable(str(message))}", file=sys.stderr, flush=True)

    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = show
        yield


@contextmanager
def _ending_cleanly() -> Iterator[None]:
    """Takes a request to terminate as Ctrl-C, so that tools are stopped and scratch files removed."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        yield
