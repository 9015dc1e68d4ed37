"""A bench's end of the line to the process that started it. This module runs inside the simulator."""

import json
import os
from collections.abc import Iterator
from functools import cache
from typing import Any, TextIO

DESCRIPTORS = "ALMFORGE_BENCH_LINK"


def jobs() -> Iterator[dict[str, Any]]:
    """Each job as it comes, until the runner has no more. Simulated time stands still while this waits."""
    for line in _line()[0]:
        yield json.loads(line)


def read_job() -> dict[str, Any]:
    return next(jobs())


def write_result(result: dict[str, Any]) -> None:
    """Answers the last job."""
    print(json.dumps({"result": result}), file=_line()[1], flush=True)


def write_progress(text: str) -> None:
    print(json.dumps({"progress": text}), file=_line()[1], flush=True)


@cache
def _line() -> tuple[TextIO, TextIO]:
    incoming, outgoing = map(int, os.environ[DESCRIPTORS].split())
    return os.fdopen(incoming), os.fdopen(outgoing, "w")
