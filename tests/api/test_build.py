"""`build` around a stand-in for place and route: its order of work, its folder and its reports."""

import base64
import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from amaranth_boards.ulx3s import ULX3S_45F_Platform
from api_support import contents

from almforge import ToolError
from almforge._report import traces
from almforge._report.page import Page
from almforge._report.writing import with_build
from almforge._workbench import Workbench
from almforge.boards import flow
from almforge.boards.outputs import FAILED
from almforge.golden.resources import Resources
from almforge.golden.units import encode
from almforge.sim.cosim import Cosim

pytest_plugins = ["api_support"]

BOARD = ("--board", "ulx3s-85f")


@pytest.fixture
def tools(monkeypatch):
    """What the stand-ins answer, and a log of their calls."""
    built = flow.Built("ulx3s-85f", 104.0, 100.0, 900, 3, 2, "cart.bit", True)
    state = SimpleNamespace(log=[], cosim=Cosim(100, 0, ()), built=built)

    def cosimulate(design, words, **_):
        state.log.append(f"cosimulate {len(words)}")
        return state.cosim

    def build(design, board, directory, **_):
        state.log.append(f"route {board.name}")
        if state.built is None:
            (directory / FAILED).write_text("the log")
            raise ToolError(f"nextpnr failed\nThe logs are in {directory / FAILED}")
        if state.built.bitstream:
            (directory / state.built.bitstream).write_bytes(b"bits")
        return state.built

    monkeypatch.setattr("almforge.sim.cosim.cosimulate", cosimulate)
    monkeypatch.setattr(flow, "build", build)
    monkeypatch.setattr(flow, "program", lambda board, path: state.log.append(f"program {path.name}"))
    return state


@pytest.fixture
def quick(monkeypatch):
    """Leaves out the plots and the IP files, which other tests look at."""
    monkeypatch.setattr("almforge._build.Page", lambda bench: SimpleNamespace(html=lambda *_: "page"))
    monkeypatch.setattr(Workbench, "ip_files", lambda bench: {})


@pytest.fixture
def saved(cart_core, tmp_path_factory):
    return cart_core.save(tmp_path_factory.mktemp("saved"))


def test_build_verifies_then_routes_then_programs(run, saved, tools, tmp_path):
    ran = run("build", saved, *BOARD, "-o", tmp_path, "--program")
    report = json.loads((tmp_path / "report.json").read_text())
    assert ran.status == 0 and tools.log == ["cosimulate 100", "route ulx3s-85f", "program cart.bit"]
    assert report["board"].keys() >= {"name", "fmax_mhz", "clock_mhz", "luts", "dsps", "brams", "bitstream"}
    assert {report["board"]["bitstream"], "report.html", "cart.v", "design.json"} <= contents(tmp_path).keys()
    assert (report["cosim"]["solves"], report["cosim"]["mismatches"]) == (100, 0)
    assert f"{report['core']['worst_case_cycles'] / 100:.3g} µs" in ran.out and "the routed 100 MHz" in ran.out


@pytest.mark.parametrize(("routed", "status"), [(125.0, 0), (100.0, 1)])
def test_routing_has_the_last_word_on_a_deadline(run, cart, searches, tools, quick, tmp_path, routed, status):
    tools.built = replace(tools.built, clock_mhz=routed)
    best = run("design", cart, "--deadline", "1ns", "--json").json["core"]["worst_case_cycles"]
    words = ("build", cart, *BOARD, "-o", tmp_path, "--json", "--program", "--deadline")
    assert run(*words, f"{best / 200}us").status == 1 and tools.log == []
    ran = run(*words, f"{best / 110}us")
    assert (ran.status, ran.json["timing"]["meets_deadline"]) == (status, not status)
    assert (tmp_path / "cart.bit").exists() == ("program cart.bit" in tools.log) == (not status)
    assert not status or "--clock 100" in ran.err


def test_a_report_needs_no_tool_and_keeps_the_figures_of_a_build(run, saved, tools, quick, tmp_path, monkeypatch):
    monkeypatch.setattr("almforge._report.writing.Page", lambda bench: SimpleNamespace(html=lambda *_: "page"))
    ran = run("report", saved, "-o", tmp_path, "--json")
    assert contents(tmp_path).keys() == {"report.html", "report.json"} and tools.log == []
    assert json.loads((tmp_path / "report.json").read_text()) == ran.json and ran.json["timing"]["clock"] == "assumed"
    built = run("build", saved, *BOARD, "-o", tmp_path, "--json").json
    assert run("design", saved, "-o", tmp_path, "--json").json == built
    (tmp_path / "report.json").write_text(json.dumps(built | {"design_id": "another"}))
    ran = run("report", saved, "-o", tmp_path, "--json")
    assert "board" not in ran.json and "holds an earlier build" in ran.err


