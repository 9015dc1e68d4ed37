"""One function for each command. Each checks all of its input before it asks for the design."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from almforge._cli.job import read_job
from almforge._cli.reply import Reply
from almforge._deadline.search import routing_may_do, shortfall
from almforge._diagnosis import advice
from almforge._options import MOST_SOLVES, assignments, whole_number
from almforge._report.summary import clock_phrase, design_summary, latency, verification_line
from almforge._report.text import counted, figure, labelled, percent, quantities, table
from almforge._results import Solution
from almforge._store.files import publish
from almforge._store.saved import FILE_NAME, Saved, saved_text
from almforge.analysis.options import NoDesign, Progress
from almforge.boards.catalog import BOARDS
from almforge.problem.errors import InputError
from almforge.problem.form import Floats
from almforge.problem.signals import spellings, with_unit

# More returned variables than this are listed down the page, not across it.
_COLUMNS = 8


def design(arguments: Namespace, progress: Progress) -> Reply:
    return _reported(arguments, progress, with_design=True)


def report(arguments: Namespace, progress: Progress) -> Reply:
    return _reported(arguments, progress, with_design=False)


def _reported(arguments: Namespace, progress: Progress, *, with_design: bool) -> Reply:
    core = read_job(arguments).core(progress, even_if_late=True)
    data, written = core.report(), list[Path]()
    if arguments.output is not None:
        from almforge._report.writing import write_reports

        files = {FILE_NAME: saved_text(core._saved)} if with_design else {}
        data, written = write_reports(core._bench, Path(arguments.output), files)
    late = "" if data["timing"]["meets_deadline"] else shortfall(core._saved, core._bench.timing)
    return Reply(data, design_summary(data, written, verbose=arguments.verbose), late)


def solve(arguments: Namespace, progress: Progress) -> Reply:
    job = read_job(arguments, takes_instances=True)
    if arguments.port is not None and arguments.engine == "rtl":
        raise InputError(job.form.source, "--port", "cannot be given together with --engine rtl")
    thetas = job.instances(arguments.instances, arguments.input)
    core = job.core(progress)
    found = core.solve_many(thetas, warm=bool(arguments.warm), engine=arguments.engine, port=arguments.port)
    names, header = job.form.outputs.names, ["instance", "status", "iterations", "cycles"]
    rows = [[k, one.status, one.iterations, one.cycles] for k, one in enumerate(found)]
    spelt = spellings(job.form, names)
    labels = [with_unit(*spelt.get(name, (name, ""))) for name in names]
    if len(names) <= _COLUMNS:
        text = table([*header, *labels], [[*row, *one.x] for row, one in zip(rows, found, strict=True)], digits=6)
    else:
        text = "\n\n".join(
            f"{table(header, [row])}\n{table(['variable', 'value'], zip(labels, one.x, strict=True), digits=6)}"
            for row, one in zip(rows, found, strict=True)
        )
    data = {"solutions": [_solution_data(one) for one in found], "names": names}
    return Reply(data, f"{text}\n\n{_tally(found, 'instance')}", _unsolved(core._saved, thetas, found, "instance"))


def generate(arguments: Namespace, progress: Progress) -> Reply:
    core = read_job(arguments).core(progress)
    data, written = core.report(), core.generate(arguments.output)
    names = [path.relative_to(arguments.output).as_posix() for path in written]
    text = design_summary(data, [f"{arguments.output}: {', '.join(names)}"], verbose=arguments.verbose)
    return Reply(data | {"files": names}, text)


def verify(arguments: Namespace, progress: Progress) -> Reply:
    job = read_job(arguments)
    if arguments.solves is not None:
        whole_number(arguments.solves, 1, MOST_SOLVES, job.form.source, "--solves")
    core = job.core(progress)
    cosim = asdict(core.verify(solves=arguments.solves, waves=arguments.waves))
    lines = [f"{job.form.name}: {verification_line(cosim)}", *cosim["messages"], *cosim["notes"]]
    differs = "the Verilog does not match the golden model" if cosim["mismatches"] else ""
    return Reply(core.report() | {"cosim": cosim}, "\n".join(lines), differs)


def certify(arguments: Namespace, progress: Progress) -> Reply:
    from almforge import _certify

    job = read_job(arguments, doubtful=True)
    given = assignments(arguments.bound, job.form.source, "--bound")
    bounds = {name: values[0] if len(values) == 1 else values for name, values in given.items()}
    request = _certify.read_request(job.form.source, bounds, arguments.time_limit, not arguments.no_circuit)
    found = _certify.certify(job.core(progress)._saved, request, progress)
    checks = [
        {key: value for key, value in asdict(check).items() if value is not None or key == "bound"}
        for check in found.checks
    ]
    proved = Counter(check.result for check in found.checks)["proved"]
    text = f"{job.form.name}: {proved} of {counted(len(checks), 'check')} proved\n\n{found}"
    return Reply({"checks": checks, "left_out": found.left_out}, text, found.shortfall)


def build(arguments: Namespace, progress: Progress) -> Reply:
    from almforge import _build
    from almforge._report.writing import PAGE, REPORT

    job = read_job(arguments)
    settings = _build.build_settings(job.form.source, job.board, arguments.seed, arguments.clock_mhz, arguments.program)
    bench = job.core(progress, even_if_late=True)._bench
    # Routing has the last word on a near miss.
    if bench.timing.late and not routing_may_do(bench.timing, job.options):
        raise NoDesign(shortfall(bench.saved, bench.timing))
    built = _build.build(bench, Path(arguments.output), settings, arguments.waves)
    written = [path for path in built.files if path == built.bitstream or path.name in (PAGE, REPORT)]
    return Reply(built.report, design_summary(built.report, written, verbose=arguments.verbose), built.shortfall)


def simulate(arguments: Namespace, progress: Progress) -> Reply:
    from almforge._closed_loop import held_inputs, loop_csv, run_closed_loop, scenario

    job = read_job(arguments)
    given = assignments(arguments.input, job.form.source, "--input")
    schedule = scenario(job.form, given, arguments.steps)
    core = job.core(progress)
    saved, timing = core._saved, core._bench.timing.data()
    if saved.form.starts is not None:
        # The default start depends on the range, which is known only now.
        schedule = scenario(saved.form, given, arguments.steps)
    loop = run_closed_loop(saved, schedule, warm=bool(arguments.warm), engine=arguments.engine, progress=progress)
    written = []
    if arguments.output is not None:
        from almforge._report.plots import closed_loop_picture

        files = {"closed_loop.csv": loop_csv(loop), "closed_loop.svg": closed_loop_picture(loop)}
        written = publish(arguments.output, files)
    cycles, shared = [one.cycles for one in loop.solutions], min(len(loop.moves), len(loop.optimal_moves))
    gaps = np.abs(loop.states[: shared + 1] - loop.optimal_states[: shared + 1]).max(axis=0)
    units = [unit for _, unit in loop.state_labels] or [""] * len(gaps)
    by_unit = {unit: gaps[np.equal(units, unit)].max() for unit in units}
    gap = " and ".join(f"{figure(size)} {unit}".strip() for unit, size in by_unit.items())
    accuracy = [f"for {counted(shared, 'step')} the states stay within {gap} of the optimum's"] if shared else []
    if not np.isnan(loop.errors).all():
        accuracy.append(f"the worst solved step has {percent(np.nanmax(loop.errors))} of the allowed error")
    typical, slowest = (latency(timing, count) for count in (round(np.median(cycles)), max(cycles)))
    ends = {"the core's loop diverged": loop.moves, "the optimum has no feasible move": loop.optimal_moves}
    sections = [
        ("Start", [quantities(loop.states[0], loop.state_labels)]),
        ("Held", [held_inputs(saved.form, loop)]),
        ("End", [quantities(loop.states[-1], loop.state_labels)]),
        ("Latency", [f"{typical} typical, {slowest} slowest, at {clock_phrase(timing)}"]),
        ("Accuracy", accuracy),
        ("Notes", [f"{why} at step {len(moves)}" for why, moves in ends.items() if len(moves) < len(schedule)]),
        ("Wrote", [str(path) for path in written]),
    ]
    data = vars(loop) | {"solutions": [_solution_data(one) for one in loop.solutions]}
    text = f"{job.form.name}: {_tally(loop.solutions, 'step')}\n\n{labelled(sections)}"
    return Reply(data, text, _unsolved(saved, loop.inputs, loop.solutions, "step"))


def emulate(arguments: Namespace, progress: Progress) -> Reply:
    core = read_job(arguments).core(progress)
    from almforge.boards.top import simulated_top
    from almforge.sim import emulator

    running = arguments.held.enter_context(emulator.emulate(simulated_top(core._design), progress=progress))

    def serve() -> None:
        try:
            progress(f"Serving `almforge solve --port {running.port}` until Ctrl-C")
            running.wait()
        except KeyboardInterrupt:
            progress("Stopped")

    return Reply({"port": running.port}, running.port, then=serve)


def boards(arguments: Namespace, progress: Progress) -> Reply:
    listed = [
        {"name": board.name, "description": board.description, "assumed_mhz": board.assumed_mhz}
        | asdict(board.device.capacity)
        for board in BOARDS.values()
    ]
    rows = [[board[key] for key in ("name", "dsps", "luts", "brams", "assumed_mhz", "description")] for board in listed]
    text = table(["board", "DSP blocks", "LUTs", "block RAMs", "assumed MHz", ""], rows)
    return Reply({"boards": listed}, f"{text}\n\nThe resources are what the serial bridge leaves to the core.")


def _solution_data(solution: Solution) -> dict[str, Any]:
    data = {key: getattr(solution, key) for key in ("status", "x", "iterations", "cycles")}
    return data | ({"out_of_range": solution.out_of_range} if solution.out_of_range else {})


def _tally(found: Sequence[Solution], noun: str) -> str:
    return f"{sum(one.solved for one in found):,} of {counted(len(found), noun)} solved"


def _unsolved(saved: Saved, thetas: Floats, found: Sequence[Solution], noun: str) -> str:
    """A tally, and for the first to end in each way, its cause and what to do."""
    endings, statuses = Counter(one.status for one in found if not one.solved), [one.status for one in found]
    if not endings:
        return ""
    kinds = ", ".join(f"{count:,} {status}" for status, count in endings.items())
    firsts = {status: statuses.index(status) for status in endings}
    causes = [f"{status}: {advice(saved, thetas[k], found[k], f'{noun} {k}')}" for status, k in firsts.items()]
    return "\n  ".join([f"{counted(endings.total(), noun)} not solved: {kinds}", *causes])
