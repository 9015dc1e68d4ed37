"""The table of commands and their flags. It imports nothing heavy, so that --help and a bad flag are quick."""

import argparse
from dataclasses import dataclass, field
from typing import Any, NoReturn

from almforge.problem.errors import InputError

Flag = tuple[tuple[str, ...], dict[str, Any]]


def _flag(*names: str, **settings: Any) -> Flag:
    return names, settings


def _output(help: str, *, required: bool = False) -> Flag:
    return _flag("-o", "--output", metavar="DIR", required=required, help=help)


def _inputs(help: str) -> Flag:
    return _flag("--input", action="append", default=[], metavar="NAME=V,V", help=help)


@dataclass(frozen=True)
class Command:
    name: str
    help: str
    # module:function, imported on use. It takes the parsed flags and a progress function, and returns a Reply.
    handler: str
    flags: tuple[Flag, ...] = ()
    takes_problem: bool = True
    # What --json holds beside "error" when the work fell short before it had a result.
    empty_reply: dict[str, Any] = field(default_factory=dict)


DESIGN_FLAGS = (
    _flag("--tolerance", type=float, metavar="T", help="allowed error, as a share of each variable's scale (1e-3)"),
    _flag(
        "--accuracy", type=float, metavar="EPS", help="allowed error in objective and constraints, in your own units"
    ),
    _flag("--mode", choices=("fast", "certified"), help="check the accuracy on samples (fast), or prove it"),
    _flag("--board", help="the board to fit: one of `almforge boards`, or a platform as FILE.py:CLASS"),
    _flag("--deadline", metavar="TIME", help="make the smallest core whose worst case fits, such as 5ms, 20us or 2e-6"),
    _flag(
        "--clock",
        dest="clock_mhz",
        type=float,
        metavar="MHZ",
        help="the clock to assume for times, and for build to meet (without it, as fast as routing allows)",
    ),
    _flag("--multipliers", type=int, metavar="N", help="the most DSP blocks to use"),
    _flag("--warm", action="store_true", default=None, help="build a warm start in, and use it when solving"),
    _flag("--coordinates", choices=("box", "whitened"), help="force the ALM (box) or ADMM (whitened)"),
    _flag("--word-bits", type=int, metavar="N", help="force the length of coefficients and operands"),
    _flag(
        "--all-rows",
        action="store_true",
        default=None,
        help="screen no constraint: solve for those that no sample rests on, too",
    ),
    _flag(
        "--method",
        choices=("admm", "pgm", "alm", "accelerated", "active-set"),
        help="force a method, in either mode; accelerated needs certified mode",
    ),
    _flag(
        "--inner-loop",
        choices=("pgm", "newton"),
        help="force the ALM, with the papers' PGM loop or with Newton steps",
    ),
    _flag("--multiplier-bound", metavar="NUMBER|sampled", help="for certified mode: assume this bound on ‖λ*‖₂"),
    _flag("--no-cache", action="store_true", help="design afresh, and keep nothing in the cache"),
)
_ENGINE = _flag("--engine", choices=("golden", "rtl"), default="golden", help="the integer model, or the Verilog")
_VERBOSE = _flag("-v", "--verbose", action="store_true", help="also print the number formats and the method's settings")
_WAVES = _flag("--waves", nargs="?", const="waves.vcd", metavar="FILE", help="save the simulation's trace (waves.vcd)")

