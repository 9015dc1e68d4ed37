import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import ip_cores
import pytest
from linting import lint
from random_designs import random_design, random_words

from almforge.hw.ip import folder as ip

needs_icarus = pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus Verilog (iverilog) is not installed")


def run(folder, *command):
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def icarus(folder, top, language="2005"):
    sources = sorted(file.name for file in folder.glob("*.v"))
    compiled = run(folder, "iverilog", f"-g{language}", "-s", top, "-o", "tb", *sources)
    assert (compiled.returncode, compiled.stdout) == (0, "")
    return run(folder, "vvp", "tb")


def test_the_folder_holds_what_its_datasheet_lists():
    core = ip_cores.core("narrow")
    endings = (".v", "_axis.v", "_axil.v", ".h", "_tb.v", ".core", ".vlt")
    assert set(core.files) == {f"core_module{ending}" for ending in (*endings, ".md")}
    assert all(f"`core_module{ending}`" in core.files["core_module.md"] for ending in endings)


def test_two_cores_share_no_module_name():
    files = ip_cores.core("narrow").files | ip_cores.core("wide").files
    modules = re.findall(r"^module (\S+?)[ (;]", "".join(files[name] for name in files if name.endswith(".v")), re.M)
    assert len(modules) == len(set(modules)) >= 8


@pytest.mark.parametrize("kind", ip_cores.KINDS)
@pytest.mark.parametrize("ending", ["", "_axis", "_axil"])
def test_lint_is_clean_as_it_is_and_with_all_warnings_under_the_waivers(tmp_path, kind, ending):
    core = ip_cores.core(kind)
    sources = sorted({f"{core.name}.v", f"{core.name}{ending}.v"})
    assert lint(core.write(tmp_path), *sources) == ""
    assert lint(tmp_path, "-Wall", f"{core.name}.vlt", *sources) == ""
    assert not any("lint_off" in core.files[source] for source in sources)


def test_each_verilog_file_has_a_header_and_its_ports_in_order():
    core = ip_cores.core("narrow")
    channels = "awaddr awprot awvalid awready wdata wstrb wvalid wready bresp bvalid bready "
    channels += "araddr arprot arvalid arready rdata rresp rvalid rready"
    stream = [f"{side}_axis_{name}" for side in "sm" for name in ("tdata", "tvalid", "tready", "tlast")]
    bare = "clk rst in_valid in_ready in_data in_warm out_valid out_ready out_data out_last out_status out_iterations"
    expected = {
        "": bare.split(),
        "_axis": ["aclk", "aresetn", *stream],
        "_axil": ["aclk", "aresetn", *(f"s_axi_{name}" for name in channels.split()), "irq"],
    }
    for ending, ports in expected.items():
        header, listed = core.files[f"{core.name}{ending}.v"].split(");")[0].split(f"\nmodule {core.name}{ending}(")
        assert f"{core.name}{ending}:" in header and f"design {core.layout.design_id:08X}" in header
        assert re.findall(r"(\w+)(?: = \S+?)?,?$", listed, re.MULTILINE) == ports


def test_the_testbench_calls_only_what_verilog_2005_has():
    core = ip_cores.core("narrow")
    portable = re.sub(r"`ifdef __ICARUS__.*?`else", "", core.files[f"{core.name}_tb.v"], flags=re.DOTALL)
    assert set(re.findall(r"\$\w+", portable)) <= {"$display", "$finish", "$stop"}


def test_hostile_text_stays_text_in_the_datasheet():
    core = ip_cores.core("wide")
    sheet = core.files[f"{core.name}.md"]
    assert "é模型" in sheet
    assert not re.search(r"(?<!\\)(<script|\|%s|#error)", sheet)


def test_the_manual_shows_the_register_table_and_the_codes():
    docs = Path(__file__).parents[3] / "docs"
    assert ip.render("registers.md.j2") in (docs / "ip.md").read_text("utf-8")
    assert ip.render("codes.md.j2") in (docs / "statuses.md").read_text("utf-8")


@needs_icarus
@pytest.mark.parametrize("kind", ip_cores.KINDS)
@pytest.mark.parametrize("language", ["2005", "2012"])
def test_the_testbench_passes_beside_another_core(tmp_path, kind, language):
    for other in ip_cores.KINDS:
        ip_cores.core(other).write(tmp_path)
    result = icarus(tmp_path, f"{ip_cores.core(kind).name}_tb", language)
    assert result.returncode == 0
    assert "PASS: 8 solves" in result.stdout


@needs_icarus
def test_the_testbench_holds_one_solve_where_all_are_long(tmp_path, monkeypatch):
    monkeypatch.setattr(ip, "_VECTOR_CYCLES", 1)
    design = replace(random_design(4, "rows", bits=(12, 14), warm=False), iteration_limit=2**40)
    ip_cores.Core(design, ip.ip_files(design, [], random_words(design, 8))).write(tmp_path)
    assert "PASS: 1 solves" in icarus(tmp_path, "random_tb").stdout


@needs_icarus
@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("_tb.v", r"answer\[5\] = ", r"\g<0>1 ^ ", "is -?[0-9]+, expected"),
        ("_tb.v", r"cycles\[2\] = ", r"\g<0>1 + ", "solve 2: the cycle count"),
        ("_tb.v", r"\.out_last\(out_last\)", ".out_last()", "an output of the core is unknown"),
        ("_tb.v", r"\.s_axi_wvalid\(awvalid\)", ".s_axi_wvalid(1'b0)", "no answer after"),
    ],
)
def test_the_testbench_can_fail(tmp_path, file, old, new, complaint):
    core = ip_cores.core("narrow")
    path = core.write(tmp_path) / f"{core.name}{file}"
    path.write_text(re.sub(old, new, path.read_text()))
    result = icarus(tmp_path, f"{core.name}_tb")
    assert result.returncode != 0
    assert re.search(f"FAIL: .*{complaint}", result.stdout) and "PASS" not in result.stdout


@needs_icarus
@pytest.mark.skipif(not shutil.which("make"), reason="FuseSoC needs make, which is not installed")
def test_fusesoc_runs_the_simulation_target(tmp_path, monkeypatch):
    for variable in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"):
        monkeypatch.setenv(variable, str(tmp_path))
    core = ip_cores.core("wide")
    command = ["--cores-root", ".", "run", "--target", "sim", f"almforge:solvers:{core.name}"]
    result = run(core.write(tmp_path / "ip"), sys.executable, "-m", "fusesoc.main", *command)
    assert result.returncode == 0, result.stdout
    assert "PASS: 8 solves" in result.stdout
