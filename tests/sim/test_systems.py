"""The commands in a Python from which what Windows lacks has been taken out."""

import subprocess
import sys

import pytest

AS_ON_WINDOWS = """
import os, signal, subprocess, sys
# Libraries choose by the system's name, so they are loaded while it still fits.
import concurrent.futures.process, multiprocessing.resource_tracker, asyncio
sys.modules.update(dict.fromkeys(["fcntl", "termios", "pty", "tty", "resource", "pwd", "grp"]))
multiprocessing.resource_tracker.ensure_running()
for name in ("pthread_sigmask", "SIGKILL", "SIGALRM", "SIGHUP", "SIGPIPE", "alarm", "setitimer"):
    delattr(signal, name)
for name in ("fork", "killpg", "setsid", "openpty", "O_NONBLOCK", "mkfifo"):
    delattr(os, name)
"""
COMMAND = "from almforge._cli.main import main; sys.exit(main())"
PROBLEM = "[problem]\nP = [[2, 0], [0, 1]]\nq = [1, -1]\nx_min = -2\nx_max = 2\n"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "small.toml").write_text(PROBLEM)

    def run(code, *words):
        command = [sys.executable, "-c", AS_ON_WINDOWS + code, *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run


@pytest.mark.parametrize("words", ["design", "solve", "generate -o ip"])
def test_what_needs_no_simulator_works(run, words):
    done = run(COMMAND, *words.split(), "small.toml")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "words", ["verify", "solve --engine rtl", "emulate", "certify", "build --board ulx3s-85f -o b"]
)
def test_the_rest_gets_one_message(run, words):
    done = run(COMMAND, *words.split(), "small.toml")
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "needs Linux or macOS" in done.stderr.splitlines()[-1]


def test_a_sweep_runs_without_signal_masks(run):
    code = "from almforge._explore.executors import *\n"
    code += "with local_executor(1) as pool: print(pool.submit(abs, -3).result())"
    assert run(code).stdout == "3\n"
