import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from almforge.golden.support.errors import ToolError
from almforge.sim import cache
from almforge.sim.runner import open_bench, run_bench

COMPILING = "Compiling the Verilog for simulation"


def counter(step=1):
    body = f"always @(posedge clk) count <= count + {step};"
    return {"top.v": f"module top(input clk, output reg [15:0] count); {body} endmodule"}


def count(cycles, step=1, **options):
    return run_bench(counter(step), "top", "counter_bench", {"cycles": cycles}, **options)["count"]


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ALMFORGE_CACHE", str(tmp_path / "my cache, 缓存"))
    return cache.cache_folder()


def test_a_bench_keeps_its_state_between_jobs_and_prints_nothing(capfd):
    said = []
    with open_bench(counter(), "top", "counter_bench", progress=said.append) as bench:
        assert [bench.ask({"cycles": cycles})["count"] for cycles in (5, 7)] == [5, 12]
    assert said[-2:] == ["counted", "counted"]
    assert capfd.readouterr() == ("", "")


def test_builds_are_cached_by_their_text_under_any_path(request, tmp_path):
    count(1)
    shared = [entry for entry in cache.cache_folder().glob("*/") if not (entry / "simulator").exists()]
    folder = request.getfixturevalue("empty_cache")
    folder.mkdir(parents=True)
    for entry in shared:
        (folder / entry.name).symlink_to(entry)
    said = []
    assert [count(5, step, progress=said.append) for step in (2, 3, 2)] == [10, 15, 10]
    assert said == [COMPILING, "counted", COMPILING, "counted", "counted"]
    count(5, waves=tmp_path / "a 波.vcd")
    assert "count [15:0]" in (tmp_path / "a 波.vcd").read_text()


def test_a_bench_that_fails_after_its_result_is_still_an_error():
    with pytest.raises(ToolError, match="an unlucky count"):
        count(13)


def test_a_missing_bench_is_an_error():
    with pytest.raises(ToolError, match="no_such_bench"):
        run_bench(counter(), "top", "no_such_bench", {})


def test_bad_verilog_is_an_error_that_names_the_line():
    with pytest.raises(ToolError, match=r"top\.v:1"):
        count(1, step="+ ;")


def test_a_missing_compiler_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CXX", raising=False)
    with pytest.raises(ToolError, match=r"apt install g\+\+"):
        count(1)


def test_an_unusable_cache_folder_says_what_to_set(empty_cache):
    empty_cache.parent.write_text("a file is in the way")
    with pytest.raises(ToolError, match="ALMFORGE_CACHE"):
        count(1)


def test_two_makers_at_once_make_one_entry(empty_cache):
    made = []

    def make(folder):
        made.append(folder)
        time.sleep(0.1)
        (folder / "product").write_text("whole")

    with ThreadPoolExecutor(4) as pool:
        texts = pool.map(lambda _: (cache.fetch_or_make(cache.key_of(1), make) / "product").read_text(), range(4))
    assert (list(texts), len(made)) == (["whole"] * 4, 1)


def test_an_interrupted_build_leaves_no_entry(empty_cache):
    def make(folder):
        (folder / "product").write_text("half")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.fetch_or_make(cache.key_of(1), make)
    assert not list(empty_cache.glob("*/"))


def test_the_cache_drops_what_was_used_longest_ago_and_only_its_own(empty_cache, monkeypatch):
    monkeypatch.setattr(cache, "SIZE_LIMIT", 250)
    (empty_cache / "mine").mkdir(parents=True)
    os.utime(empty_cache / "mine", (0, 0))
    for number in range(3):
        if number == 2:
            cache.fetch(cache.key_of(0))
        entry = cache.fetch_or_make(cache.key_of(number), lambda folder: (folder / "product").write_bytes(bytes(100)))
        os.utime(entry, (number + 1, number + 1))
    assert {entry.name for entry in empty_cache.glob("*/")} == {"mine", cache.key_of(0), cache.key_of(2)}
