"""What a command is doing, on standard error: a live line on a terminal, or else a log that never falls silent."""

import sys
import threading
import time
from contextlib import ExitStack
from typing import Any, Self

from almforge._cli.reply import printable

LONGEST_SILENCE = 9.0


class ProgressDisplay:
    """Call it with each stage. Outside its `with` block it prints plain lines, and repeats none."""

    def __init__(self) -> None:
        self._start = self._spoke = time.monotonic()
        self._stage = "Working"
        self._live: Any = None
        self._cleanup = ExitStack()

    def __call__(self, message: str) -> None:
        self._stage = printable(message)
        if self._live:
            self._live.update(self._live.task_ids[0], description=self._stage)
        else:
            self._log(self._stage)

    def __enter__(self) -> Self:
        if not (sys.stderr.isatty() and self._go_live()):
            ended = threading.Event()
            repeater = threading.Thread(target=self._repeat, args=(ended,), daemon=True)
            repeater.start()
            self._cleanup.callback(repeater.join)
            self._cleanup.callback(ended.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._live = None
        self._cleanup.close()

    def _go_live(self) -> bool:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        console = Console(stderr=True)
        if console.is_interactive:
            spinner = SpinnerColumn("line" if console.options.ascii_only else "dots")
            columns = spinner, TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
            self._live = Progress(*columns, console=console, transient=True, refresh_per_second=5)
            self._live.add_task(self._stage, total=None)
            self._cleanup.enter_context(self._live)
        return console.is_interactive

    def _repeat(self, ended: threading.Event) -> None:
        while not ended.wait(self._spoke + LONGEST_SILENCE - time.monotonic()):
            if time.monotonic() - self._spoke >= LONGEST_SILENCE:
                self._log(f"{self._stage} (still)")

    def _log(self, text: str) -> None:
        self._spoke = time.monotonic()
        minutes, seconds = divmod(int(self._spoke - self._start), 60)
        # One write, since two threads log.
        print(f"[{minutes}:{seconds:02}] {text}\n", end="", file=sys.stderr, flush=True)
