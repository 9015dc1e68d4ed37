import ctypes
import subprocess
from dataclasses import replace

import ip_cores
import numpy as np
import pytest

from almforge.golden.interface import solve_in_turn
from almforge.golden.units import decode, encode
from almforge.hw.ip.folder import ip_files

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow", "-O2"]
NO_ANSWER, WRONG_DESIGN = 32, 33
PRELUDE = """
#include <stdint.h>
uint32_t (*bus_read)(uint32_t);
void (*bus_write)(uint32_t, uint32_t);
"""
GLUE = """
#define {NAME}_READ32(base, offset) ((void)(base), bus_read(offset))
#define {NAME}_WRITE32(base, offset, value) ((void)(base), bus_write(offset, value))
#include "{name}.h"
int {kind}_solve(const double *in, int warm, double *out, uint32_t *n) {{ return {name}_solve(0, in, warm, out, n); }}
int64_t {kind}_encode(const double *inputs, int index) {{ return {name}_encode_word(inputs, (size_t)index); }}
double {kind}_decode(int64_t word, int index) {{ return {name}_decode_word(({name}_bus_word)word, (size_t)index); }}
const char *{kind}_output(int index) {{ return {name}_output_name((size_t)index); }}
"""
READ = ctypes.CFUNCTYPE(ctypes.c_uint32, ctypes.c_uint32)
WRITE = ctypes.CFUNCTYPE(None, ctypes.c_uint32, ctypes.c_uint32)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """Both cores' drivers, from one C file."""
    folder, source = tmp_path_factory.mktemp("driver"), PRELUDE
    for kind in ip_cores.KINDS:
        core = ip_cores.core(kind)
        core.write(folder)
        source += GLUE.format(kind=kind, name=core.name, NAME=core.name.upper())
    (folder / "both.c").write_text(source)
    subprocess.run(["cc", "-std=c99", *STRICT, "-shared", "-fPIC", "both.c", "-o", "both.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "both.so"))


def function(library, name, result):
    found = library[name]
    found.restype = result
    return found


def solve_in_c(library, kind, read, write, theta, warm):
    hooks = {"bus_read": READ(read), "bus_write": WRITE(write)}
    for name, hook in hooks.items():
        ctypes.c_void_p.in_dll(library, name).value = ctypes.cast(hook, ctypes.c_void_p).value
    outputs, iterations = np.full(len(ip_cores.core(kind).design.outputs), np.nan), ctypes.c_uint32()
    status = library[f"{kind}_solve"](theta.ctypes, int(warm), outputs.ctypes, ctypes.byref(iterations))
    return status, iterations.value, outputs.tolist()


def values_of(design, words):
    theta = np.zeros(np.shape(words))
    for column, word in zip(np.transpose(words), design.inputs, strict=True):
        theta[:, word.source] = word.center + word.step * column
    return theta


@pytest.mark.parametrize("kind", ip_cores.KINDS)
def test_the_driver_solves_on_the_simulated_core(library, kind):
    core = ip_cores.core(kind)
    words, warm = core.instances(8)
    theta = values_of(core.design, words + 0.3)
    theta[5, 0] = 1e300
    golden = solve_in_turn(core.design, encode(core.design, theta), warm)
    with core.bus("axil") as call:
        call("pause", 0.2)
        access = (lambda offset: call("read", offset, 4)[0], lambda offset, value: call("write", offset, value, 4))
        answers = [solve_in_c(library, kind, *access, row, wish) for row, wish in zip(theta, warm, strict=True)]
        [other] = set(ip_cores.KINDS) - {kind}
        assert solve_in_c(library, other, *access, np.zeros(8), False)[0] == WRONG_DESIGN
    assert answers == list(
        zip(golden.status, golden.iterations, decode(core.design, golden.words).tolist(), strict=True)
    )
    assert {0, 3} <= set(golden.status)


def test_the_driver_gives_up_on_a_core_that_never_ends(library):
    identity = {0: 0x414C4D46, 8: ip_cores.core("narrow").layout.design_id}
    status, _, outputs = solve_in_c(library, "narrow", lambda at: identity.get(at, 0), lambda *_: None, np.zeros(8), 0)
    assert status == NO_ANSWER
    assert np.isnan(outputs).all()


@pytest.mark.parametrize("kind", ip_cores.KINDS)
def test_conversions_equal_the_golden_ones(library, kind):
    design, rng = ip_cores.core(kind).design, np.random.default_rng(0)
    reach = design.formats.operand.largest
    edges = [
        [getattr(word, end) + half / 2 for word in design.inputs] for end in ("low", "high") for half in range(-4, 5)
    ]
    ties = rng.integers(-reach, reach, (300, len(design.inputs))) + 0.5
    theta = values_of(design, np.vstack([edges, ties, ties % 7 - 3, 2.1 * ties]))
    theta = np.vstack([theta, np.outer([np.inf, -np.inf, 1e308, -1e308, 0], np.ones(len(design.inputs)))])
    encode_word = function(library, f"{kind}_encode", ctypes.c_int64)
    encoded = [[encode_word(row.ctypes, index) for index in range(len(row))] for row in theta]
    assert encoded == encode(design, theta).tolist()
    assert encode_word(np.full(len(design.inputs), np.nan).ctypes, 0) == design.inputs[0].low - 1

    words = rng.integers(-reach, reach, (300, len(design.outputs))) >> rng.integers(12, size=(300, 1))
    decode_word = function(library, f"{kind}_decode", ctypes.c_double)
    decoded = [[decode_word(ctypes.c_int64(word), index) for index, word in enumerate(row)] for row in words.tolist()]
    assert decoded == decode(design, words).tolist()


def test_the_users_names_are_kept_as_text(library):
    outputs = ip_cores.core("wide").design.outputs
    name_of = function(library, "wide_output", ctypes.c_char_p)
    assert [name_of(index).decode() for index in range(len(outputs))] == [word.name for word in outputs]
    assert name_of(len(outputs)) is None
    assert "CORE_MODULE_IN_theta_2," in ip_cores.core("narrow").files["core_module.h"]


@pytest.mark.parametrize("language", [["cc", "-xc", "-std=c99"], ["c++", "-xc++", "-std=c++11"]], ids=["c", "c++"])
def test_headers_compile_as_they_are_also_for_a_core_with_no_inputs(tmp_path, language):
    wide, narrow = ip_cores.core("wide"), ip_cores.core("narrow").design
    unfed = tuple(replace(word, source=None, center=0.0, low=0, high=0) for word in narrow.inputs)
    files = ip_files(replace(narrow, name="fixed", inputs=unfed), [], np.zeros((0, len(unfed)), dtype=int))
    source = wide.files[f"{wide.name}.h"] + files["fixed.h"]
    source += "int run(void *base, double *x) { return fixed_solve(base, NULL, false, x, NULL); }\n"
    subprocess.run([*language, *STRICT, "-c", "-", "-o", tmp_path / "run.o"], input=source, text=True, check=True)
