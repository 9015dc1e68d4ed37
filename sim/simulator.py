"""Compiles Verilog into a program that cocotb can drive.

Verilator's runtime and cocotb's main take far longer to compile than a core does, so they are compiled once. The
main sees the model only through a forwarding class, which makes it the same for every design. The compiler is run
directly: Verilator's makefiles refuse a path with a space.
"""

import os
import re
import shutil
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

from cocotb_tools import config

from almforge.golden.support.errors import ToolError
from almforge.sim.cache import fetch, fetch_or_make, key_of
from almforge.sim.toolchain import Toolchain, run_tool, toolchain, verilator_environment

# Compile time and the time of a cycle both grow with the circuit, so optimising pays from a fixed number of cycles.
OPTIMISE_FROM_CYCLES = 500_000

_FORWARDER_HEADER = """
#include <cstdint>
class Vmodel;
class VerilatedVcdC;
struct Vtop {
    explicit Vtop(const char* name);
    ~Vtop();
    void eval_step();
    void eval_end_step();
    bool eventsPending();
    uint64_t nextTimeSlot();
    void final();
    void trace(VerilatedVcdC* file, int levels);
    Vmodel* model;
};
"""
_FORWARDER = """
#include "Vtop.h"
Vtop::Vtop(const char* name) : model(new Vmodel(name)) {}
Vtop::~Vtop() { delete model; }
void Vtop::eval_step() { model->eval_step(); }
void Vtop::eval_end_step() { model->eval_end_step(); }
bool Vtop::eventsPending() { return model->eventsPending(); }
uint64_t Vtop::nextTimeSlot() { return model->nextTimeSlot(); }
void Vtop::final() { model->final(); }
void Vtop::trace(VerilatedVcdC* file, int levels) { %s }
"""
_COMMON_HEADER = '#include "verilated.h"\n#include "verilated_dpi.h"\n#include "verilated_vcd_c.h"\n'
# The first part runs in every cycle. It is linked first, so that its copies of inline functions are the ones kept.
_RUNTIME = {
    "every_cycle": ("-O1", ["verilated_vpi.cpp", "verilator.cpp"]),
    "seldom": ("-O0", ["verilated.cpp", "verilated_dpi.cpp", "verilated_threads.cpp", "verilated_vcd_c.cpp"]),
}
_COMPILE = [
    "-std=c++17",
    "-w",
    "-pipe",
    "-pthread",
    "-faligned-new",
    "-DVERILATOR=1",
    "-DVM_TRACE=1",
    "-DVM_TRACE_VCD=1",
]
_VERILATE = [
    *("--cc", "--vpi", "--prefix", "Vmodel", "--Mdir", "model", "--timescale", "1ns/1ps", "--no-timing"),
    *("-Wno-fatal", "-Wno-lint", "-Wno-style", "--output-split", "0", "--output-split-cfuncs", "1000"),
]


def build_simulator(
    verilog: Mapping[str, str], top: str, *, cycles: int, trace: bool, progress: Callable[[str], None]
) -> Path:
    """The program that simulates `top`, from the cache if it is there. A bench sees the ports of `top` alone."""
    tools = toolchain()
    recipe = (_FORWARDER_HEADER, _COMMON_HEADER, _RUNTIME, _COMPILE)
    runtime_key = key_of(tools, version("cocotb"), recipe)
    inputs = (runtime_key, config.libs_dir, _FORWARDER, _VERILATE, list(verilog.items()), top, trace)
    if optimised := fetch(key_of(inputs, "-O1")):
        return optimised / "simulator"
    level = "-O1" if cycles >= OPTIMISE_FROM_CYCLES else "-O0"

    def make_runtime(folder: Path) -> None:
        progress("Compiling the simulator's runtime (once)")
        _compile_runtime(tools, folder)

    def make_model(folder: Path) -> None:
        _verilate(tools, folder, verilog, top, trace)
        runtime = fetch_or_make(runtime_key, make_runtime)
        header = fetch_or_make(key_of(runtime_key, level), lambda into: _precompile_header(tools, into, level))
        progress("Compiling the Verilog for simulation")
        _compile_model(tools, folder, runtime, [level, "-include", str(header / "common.h")], trace)

    return fetch_or_make(key_of(inputs, level), make_model) / "simulator"


