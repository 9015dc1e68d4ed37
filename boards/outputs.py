"""Moves a finished build into the user's folder, so that a failure leaves the earlier build whole."""

import json
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

SOURCES = "board"
FAILED = "board-failed.log"
# Lists what the last build wrote, which is all that the next may remove.
_MANIFEST = f"{SOURCES}/files.json"


def publish(files: Mapping[str, Path], directory: Path) -> None:
    """Copies files to their names in `directory`. Nothing there changes until every copy is on its disk."""
    (directory / SOURCES).mkdir(parents=True, exist_ok=True)
    stale = _earlier_files(directory) - files.keys()
    with tempfile.TemporaryDirectory(prefix=".almforge-", dir=directory) as folder:
        copies = {name: Path(shutil.copy(path, Path(folder, str(n)))) for n, (name, path) in enumerate(files.items())}
        copies[_MANIFEST] = Path(folder, "manifest")
        copies[_MANIFEST].write_text(json.dumps(sorted(files), indent=1))
        for name in stale:
            (directory / name).unlink(missing_ok=True)
        for name, copy in copies.items():
            (directory / name).parent.mkdir(exist_ok=True)
            copy.replace(directory / name)
    (directory / FAILED).unlink(missing_ok=True)


def keep_failed_logs(folder: Path, directory: Path) -> str:
    """Saves the logs of a failed build beside the earlier outputs, and returns a line that says where."""
    with suppress(OSError):
        if logs := sorted(folder.glob("*.log"), key=lambda log: log.stat().st_mtime_ns):
            directory.mkdir(parents=True, exist_ok=True)
            (directory / FAILED).write_bytes(b"".join(f"==> {log.name}\n".encode() + log.read_bytes() for log in logs))
            return f"\nThe logs are in {directory / FAILED}"
    return ""


def _earlier_files(directory: Path) -> set[str]:
    try:
        names = [Path(name) for name in json.loads((directory / _MANIFEST).read_text())]
    except (OSError, ValueError, TypeError):
        return set()
    inside = [name for name in names if not name.is_absolute() and ".." not in name.parts]
    return {name.as_posix() for name in inside if name.parts[:1] == (SOURCES,) or name.suffix in (".bit", ".bin")}
