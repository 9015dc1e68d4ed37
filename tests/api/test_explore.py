"""`explore`: its front, its cache, and its two executors."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from newton_cores import every_feature

from almforge._explore import sweep
from almforge._explore.command import mark_front
from almforge.boards import flow

pytest_plugins = ["api_support"]


@pytest.fixture
def in_threads(monkeypatch):
    monkeypatch.setattr("almforge._explore.command.local_executor", lambda jobs: ThreadPoolExecutor(1))


def test_the_front_keeps_routed_points_apart_from_estimates():
    def point(cycles, dsps, tolerance=1e-3, **more):
        return {"cycles": cycles, "dsps": dsps, "luts": 100, "tolerance": tolerance, "routed": False} | more

    points = [point(100, 4), point(50, 8), point(100, 8), point(100, 8, 1e-4), {"error": "none found"}]
    points += [point(500, 8, routed=True, latency_us=5), point(400, 8, routed=True, latency_us=6)]
    mark_front(points)
    assert [one["pareto"] for one in points] == [True, True, False, True, False, True, False]


def test_a_sweep_in_local_processes(run, cart, tmp_path, monkeypatch):
    monkeypatch.setenv("ALMFORGE_CACHE", str(tmp_path / "cache"))
    ran = run("explore", cart, "--sweep", "multipliers=1,9", "--jobs", 2, "-o", tmp_path, "--json")
    small, large = ran.json["points"]
    assert ran.status == 0 and small["pareto"] and large["pareto"] and not multiprocessing.active_children()
    assert small["multipliers"] == 1 < large["multipliers"] and small["cycles"] > large["cycles"]
    assert 0 < small["error_share"] <= 1 and "<svg" in (tmp_path / "explore.svg").read_text()
    assert run("design", cart, "--multipliers", 1, "--json").json["design_id"] == small["design_id"]


def test_an_interrupted_sweep_resumes(run, cart, searches, in_threads, monkeypatch):
    started, run_task = [], sweep.run_task
    first_is_kept = threading.Event()
    publish = sweep.publish
    monkeypatch.setattr(sweep, "publish", lambda *given: (publish(*given), first_is_kept.set()))

    def second_is_interrupted(task):
        started.append(task.options.multipliers)
        if len(started) == 2:
            first_is_kept.wait(30)
            raise KeyboardInterrupt
        return run_task(task)

    monkeypatch.setattr(sweep, "run_task", second_is_interrupted)
    assert [run("explore", cart, "--sweep", "multipliers=20,30").status for _ in range(2)] == [130, 0]
    assert started == [20, 30, 30]


def test_each_distinct_design_is_routed_with_each_seed(run, cart, searches, in_threads, monkeypatch, tmp_path):
    def build(design, board, folder, *, seed):
        return flow.Built(board.name, 101.0 * seed, 100.0 * seed, 900, 3, 2, "cart.bit", True)

    monkeypatch.setattr(flow, "build", build)
    words = ("explore", cart, "--board", "ulx3s-85f", "--sweep", "multipliers=20,30", "--sweep", "seed=1,2")
    routed = [point for point in run(*words, "--json").json["points"] if point["routed"]]
    assert [(point["seed"], point["pareto"]) for point in routed] == [(1, False), (2, True)]
    assert routed[1]["latency_us"] == routed[1]["cycles"] / 200
    table = run(*words, "-o", tmp_path).out
    assert (table.count("routed\n"), table.count("estimate\n")) == (2, 2)


def test_a_sweep_with_no_design_is_status_1(run, cart, in_threads):
    ran = run("explore", cart, "--sweep", "word-bits=6", "--tolerance", "1e-6", "--json")
    assert ran.status == 1 and ran.json["points"][0]["error"]


@pytest.mark.parametrize("address", ["", "127.0.0.1", "bogus://127.0.0.1:1"])
def test_a_malformed_scheduler_address_is_bad_input(run, cart, address):
    pytest.importorskip("distributed")
    ran = run("explore", cart, "--scheduler", address)
    assert ran.status == 2 and "--scheduler" in ran.err


def test_a_dask_cluster_finishes_although_a_worker_is_lost(run, cart, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("ALMFORGE_CACHE", str(tmp_path / "cache"))
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with ExitStack() as stack:
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=0, **settings))
        workers = {}
        for name in ("first", "second"):
            command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--name", name]
            command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--no-nanny"]
            command += ["--nthreads", "1", "--local-directory", str(tmp_path)]
            workers[name] = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(workers[name].kill)
        cluster.wait_for_workers(2, timeout=120)
        lost = []

        class LoseAWorker(distributed.SchedulerPlugin):
            def transition(self, key, start, finish, *args, **kwargs):
                if finish == "processing" and not lost:
                    lost.append(workers[cluster.scheduler.tasks[key].processing_on.name])
                    threading.Timer(0.3, lost[0].kill).start()

        cluster.scheduler.add_plugin(LoseAWorker())
        ran = run("explore", cart, "--sweep", "multipliers=1,9", "--scheduler", cluster.scheduler_address, "--json")
        assert lost[0].poll() is not None
    assert ran.status == 0 and [point["budget"] for point in ran.json["points"] if point["cycles"]] == [1, 9]


def test_the_bits_of_a_point_are_the_words_and_not_the_ports():
    core = every_feature()
    assert sweep._estimated(core)["word_bits"] == 35 != core._design.output_bits
