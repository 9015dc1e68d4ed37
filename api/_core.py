"""`Core`: one finished design, and all that can be done with it."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from almforge import _solving
from almforge._deadline.search import shortfall, sized
from almforge._diagnosis import advice
from almforge._options import find_board, one_of, overridden, requested
from almforge._problems import Problem
from almforge._report.summary import design_summary
from almforge._results import Build, Solution, Verification
from almforge._store.files import PathLike, check_writable, publish
from almforge._store.saved import FILE_NAME, Saved, read_saved, saved_text
from almforge._workbench import Workbench
from almforge.analysis.options import NoDesign, Options, Progress
from almforge.boards.catalog import BOARDS, Board
from almforge.golden.formats import Words
from almforge.golden.interface import Status
from almforge.golden.units import encode
from almforge.problem.errors import InputError, shown
from almforge.problem.form import StandardForm

if TYPE_CHECKING:
    from amaranth.lib.wiring import Component

    from almforge._certify import Certificate
    from almforge._closed_loop import ClosedLoop

Engine = Literal["golden", "rtl"]


def _quiet(message: str) -> None:
    """The default for `progress`."""


class Core:
    """A solver core. `almforge.design` and `almforge.load_design` make one."""

    def __init__(self, saved: Saved, board: Board | None = None, progress: Progress | None = None) -> None:
        self._saved, self._form, self._design = saved, saved.form, saved.outcome.design
        self._board = board
        self._progress = progress or _quiet
        self._bench = Workbench(saved, board, self._progress)
        # What a warm start reads: the end of the last `solve`, if that was solved.
        self._memory: dict[str, Words] | None = None

    @property
    def problem(self) -> Problem:
        return Problem._of(self._form)

    def report(self, directory: PathLike | None = None) -> dict[str, Any]:
        """What `almforge design --json` prints. With a folder, it writes report.html and report.json there."""
        if directory is None:
            return self._bench.report()
        from almforge._report.writing import write_reports

        return write_reports(self._bench, check_writable(directory))[0]

    def __str__(self) -> str:
        return design_summary(self.report())

    def __repr__(self) -> str:
        return f"<Core {self._form.name!r}>"

    def solve(
        self, inputs: Mapping[str, Any] | None = None, /, *, warm: bool = False, engine: Engine = "golden", **named: Any
    ) -> Solution:
        """Solves one instance, such as `x0=[1, 0]`. An input that is called `warm` or `engine` goes in `inputs`.

        With `warm` it starts from the end of the last `solve` if that was solved, as the circuit does.
        """
        self._check_warm(warm)
        thetas = _solving.one_instance(self._form, self._merged(inputs, named), "solve()")[None]
        if engine != "golden":
            if warm:
                raise InputError(self._form.source, "warm", "the Verilog keeps its state only within one solve_many")
            return self.solve_many(thetas, engine=engine)[0]
        results = self._design.solve(encode(self._design, thetas), earlier=self._memory if warm else None)
        self._memory = results.memory if results.status[0] == Status.SOLVED else None
        return _solving.solutions(self._form, self._design, thetas, [results])[0]

    def explain(self, inputs: Mapping[str, Any] | None = None, /, **named: Any) -> str:
        """How a cold solve of one instance ends: the input or the constraints at fault, and what to do next."""
        theta = _solving.one_instance(self._form, self._merged(inputs, named), "explain()")
        solution = self.solve_many([theta])[0]
        return f"{solution.status}: {advice(self._saved, theta, solution)}"

    def solve_many(
        self,
        instances: PathLike | Mapping[str, Any] | Iterable[Any] | None = None,
        *,
        warm: bool = False,
        engine: Engine = "golden",
        port: str | None = None,
    ) -> list[Solution]:
        """Solves in order the instances of a file, of a dict of stacked arrays, of a list, or of the data files.

        A list holds dicts, or rows in the order of `problem.inputs`. With `port`, a board does the solving.
        """
        self._check_warm(warm)
        if one_of(engine, _solving.ENGINES, self._form.source, "engine") == "rtl" and port is not None:
            raise InputError(self._form.source, "port", "cannot be given together with the rtl engine")
        thetas = _solving.gather_instances(self._form, instances)
        words = encode(self._design, thetas)
        batches = _solving.run(self._design, words, engine=engine, port=port, warm=warm, progress=self._progress)
        return _solving.solutions(self._form, self._design, thetas, batches)

    def simulate(
        self,
        inputs: Mapping[str, Any] | None = None,
        /,
        *,
        steps: int = 50,
        warm: bool = False,
        engine: Engine = "golden",
        **named: Any,
    ) -> "ClosedLoop":
        """Runs the plant of an MPC problem with the core in the loop, beside the floating-point optimum.

        `x0` and `u_prev` start the loop. Any other input is held, or has a value for each step.
        """
        from almforge._closed_loop import run_closed_loop, scenario

        self._check_warm(warm)
        one_of(engine, _solving.ENGINES, self._form.source, "engine")
        schedule = scenario(self._form, self._merged(inputs, named), steps)
        return run_closed_loop(self._saved, schedule, warm=warm, engine=engine, progress=self._progress)

    def verify(self, *, solves: int | None = None, waves: PathLike | None = None) -> Verification:
        """Co-simulates the emitted Verilog against the golden model. `waves` is a file for the trace."""
        return self._bench.verify(solves, waves)

    def certify(
        self, bounds: Mapping[str, float] | None = None, *, time_limit: float | None = None, circuit: bool = True
    ) -> "Certificate":
        """Proves the design's bounds bit-precisely, or tries your own, such as `{"step_error": 1e-5}`.

        `time_limit` is in seconds, for each run of a solver. Without `circuit`, only the arithmetic is checked.
        """
        from almforge._certify import certify, read_request

        return certify(self._saved, read_request(self._form.source, bounds, time_limit, circuit), self._progress)

    def generate(self, directory: PathLike) -> list[Path]:
        """Writes the IP folder: the Verilog, its bus wrappers, the C header, and design.json."""
        check_writable(directory)
        return publish(directory, self._bench.ip_files())

    def build(
        self,
        directory: PathLike,
        *,
        board: Any = None,
        seed: int | None = None,
        clock_mhz: float | None = None,
        program: bool = False,
        waves: PathLike | None = None,
    ) -> Build:
        """Verifies, synthesises, places and routes, and writes the bitstream, the IP files and the reports.

        `board` is a name or an Amaranth platform, by default the design's. Without `clock_mhz`, the clock is as fast
        as routing allows.
        """
        from almforge._build import build, build_settings

        settings = build_settings(self._form.source, board or self._board, seed, clock_mhz, program)
        return build(self._bench, check_writable(directory), settings, waves)

    def save(self, path: PathLike) -> Path:
        """Writes the design to a file that ends in .json, or as design.json into a folder."""
        target = Path(path)
        if target.suffix.lower() != ".json" or target.is_dir():
            target = target / FILE_NAME
        return publish(target.parent, {target.name: saved_text(self._saved)})[0]

    def component(self) -> "Component":
        """The bare core as an Amaranth component, with the ports of its Verilog."""
        from almforge.hw.circuits import core_component

        return core_component(self._design)

    def _check_warm(self, warm: bool) -> None:
        if warm and not self._saved.options.warm:
            raise InputError(self._form.source, "warm", "this core has no warm start; design it with warm=True")

    def _merged(self, inputs: Mapping[str, Any] | None, named: dict[str, Any]) -> dict[str, Any]:
        if inputs is not None and not isinstance(inputs, Mapping):
            raise InputError(self._form.source, "", f"give inputs by name, as in x0=[1, 0]; found {shown(inputs)}")
        return {**(inputs or {}), **named}


def design(
    problem: Problem,
    *,
    tolerance: float | None = None,
    accuracy: float | None = None,
    mode: Literal["fast", "certified"] | None = None,
    board: Any = None,
    deadline: float | str | None = None,
    clock_mhz: float | None = None,
    multipliers: int | None = None,
    warm: bool | None = None,
    coordinates: Literal["box", "whitened"] | None = None,
    word_bits: int | None = None,
    all_rows: bool | None = None,
    method: Literal["admm", "pgm", "alm", "accelerated", "active-set"] | None = None,
    inner_loop: Literal["pgm", "newton"] | None = None,
    multiplier_bound: float | Literal["sampled"] | None = None,
    cache: bool = True,
    progress: Progress | None = None,
) -> Core:
    """The fastest core, or with a `deadline`, such as "5ms", the smallest whose worst case meets it.

    An option overrides the problem file's. `progress=print` shows the work.
    """
    if not isinstance(problem, Problem):
        raise InputError("design()", "problem", f"expected an MPC, a Problem or what load returns: {shown(problem)}")
    form = problem._form
    asked: dict[str, Any] = {"tolerance": tolerance, "accuracy": accuracy, "mode": mode, "warm": warm}
    asked |= {"coordinates": coordinates, "multipliers": multipliers, "word_bits": word_bits}
    asked |= {"all_rows": all_rows, "method": method, "multiplier_bound": multiplier_bound}
    asked |= {"deadline": deadline, "clock_mhz": clock_mhz, "inner_loop": inner_loop}
    target = find_board(board, form.source)
    options = overridden(requested(form), asked, form.source, target)
    return new_core(form, options, target, progress, use_cache=cache)


def new_core(
    form: StandardForm,
    options: Options,
    board: Board | None,
    progress: Progress | None = None,
    *,
    use_cache: bool,
    even_if_late: bool = False,
    board_name: str | None = None,
) -> Core:
    """Raises NoDesign if it misses its deadline. `board_name` is for a saved design's board that is not known here."""
    form, outcome = sized(form, options, board, progress or _quiet, use_cache=use_cache)
    core = Core(Saved(form, options, outcome, board.name if board else board_name), board, progress)
    if not even_if_late and (late := shortfall(core._saved, core._bench.timing)):
        raise NoDesign(late)
    return core


def load_design(path: PathLike, *, progress: Progress | None = None) -> Core:
    """Reopens a saved design.json, or the one in a folder, and proves its formats again."""
    saved = read_saved(Path(path) / FILE_NAME if Path(path).is_dir() else Path(path))
    return Core(saved, BOARDS.get(saved.board_name or ""), progress)