COMMANDS = (
    Command(
        "design",
        "choose a core; print its method, latency, accuracy and area",
        "almforge._cli.commands:design",
        (_output("where to save design.json and the reports"), _VERBOSE),
    ),
    Command(
        "report",
        "write report.html and report.json, with no synthesis",
        "almforge._cli.commands:report",
        (_output("the folder for the reports", required=True), _VERBOSE),
    ),
    Command(
        "solve",
        "solve instances in the golden model, in the Verilog or on a board",
        "almforge._cli.commands:solve",
        (
            _inputs("one instance, such as x0=1,0; repeat it for each run-time input"),
            _flag("--instances", metavar="FILE", help="a .csv, .xlsx, .npy, .npz or .mat file of run-time inputs"),
            _ENGINE,
            _flag("--port", metavar="SERIAL", help="solve on the board, or the emulator, at this serial port"),
        ),
        empty_reply={"solutions": []},
    ),
    Command(
        "generate",
        "write the Verilog core, its bus wrappers and its C header",
        "almforge._cli.commands:generate",
        (_output("the IP folder", required=True), _VERBOSE),
    ),
    Command(
        "verify",
        "co-simulate the emitted Verilog against the golden model",
        "almforge._cli.commands:verify",
        (_flag("--solves", type=int, metavar="N", help="how many instances to draw (100)"), _WAVES),
    ),
    Command(
        "build",
        "design, generate, verify, synthesise, place and route",
        "almforge._cli.commands:build",
        (
            _output("the folder for the bitstream, the IP files and the reports", required=True),
            _flag("--seed", type=int, metavar="N", help="the seed for placement"),
            _flag("--program", action="store_true", help="load the bitstream onto the attached board"),
            _WAVES,
            _VERBOSE,
        ),
    ),
    Command(
        "certify",
        "prove the design's bounds bit-precisely, down to the circuit",
        "almforge._cli.commands:certify",
        (
            _flag("--bound", action="append", default=[], metavar="NAME=VALUE", help="try your own figure for a check"),
            _flag("--time-limit", type=float, metavar="SECONDS", help="for each run of a solver (120)"),
            _flag("--no-circuit", action="store_true", help="check the arithmetic alone"),
        ),
        empty_reply={"checks": []},
    ),
    Command(
        "simulate",
        "run an MPC problem's plant with the core in the loop",
        "almforge._cli.commands:simulate",
        (
            _flag("--steps", type=int, default=50, metavar="N", help="how many steps to run (50)"),
            _inputs("the start x0, or a held input"),
            _ENGINE,
            _output("where to save closed_loop.csv and closed_loop.svg"),
        ),
    ),
    Command("emulate", "simulate a board behind a serial port, for `solve --port`", "almforge._cli.commands:emulate"),
    Command(
        "explore",
        "sweep latency against area and accuracy",
        "almforge._explore.command:explore",
        (
            _flag(
                "--sweep",
                action="append",
                default=[],
                metavar="NAME=V,V",
                help="values of multipliers, word-bits, tolerance, accuracy or seed; a seed is placed and routed",
            ),
            _flag("--jobs", type=int, metavar="N", help="how many local processes to run (one for each CPU)"),
            _flag("--scheduler", metavar="ADDRESS", help="run the jobs on this Dask cluster"),
            _output("where to save explore.json and explore.svg"),
        ),
        empty_reply={"points": []},
    ),
    Command("boards", "list the boards", "almforge._cli.commands:boards", takes_problem=False),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError("", "", f"{message}; see `{self.prog} --help`")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from importlib.metadata import version

        print(f"almforge {version('almforge')}")
        parser.exit()


def make_parser() -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    parser = _Parser(
        prog="almforge",
        description="Turns a convex problem, usually MPC, into a verified fixed-point FPGA solver core.",
        epilog="Exit status: 0 for success, 1 when the work ran and fell short, 2 for bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        sub = commands.add_parser(command.name, help=command.help, description=command.help, allow_abbrev=False)
        sub.set_defaults(command=command)
        for names, settings in command.flags:
            sub.add_argument(*names, **settings)
        sub.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        if command.takes_problem:
            sub.add_argument("files", nargs="+", metavar="FILE", help="a problem file, data files, or a design.json")
            group = sub.add_argument_group("design (each overrides the problem file)")
            for names, settings in DESIGN_FLAGS:
                group.add_argument(*names, **settings)
    return parser
