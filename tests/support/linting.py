"""Verilator's lint, from the same Verilator that simulates."""

import subprocess

from almforge.sim.toolchain import toolchain, verilator_environment


def lint(folder, *arguments):
    """Its complaints."""
    tools = toolchain()
    command = [tools.verilator, "--lint-only", *arguments]
    run = subprocess.run(command, cwd=folder, env=verilator_environment(tools.root), capture_output=True, text=True)
    return run.stderr if run.returncode or "%Warning" in run.stderr else ""
