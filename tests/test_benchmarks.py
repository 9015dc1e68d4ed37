"""The benchmarks take hours, so this only sees that each can start."""

import subprocess
import sys
from pathlib import Path

EVERY = """
from importlib import import_module
from benchmarks.__main__ import BENCHMARKS
assert all(callable(import_module(f"benchmarks.{name}").main) for name in BENCHMARKS)
"""


def test_every_benchmark_imports():
    ran = subprocess.run(
        [sys.executable, "-c", EVERY], cwd=Path(__file__).parent.parent, capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
