"""Deadlines: how they are written, the smallest core that meets one, and the smallest board."""

from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from api_support import CART, CART_STATES
from small_problems import WALLS, judge, quick_design, stated

import almforge
from almforge._deadline import search
from almforge._store import cache
from almforge.analysis.claims import CYCLES, SOLVED_SHARE
from almforge.analysis.options import NoDesign
from almforge.golden.first_order.program import Array
from almforge.problem.durations import as_flag, duration, read_duration
from almforge.problem.table import Table

pytest_plugins = ["api_support"]


def seconds(value):
    return read_duration(Table({"deadline": value}, ["deadline"], "file"), "deadline")


@pytest.mark.parametrize(
    "value",
    ["20us", "20 µs", "20μs", " 0.02MS ", "2e-5", 2e-5, "2E+4ns", "20 microseconds", timedelta(microseconds=20)],
)
def test_every_spelling_is_the_same_time(value):
    assert seconds(value) == 2e-5 == seconds(as_flag(2e-5))


@pytest.mark.parametrize(
    "value", ["1,5ms", "5 m", "5kHz", "ms", "", "-1ms", 0, "1e999", np.nan, np.inf, True, [1], 10**400]
)
def test_what_is_no_time_is_refused(value):
    with pytest.raises(almforge.InputError, match="file: deadline"):
        seconds(value)


def test_times_are_written_in_the_unit_that_suits():
    assert [duration(time) for time in (4e-7, 9.9999e-4, 0.2, 1500)] == ["0.4 µs", "1 ms", "200 ms", "1500 s"]


@pytest.mark.parametrize("slack", [1.0, 1.2, 1.5, 100])
def test_no_smaller_array_meets_the_deadline(cart_core, searches, slack):
    fastest = cart_core._design
    allowed = slack * fastest.worst_case_cycles + 0.5
    core = almforge.design(cart_core.problem, deadline=allowed / 90e6)
    design, report = core._design, core.report()
    assert len(searches) == 1 and design.worst_case_cycles <= allowed and report["timing"]["meets_deadline"]
    for units, chunks in np.ndindex(3, 3):
        other = replace(fastest, array=Array(units + 1, (units + 1) * (chunks + 1)))
        assert other.worst_case_cycles > allowed or other.resources().dsps >= design.resources().dsps
    assert slack < 100 or report["core"]["multipliers"] == 1 < fastest.resources().dsps
    assert [one["bound"] for one in report["guarantees"] if one["claim"] == CYCLES] == [design.worst_case_cycles]
    assert [one.x for one in core.solve_many(CART_STATES)] == [one.x for one in cart_core.solve_many(CART_STATES)]


def test_a_shrunk_core_is_saved_with_its_deadline(run, searches, tmp_path):
    (tmp_path / "cart.toml").write_text('deadline = "1 ms"' + CART)
    core = almforge.load_design(almforge.design(almforge.load(tmp_path / "cart.toml")).save(tmp_path))
    assert core.report()["timing"]["deadline"] == 1e-3 and core.report()["core"]["multipliers"] == 1
    assert core.report()["smallest_board"] == {"name": "icebreaker", "this_core": True}
    assert run("design", tmp_path / "design.json", "--clock", 50).err == ""
    assert "another --clock" in run("design", tmp_path / "design.json", "--clock", 0.01).err


def test_a_deadline_that_nothing_meets_gives_the_best_there_is(run, cart, cart_core, searches):
    ran = run("design", cart, "--deadline", "10ns", "--json")
    best = ran.json["core"]["worst_case_cycles"]
    assert ran.status == 1 and best <= cart_core._design.worst_case_cycles and ran.json["smallest_board"] is None
    assert f"The best takes up to {duration(best / 90e6)}" in ran.err and searches[-1].method == "active-set"
    assert run("solve", cart, "--input", "x0=0,0", "--deadline", "10ns").status == 1
    with pytest.raises(almforge.NoDesign, match=r"deadline of 0\.01 µs"):
        almforge.design(cart_core.problem, deadline="10ns")
    assert almforge.design(cart_core.problem, deadline=best / 199e6, clock_mhz=200).report()["timing"]["meets_deadline"]


def test_a_worst_case_beyond_the_sample_time_is_a_warning(run, searches, tmp_path):
    (tmp_path / "cart.toml").write_text(CART.replace("sample_time = 0.2", "sample_time = 1e-7"))
    ran = run("design", tmp_path / "cart.toml")
    assert ran.status == 0 and "does not fit the sample time of 0.1 µs" in " ".join(ran.out.split("Warning")[1].split())


def test_a_missed_deadline_gets_only_advice_that_helps(run, cart, cart_core, searches, tmp_path):
    (tmp_path / "cart.toml").write_text(CART.replace("sample_time = 0.2", "sample_time = 1e-8"))
    ran = run("design", tmp_path / "cart.toml", "--deadline", "10ns")
    said = " ".join(ran.out.split())
    assert said.count("does not fit") == 1 and "--deadline" not in said and "MHz, and the fastest, ecpix5" in said
    assert "control_horizon" in ran.err and "--multipliers" not in ran.err and "--board" not in ran.err
    best = run("design", cart, "--deadline", "10ns", "--json").json["core"]["worst_case_cycles"]
    assert "`--board ecpix5-45f` would do" in run("design", cart, "--deadline", best / 130e6).err
    few = cart_core._design.smaller(1, 18)
    saved = replace(cart_core._saved, options=replace(cart_core._saved.options, multipliers=1, deadline=best / 89e6))
    saved = replace(saved, outcome=replace(saved.outcome, design=few))
    assert "DSP blocks (--multipliers)" in search.shortfall(saved, almforge.Core(saved)._bench.timing)


