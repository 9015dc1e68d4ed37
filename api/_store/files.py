"""Outputs are written beside their place and then renamed into it, so a failure leaves earlier ones whole."""

import errno
import json
import math
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from almforge.problem.errors import InputError

PathLike = str | os.PathLike[str]


def json_text(data: Any, *, indent: int | None = 2) -> str:
    return json.dumps(plain(data), indent=indent, allow_nan=False) + "\n"


def plain(data: Any) -> Any:
    """Strict JSON data: NumPy's types become Python's, and what is not finite becomes null."""
    if isinstance(data, dict):
        return {key: plain(item) for key, item in data.items()}
    if isinstance(data, list | tuple):
        return [plain(item) for item in data]
    if hasattr(data, "tolist"):
        return plain(data.tolist())
    return None if isinstance(data, float) and not math.isfinite(data) else data


def check_writable(directory: PathLike) -> Path:
    """Refuses an output folder before long work is spent on it. Creates nothing."""
    folder = Path(directory)
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(str(folder), "output", f"{nearest} is not a folder")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(str(folder), "output", f"cannot write there ({error.strerror})") from error
    return folder


def check_waves(waves: PathLike | None) -> Path | None:
    """The suffix keeps a trace from replacing a problem file that was taken for the flag's value."""
    if waves is None:
        return None
    path = Path(waves)
    if path.suffix.lower() != ".vcd" or path.is_dir():
        raise InputError(str(path), "waves", "expected the name of a file that ends in .vcd")
    check_writable(path.parent)
    return path


def publish(directory: PathLike, files: Mapping[str, str | bytes], *, retire: Iterable[Path] = ()) -> list[Path]:
    """Writes all of `files`, or none. `retire` is removed once they are safe on disk, before the first appears."""
    folder = check_writable(directory)
    targets = [folder / name for name in files]
    for target in targets:
        if target.is_dir():
            raise InputError(str(target), "output", "a folder stands where this file goes")
        check_writable(target.parent).mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=".almforge-", dir=folder))
    try:
        for index, content in enumerate(files.values()):
            _write(staging / str(index), content.encode() if isinstance(content, str) else content)
        with _uninterrupted():
            for path in retire:
                path.unlink(missing_ok=True)
            for index, target in enumerate(targets):
                (staging / str(index)).replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return targets


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        # Some file systems report a full disk only now.
        os.fsync(file.fileno())


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Holds Ctrl-C back until the block ends."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    held: list[int] = []
    previous = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if held:
        signal.raise_signal(signal.SIGINT)
