"""design.json and the design cache.

To make the frozen design again, which is allowed only before a release: `python tests/api/test_saved.py`.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from api_support import CART_STATES

import almforge
from almforge._store.saved import digest

pytest_plugins = ["api_support"]

FROZEN = Path(__file__).parent.parent / "data" / "design_v1.json"
FROZEN_ANSWERS = FROZEN.with_name("design_v1_answers.json")
FROZEN_INSTANCES = [[0.0, 0.0], [0.9, -0.4], [-1.0, 1.0], [1.0, 1.0], [3.0, 0.0]]


def answers(core):
    return [[one.status, one.iterations, *one.x] for one in core.solve_many(FROZEN_INSTANCES, warm=True)]


def test_a_design_of_format_1_opens_for_ever():
    assert answers(almforge.load_design(FROZEN)) == json.loads(FROZEN_ANSWERS.read_text())


def test_a_saved_design_is_the_same_core(cart_core, tmp_path):
    reopened = almforge.load_design(cart_core.save(tmp_path / "cart.json"))
    assert reopened.report() == cart_core.report()
    assert reopened.solve(x0=CART_STATES[0]).x.tolist() == cart_core.solve(x0=CART_STATES[0]).x.tolist()
    assert reopened.save(tmp_path).read_bytes() == (tmp_path / "cart.json").read_bytes()


def test_white_space_and_encoding_are_no_edit(cart_core, tmp_path):
    path = cart_core.save(tmp_path)
    path.write_text(json.dumps(json.loads(path.read_text()), indent=4), "utf-16", newline="\r\n")
    assert almforge.load_design(tmp_path).report() == cart_core.report()


@pytest.mark.parametrize(
    ("edit", "signed_again", "message"),
    [
        (lambda data: data["design"].update(iteration_limit=2), False, "checksum"),
        (lambda data: data["guarantees"][-1].update(basis="proved"), False, "checksum"),
        (lambda data: data["design"]["output"].update(shift=10**9), True, "the shift of outputs"),
        (lambda data: data["design"]["inputs"][0].update(step=0.0), True, "the scale of x0[0]"),
        (lambda data: data["design"]["array"].update(units=0), True, "units"),
        (lambda data: data["options"].update(device=7), True, "options.device"),
        (lambda data: data.update(format_version=2), False, "newer"),
        (lambda data: data.clear(), False, "not a saved design"),
        (lambda data: data["design"]["formats"]["accumulator"].update(bits=12), True, "range proof"),
        (lambda data: data["design"]["formats"]["coefficient"].update(bits=4), True, "coefficient"),
        (lambda data: data["design"]["inputs"][0].update(source=9), True, "inputs and outputs"),
        (lambda data: data["design"].update(blocks=[]), True, "damaged"),
        (lambda data: data.update(options=3), True, "damaged"),
    ],
)
def test_an_edited_design_is_refused(run, cart_core, tmp_path, edit, signed_again, message):
    path = cart_core.save(tmp_path)
    data = json.loads(path.read_text())
    edit(data)
    if signed_again:
        del data["checksum"]
        data["checksum"] = digest(data)
    path.write_text(json.dumps(data))
    ran = run("design", path)
    assert ran.status == 2 and message in ran.err and str(path) in ran.err


@pytest.mark.parametrize("content", [b"", b'{"format_version": 1, "opt', b"\xff\xfe\x00", b"[" * 100_000, b"[1]"])
def test_a_damaged_file_is_refused(tmp_path, content):
    (tmp_path / "design.json").write_bytes(content)
    with pytest.raises(almforge.InputError, match=r"design\.json"):
        almforge.load_design(tmp_path)


def test_flags_that_contradict_a_saved_design_make_a_new_one_and_say_so(run, cart_core, searches, tmp_path):
    path = cart_core.save(tmp_path)
    assert run("design", path, "--tolerance", "1e-3", "--board", "ulx3s-85f").err == "" and searches == []
    assert "--tolerance" in run("design", path, "--tolerance", "1e-2").err
    assert "--board" in run("design", path, "--board", "icebreaker").err
    assert [options.tolerance for options in searches] == [1e-2, 1e-3]


def test_the_cache_follows_the_problem_the_options_and_the_source(cart, searches, monkeypatch, tmp_path):
    problem = almforge.load(cart)
    (tmp_path / "moved.toml").write_text(cart.read_text())
    (tmp_path / "other.toml").write_text(cart.read_text().replace("R = 0.5", "R = 0.6"))
    first = almforge.design(problem)
    assert almforge.design(almforge.load(tmp_path / "moved.toml"), tolerance=1e-3).report() == first.report()
    assert len(searches) == 1
    almforge.design(almforge.load(tmp_path / "other.toml"))
    almforge.design(problem, multipliers=50)
    almforge.design(problem, cache=False)
    monkeypatch.setattr("almforge._store.cache.source_digest", lambda packages: "changed")
    almforge.design(problem)
    assert len(searches) == 5


def test_a_damaged_or_unwritable_cache_is_passed_over(cart, searches, monkeypatch, tmp_path):
    problem = almforge.load(cart)
    almforge.design(problem)
    (entry,) = (tmp_path / "cache" / "designs").iterdir()
    entry.write_text(entry.read_text()[:-100])
    for _ in range(2):
        almforge.design(problem)
    assert len(searches) == 2
    monkeypatch.setenv("ALMFORGE_CACHE", str(entry))
    assert almforge.design(problem).solve(x0=[0, 0]).solved


def test_designs_at_once_leave_one_whole_entry(cart, searches, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(almforge.design, [almforge.load(cart)] * 8))
    (entry,) = (tmp_path / "cache" / "designs").iterdir()
    assert almforge.load_design(entry).problem.name == "cart"


def test_a_users_own_curve_is_never_cached(searches):
    for slope in (1.0, 0.5):
        term = {"derivative": lambda v, slope=slope: slope * v, "curvature": 1}
        almforge.design(almforge.Problem([[1]], x_min=-1, x_max=1, terms=[term]))
    assert len(searches) == 2


if __name__ == "__main__":
    limits = {"u_min": -0.7, "u_max": 0.7, "x_min": [-5, -0.9], "x_max": [5, 0.9], "x0_min": -1, "x0_max": 1}
    frozen = almforge.MPC([[1, 0.2], [0, 1]], [[0.02], [0.2]], Q=1, R=0.5, horizon=3, name="frozen", **limits)
    made = almforge.design(frozen, warm=True, board="ulx3s-85f", multipliers=4)
    made.save(FROZEN)
    FROZEN_ANSWERS.write_text(json.dumps(answers(made)) + "\n")