@pytest.mark.parametrize("fault", ["mismatch", "timing", "tool", "too big"])
def test_a_build_that_falls_short_leaves_the_last_one_whole(run, saved, tools, quick, tmp_path, monkeypatch, fault):
    run("build", saved, *BOARD, "-o", tmp_path)
    before, tools.log = contents(tmp_path), []
    if fault == "mismatch":
        tools.cosim = Cosim(100, 1, ("instance 4 differs",))
    elif fault == "too big":
        monkeypatch.setattr(flow, "check_fit", lambda *_: (_ for _ in ()).throw(ToolError("does not fit")))
    else:
        tools.built = replace(tools.built, bitstream=None, timing_met=False) if fault == "timing" else None
    ran = run("build", saved, *BOARD, "-o", tmp_path, "--json", "--program")
    after = contents(tmp_path)
    assert ran.status == 1 and ran.json and before.items() <= after.items()
    assert len(tools.log) == {"too big": 0, "mismatch": 1}.get(fault, 2)
    added = {"timing": {"timing-missed/report.json", "timing-missed/report.html"}, "tool": {FAILED}}
    assert after.keys() - before.keys() == added.get(fault, set())
    assert fault != "tool" or str(tmp_path / FAILED) in ran.err


@pytest.mark.parametrize("edited", [False, True])
def test_an_earlier_bitstream_goes_unless_it_is_no_longer_ours(cart_core, tools, quick, tmp_path, edited):
    first = cart_core.build(tmp_path, board="ulx3s-85f")
    if edited:
        first.bitstream.write_bytes(b"the user's own")
    tools.built = replace(tools.built, bitstream="cart.bin")
    assert cart_core.build(tmp_path, board="ulx3s-85f").bitstream == tmp_path / "cart.bin"
    assert first.bitstream.exists() == edited


def test_a_users_own_platform_reaches_the_flow(cart_core, tools, quick, tmp_path):
    class Mine(ULX3S_45F_Platform):
        pass

    assert cart_core.build(tmp_path, board=Mine())
    assert tools.log[-1] == "route Mine"


class _Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags = []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))


def test_the_page_stands_alone_and_keeps_names_as_text(cart_core, tools, quick, tmp_path):
    report = cart_core.build(tmp_path, board="ulx3s-85f").report | {"name": "<script>{{ 7 * 7 }}</script>"}
    page, capacity = Page(cart_core._bench), Resources(1000, 10, 10)
    html = page.html(report, capacity)
    tags = _Tags(html).tags
    assert "{{ 7 * 7 }}" in html and not {"script", "link", "a"} & {tag for tag, _ in tags}
    images = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(images) == 7
    for image in images:
        assert ElementTree.fromstring(base64.b64decode(image.removeprefix("data:image/svg+xml;base64,"))).tag
    assert "the routed 100 MHz" in html and "assumed" not in html
    unchecked = with_build(
        cart_core._bench, report | {"board": report["board"] | {"timing_met": None, "fmax_mhz": None}}
    )
    for unrouted in (page.html(unchecked, capacity), page.html(cart_core.report() | {"notes": ["`<a>`"]}, None)):
        assert "an assumed" in unrouted and not re.search("the routed|Clock, routed|<a>", unrouted)
    assert "<code>&lt;a&gt;</code>" in unrouted


def test_traces_end_where_the_solves_did(cart_core):
    trace = traces.convergence(cart_core._saved, cart_core._bench.thetas, cart_core._bench.survey)
    assert trace.iterations[-1] == cart_core._bench.survey.iterations.max()
    for residuals, errors in zip(trace.residuals.T, trace.errors.T, strict=True):
        running = residuals[~np.isnan(residuals)]
        assert (running[:-1] > 1).all() and running[-1] <= 1 and errors[len(running) - 1] <= 1


def test_plotted_signals_fit_their_formats(cart_core):
    signals = cart_core._design.usage(encode(cart_core._design, cart_core._bench.thetas))
    assert {"coefficient", "input", "accumulator", "value", "output"} <= {signal.name for signal in signals}
    assert not any(signal.lengths[signal.format.bits :].any() for signal in signals)
    coefficient = signals[0]
    assert coefficient.lengths[coefficient.format.bits - 1] > 0
