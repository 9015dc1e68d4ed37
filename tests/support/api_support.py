"""Tiny problems for the tests of the API and the commands. Their designs are shared through the design cache.

PYTEST_DONT_REWRITE: test modules import this before they name it as a plugin.
"""

import json
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest

import almforge
from almforge._cli.main import main
from almforge.analysis.first_order.ranges import with_proved_formats

CART = """
name = "cart"
[mpc]
A = [[1, 0.2], [0, 1]]
B = [[0.02], [0.2]]
Q = 1
R = 0.5
horizon = 3
sample_time = 0.2
u_min = -0.7
u_max = 0.7
x0_min = -1
x0_max = 1
"""
CART_STATES = [[0.5, -0.25], [1.0, 1.0], [-0.1, 0.3]]
COMMAND = [sys.executable, "-m", "almforge"]


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not strict JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def run(capfd):
    def run(*words):
        capfd.readouterr()
        status = main([str(word) for word in words])
        return Ran(status, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def cart(tmp_path_factory):
    """The problem file. Its instances are beside it, in cart.csv."""
    path = tmp_path_factory.mktemp("cart") / "cart.toml"
    path.write_text(CART)
    np.savetxt(path.with_suffix(".csv"), CART_STATES, delimiter=",", header="x0[0],x0[1]", comments="")
    return path


@pytest.fixture(scope="session")
def cart_core(cart):
    return almforge.design(almforge.load(cart))


@pytest.fixture(scope="session")
def warm_core(cart_core):
    """Its warm start is the cold one nudged, so that a warm solve always shows: a tuned one may change nothing."""
    saved, design = cart_core._saved, cart_core._design
    nudge = design.formats.operand.largest // 8
    start = tuple(replace(phase, bias=phase.bias + nudge) for phase in design.cold_start)
    outcome = replace(saved.outcome, design=with_proved_formats(replace(design, warm_start=start)))
    return almforge.Core(replace(saved, options=replace(saved.options, warm=True), outcome=outcome))


@pytest.fixture
def searches(monkeypatch, tmp_path, cart_core):
    """An empty cache, and a stand-in for the search that lists the options of each call."""
    calls = []

    def choose_design(form, options, progress):
        calls.append(options)
        return cart_core._saved.outcome

    monkeypatch.setenv("ALMFORGE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("almforge._store.cache.choose_design", choose_design)
    return calls


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