@pytest.fixture(scope="module")
def walls():
    return quick_design(stated(WALLS))


def test_an_active_set_core_is_designed_again_on_fewer_lanes(walls):
    one_lane = min(search.shapes(walls._design, walls._saved.options), key=lambda one: one.lanes)
    deadline = (walls._design.worst_case_cycles + one_lane.worst_case_cycles) / 2 / 90e6
    core = quick_design(stated(WALLS), deadline=deadline)
    assert 1 < core._design.lanes < walls._design.lanes and core._design.worst_case_cycles / 90e6 <= deadline
    judge(core, WALLS, count=16)


@pytest.mark.parametrize(("share", "method"), [(1.0, "first-order"), (0.99, "active-set"), (None, "active-set")])
def test_a_smaller_method_is_taken_only_if_it_solves_as_much(walls, cart_core, monkeypatch, tmp_path, share, method):
    rivals = []

    def choose_design(form, options, progress):
        if options.method != "admm":
            return replace(walls._saved.outcome, loops=None)
        rivals.append(options)
        if share is None:
            raise NoDesign("another method is faster")
        return solving(cart_core._saved.outcome, share)

    monkeypatch.setenv("ALMFORGE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "choose_design", choose_design)
    for _ in range(2):
        assert almforge.design(walls.problem, deadline=1)._design.family == method
    assert len(rivals) == 1 and rivals[0].all_rows and rivals[0].rival_cycles


@pytest.fixture
def slow_rival(walls, cart_core, monkeypatch, tmp_path):
    """A stand-in search, whose other method is small, gives up as the real one does, and solves `share`."""
    rival = SimpleNamespace(asked=[], share=1.0, first=replace(walls._saved.outcome, loops=None))
    small = replace(cart_core._design, iteration_limit=20 * walls._design.worst_case_cycles)

    def choose_design(form, options, progress):
        if options.method != "admm" and options.inner_loop != "pgm":
            return rival.first
        rival.asked.append(options.rival_cycles)
        if rival.cycles // 2 > options.rival_cycles:
            raise NoDesign("another method is faster")
        return solving(replace(cart_core._saved.outcome, design=rival.design), rival.share)

    rival.design = small.limited(20 * walls._design.worst_case_cycles)
    rival.cycles = rival.design.worst_case_cycles
    monkeypatch.setenv("ALMFORGE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "choose_design", choose_design)
    return rival


def solving(outcome, share):
    claims = (replace(one, bound=share) if one.claim == SOLVED_SHARE else one for one in outcome.guarantees)
    return replace(outcome, guarantees=tuple(claims))


@pytest.mark.parametrize(("slack", "family"), [(1.01, "first-order"), (1000, "first-order"), (0.3, "active-set")])
def test_a_far_slower_method_is_taken_if_the_deadline_allows_it(walls, slow_rival, slack, family):
    core = almforge.design(walls.problem, deadline=slack * slow_rival.cycles / 90e6)
    assert core._design.family == family and core.report()["timing"]["meets_deadline"]


def test_the_other_method_is_timed_at_its_own_clock(walls, slow_rival):
    """Products in logic halve the clock of the first core alone."""
    first = replace(slow_rival.first, design=replace(walls._design, in_logic=True))
    options = replace(walls._saved.options, method=None, deadline=2**20 / 90e6)
    other = search._Search(walls._form, options, None, print, True).other_method(first, options)
    assert other.rival_cycles >= 2**19


@pytest.mark.parametrize("first", [{}, {"inner_loop": "newton"}])
def test_long_deadlines_share_one_bounded_search(walls, slow_rival, first):
    slow_rival.first = replace(slow_rival.first, method=first)
    for deadline in (1, 10, 1000):
        almforge.design(walls.problem, deadline=deadline)
    assert len(slow_rival.asked) == 1 and slow_rival.asked[0] < 1e7


@pytest.mark.parametrize(("first", "family"), [(1.0, "active-set"), (0.9998, "first-order")])
def test_a_core_that_solves_every_draw_is_not_traded_for_one_that_nearly_does(walls, slow_rival, first, family):
    slow_rival.first, slow_rival.share = solving(slow_rival.first, first), 0.9995
    slow_rival.cycles = 0
    core = almforge.design(walls.problem, deadline=1)
    assert core._design.family == family
    assert ("solves fewer of the sampled instances" in " ".join(core.report()["notes"])) == (family == "active-set")


def test_a_smaller_budget_is_not_spent_on_a_longer_word_in_logic(walls, monkeypatch, tmp_path):
    """The search for speed may find that many lanes in logic beat the one lane that the DSP blocks hold."""
    outcome = replace(walls._saved.outcome, loops=None)

    def choose_design(form, options, progress):
        if not options.multipliers:
            return outcome
        *_, widest = search.shapes(walls._design, options)
        held = options.word_bits == walls._design.word.bits
        return replace(outcome, design=widest if held else replace(walls._design, in_logic=True))

    monkeypatch.setenv("ALMFORGE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "choose_design", choose_design)
    core = almforge.design(walls.problem, method="active-set", deadline=1)
    assert core._design.lanes == 1 and not core._design.in_logic and core.report()["options"]["word_bits"] is None