def _compiler(tools: Toolchain) -> list[str]:
    return [*tools.compiler, *_COMPILE, f"-I{tools.root / 'include'}", f"-I{tools.root / 'include' / 'vltstd'}"]


def _includes(names: list[str]) -> str:
    return "".join(f'#include "{name}"\n' for name in names)


def _compile_runtime(tools: Toolchain, folder: Path) -> None:
    (folder / "Vtop.h").write_text(_FORWARDER_HEADER)
    main = config.share_dir / "lib" / "verilator"
    commands = []
    for part, (level, sources) in _RUNTIME.items():
        (folder / f"{part}.cpp").write_text(_includes(sources))
        commands.append([*_compiler(tools), "-I.", f"-I{main}", level, "-c", f"{part}.cpp"])
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda command: run_tool(command, folder), commands))


def _precompile_header(tools: Toolchain, folder: Path, level: str) -> None:
    (folder / "common.h").write_text(_COMMON_HEADER)
    # Clang ties a precompiled header to its path, which changes when the cache entry is finished.
    if "clang" not in tools.versions:
        run_tool([*_compiler(tools), level, "-x", "c++-header", "common.h", "-o", "common.h.gch"], folder)


def _verilate(tools: Toolchain, folder: Path, verilog: Mapping[str, str], top: str, trace: bool) -> None:
    (folder / "model").mkdir()
    public = "".join(f'public_flat_rw -module "{top}" -var "{port}"\n' for port in _ports(verilog, top))
    sources = {f"model/{Path(name).name}": text for name, text in verilog.items()}
    sources = {"model/ports.vlt": f"`verilator_config\n{public}", **sources}
    for name, text in sources.items():
        (folder / name).write_text(text, encoding="utf-8")
    command = [tools.verilator, *_VERILATE, *(["--trace"] if trace else []), "--top-module", top, *sources]
    run_tool(command, folder, verilator_environment(tools.root))


def _ports(verilog: Mapping[str, str], top: str) -> list[str]:
    header = re.compile(rf"^\s*module\s+{re.escape(top)}\s*\((.*?)\)\s*;", re.DOTALL | re.MULTILINE)
    for text in verilog.values():
        if found := header.search(text):
            return re.findall(r"(\w+)\s*(?:,|$)", re.sub(r"//.*", "", found[1]))
    raise ToolError(f"the Verilog has no module named {top}")


def _compile_model(tools: Toolchain, folder: Path, runtime: Path, flags: list[str], trace: bool) -> None:
    model = folder / "model"
    sources = sorted(file.name for file in model.glob("Vmodel*.cpp"))
    # What runs once, such as filling the memories, is long and not worth optimising.
    once = [name for name in sources if "__Slow" in name and "-O0" not in flags]
    forwarder = _FORWARDER % ("model->trace(file, levels);" if trace else "")
    (model / "all.cpp").write_text(_includes([name for name in sources if name not in once]) + forwarder)
    objects = [runtime / f"{part}.o" for part in _RUNTIME]
    if once:
        (model / "once.cpp").write_text(_includes(once))
        run_tool([*_compiler(tools), "-O0", "-c", "once.cpp"], model)
        objects.append(model / "once.o")
    libraries = [
        f"-L{config.libs_dir}",
        "-Xlinker",
        "-rpath",
        "-Xlinker",
        str(config.libs_dir),
        "-lcocotbvpi_verilator",
    ]
    if sys.platform == "darwin":
        libraries.append("-Wl,-undefined,dynamic_lookup")
    run_tool([*_compiler(tools), *flags, f"-I{runtime}", "-c", "all.cpp"], model)
    run_tool([*tools.compiler, "-pthread", "all.o", *objects, *libraries, "-o", "../simulator"], model)
    shutil.rmtree(model)
