"""Every snippet of the README and the manual runs, in its page's order, and every link leads somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import scipy.io
from linting import lint

import almforge
from almforge._store.cache import design_key
from almforge._store.saved import saved_text
from almforge._workbench import Workbench
from almforge.analysis.active_set.settings import SETTINGS
from almforge.analysis.design import choose_design
from almforge.analysis.options import NoDesign, Options
from almforge.boards import flow
from almforge.sim.cosim import Cosim

pytest_plugins = ["api_support"]

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^```(\w*)\n(.*?)^```|^\n((?: {4}(?:almforge |\[mpc\]|\[problem\]))[^\n]*\n(?: {4}[^\n]*\n|\n)*)", re.M | re.S
)
# What a fragment of a problem file is added to.
WHOLE = {
    "mpc": "[mpc]\nA = [[1, 0.1], [0, 1]]\nB = [[0], [0.1]]\nC = [[1, 0]]\nQ = 1\nR = 1\nhorizon = 3\n"
    "x_min = -1\nx_max = 1\ny_max = 1\n",
    "problem": "[problem]\nP = [1, 1, 1]\nA = [[1, 1, 1]]\nb = 1\n",
}
REACHED = "the search was reached"


def snippets(page):
    for language, fenced, indented in BLOCK.findall(page.read_text("utf-8")):
        code = fenced or textwrap.dedent(indented)
        yield language if fenced else "sh" if code.startswith("almforge") else "toml", code


@pytest.fixture(scope="module")
def designs():
    return {}


@pytest.fixture
def stand_ins(monkeypatch, tmp_path, designs, request):
    """Each problem gets one real design, from few samples. What takes minutes or needs a board has tests of its own."""

    def search(form, options, progress):
        # A first-order core shrinks to any board and deadline with no further search.
        brief = Options(warm=options.warm, method="pgm" if form.name == "cart" else "active-set")
        key = design_key(form, brief)
        if key not in designs:
            designs[key] = choose_design(form, brief)
        return designs[key]

    def build(design, board, directory, **_):
        (directory / "core.bit").write_bytes(b"bits")
        return flow.Built(board.name, board.assumed_mhz, board.assumed_mhz, 900, 1, 2, "core.bit", True)

    served = SimpleNamespace(port="/dev/pts/4", wait=lambda: None)
    for name, value in {
        "_store.cache.choose_design": search,
        "analysis.reference.sampling._MOST": 150,
        "_workbench.SURVEYED": 20,
        "_workbench.TEST_VECTORS": 1,
        "_report.page._LOOP_STEPS": 10,
        "_report.plots.picture": lambda *_, **__: "<svg/>",
        "_report.plots._svg": lambda figure: "<svg/>",
        "_explore.command.local_executor": lambda jobs: ThreadPoolExecutor(1),
        "sim.cosim.cosimulate": lambda *_, **__: Cosim(100, 0, ()),
        "sim.emulator.emulate": lambda *_, **__: nullcontext(served),
        "boards.top.simulated_top": lambda design: None,
        "boards.flow.build": build,
        "boards.flow.program": lambda *_: None,
        "boards.host.solve_on_port": lambda design, port, words, *_, **__: design.solve(words),
    }.items():
        monkeypatch.setattr(f"almforge.{name}", value)
    for name in ("trial_work", "check_work"):
        monkeypatch.setitem(vars(SETTINGS), name, getattr(SETTINGS, name) / 10)
    if request.node.callspec.params["page"].name != "ip.md":
        monkeypatch.setattr(Workbench, "ip_files", lambda bench: {"design.json": saved_text(bench.saved)})
    monkeypatch.setenv("ALMFORGE_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    save_problem(next(code for language, code in snippets(PAGES[0]) if language == "toml"))


def save_problem(code):
    if fragment := re.match(r"\[+(mpc|problem)\.", code):
        code = WHOLE[fragment[1]] + code
    Path("new.toml").write_text(code)
    name = almforge.load("new.toml").name
    Path("new.toml").replace(f"{name}.toml")


def run_line(line, run, monkeypatch):
    program, *words = shlex.split(line, comments=True)
    if program == "almforge":
        with monkeypatch.context() as patch:
            if on_example := words[1].startswith("examples/"):
                patch.setattr("almforge._store.cache.choose_design", refuse_to_search)
            ran = run(*words)
        assert (ran.status, REACHED in ran.err) == (int(on_example), on_example), f"{line}\n{ran.err}"
        return ran.out
    if program == "verilator":
        assert words[0] == "--lint-only" and lint(Path(), *words[1:]) == ""
    elif program == "make":
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
    elif program in ("iverilog", "fusesoc"):
        command = line.replace("fusesoc", f"{shlex.quote(sys.executable)} -m fusesoc.main", 1)
        homes = {f"XDG_{kind}_HOME": str(Path("home").absolute()) for kind in ("CACHE", "CONFIG", "DATA")}
        if shutil.which("iverilog"):
            assert b"PASS" in subprocess.check_output(command, shell=True, env=os.environ | homes)
    else:
        assert line == "source .venv/bin/activate"
    return ""


def refuse_to_search(*_):
    raise NoDesign(REACHED)


@pytest.mark.parametrize("page", [page for page in PAGES if any(snippets(page))], ids=lambda page: page.name)
def test_every_snippet_runs(page, run, stand_ins, monkeypatch):
    names, printed = {}, ""
    for language, code in snippets(page):
        if language == "toml":
            save_problem(code)
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            printed = "".join(run_line(line, run, monkeypatch) for line in code.splitlines() if line)
        elif language == "c":
            subprocess.run(["cc", "-std=c99", "-Werror", "-fsyntax-only", "-xc", "-"], input=code.encode(), check=True)
        elif language == "matlab":
            assert 'save("plant.mat", "A", "B", "C")' in code
            scipy.io.savemat("plant.mat", {"A": [[1, 0.2], [0, 1]], "B": [[0.02], [0.2]], "C": [[1.0, 0]]})
        else:
            # What the command before it prints, but for the figures and the method, which few samples change.
            assert language == "text"
            shown = [re.sub(r"[\d.,]*\d", "#", line) for line in code.splitlines() if "Method" not in line]
            assert all(line[:28] in re.sub(r"[\d.,]*\d", "#", printed) for line in shown), printed


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists() and (not anchor or anchor in anchors(linked)), (target, anchor)


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in PAGES[0].read_text("utf-8")] == []
