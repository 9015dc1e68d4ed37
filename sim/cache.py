"""Build products in the user's cache folder, each in a folder named by a hash of what it was made from."""

import hashlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from almforge.golden.support.errors import ToolError
from almforge.golden.support.folders import cache_root

SIZE_LIMIT = 1 << 30
# Another process may still be running what it fetched this many seconds ago.
IN_USE_SECONDS = 900
_OURS = re.compile(r"[0-9a-f]{32}(\.lock|\.partial.*)?")


def cache_folder() -> Path:
    return cache_root() / "simulators"


def key_of(*inputs: object) -> str:
    return hashlib.sha256(ascii(inputs).encode()).hexdigest()[:32]


def fetch(key: str) -> Path | None:
    """The entry, if it is there, marked as just used."""
    entry = cache_folder() / key
    try:
        os.utime(entry)
    except OSError:
        return None
    return entry


def fetch_or_make(key: str, make: Callable[[Path], None]) -> Path:
    """The entry, which `make` fills if it is missing. It appears whole or not at all, and a second maker waits."""
    # Windows lacks it, and must get as far as the message that says so.
    import fcntl

    if entry := fetch(key):
        return entry
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / f"{key}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not fetch(key):
                _make_whole(folder / key, make)
    except OSError as error:
        raise ToolError(
            f"cannot build in the cache folder {folder}: {error.strerror}. Set ALMFORGE_CACHE to use another."
        ) from error
    _trim(folder)
    return folder / key


def _make_whole(entry: Path, make: Callable[[Path], None]) -> None:
    partial = Path(tempfile.mkdtemp(prefix=f"{entry.name}.partial", dir=entry.parent))
    try:
        make(partial)
        partial.rename(entry)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _trim(folder: Path) -> None:
    """Drops the entries that were used longest ago, down to SIZE_LIMIT."""
    entries = []
    for entry in folder.iterdir():
        # Another process may be trimming too.
        with suppress(OSError):
            if _OURS.fullmatch(entry.name) and entry.is_dir():
                entries.append((entry.stat().st_mtime, sum(file.stat().st_size for file in entry.iterdir()), entry))
    total = 0
    for used, size, entry in sorted(entries, reverse=True):
        total += size
        if total > SIZE_LIMIT and time.time() - used > IN_USE_SECONDS:
            with suppress(OSError):
                # Renamed first, so that nobody fetches half an entry.
                shutil.rmtree(entry.rename(folder / f"{entry.name[:32]}.partial-dropped"))
                (folder / f"{entry.name}.lock").unlink()
