"""`almforge certify` and `Core.certify`, as a user meets them."""

import json

import pytest

import almforge
from almforge.golden.checks import Check
from almforge.sim import formal

pytest_plugins = ["api_support"]


def by_name(ran):
    return {check["name"]: check for check in ran.json["checks"]}


@pytest.fixture(scope="module")
def certified(cart):
    return almforge.design(almforge.load(cart), mode="certified")


def test_a_fast_design_is_proved_and_its_accuracy_left_out(run, cart):
    ran = run("certify", cart, "--json", "--no-circuit")
    assert ran.status == 0
    assert all(check["result"] == "proved" and check["seconds"] >= 0 for check in ran.json["checks"])
    assert "sampled" in ran.json["left_out"]["distance"] and "circuit_clamp" in ran.json["left_out"]

    bound = by_name(ran)["step_error"]["bound"]
    assert run("certify", cart, "--no-circuit", "--bound", f"step_error={bound}").status == 0
    tight = run("certify", cart, "--json", "--no-circuit", "--bound", f"step_error={bound / 10}")
    check = by_name(tight)["step_error"]
    assert (tight.status, check["result"], check["bound"]) == (1, "refuted", bound / 10)
    assert bound / 10 < check["counterexample"]["size"] <= bound and "refuted: step_error" in tight.err


@pytest.mark.parametrize("name", ["coefficient", "operand", "accumulator", "value"])
def test_a_saved_design_with_a_bit_removed_is_refuted(run, cart_core, tmp_path, name):
    path = cart_core.save(tmp_path)
    body = json.loads(path.read_text())
    body["design"]["formats"][name]["bits"] -= 1
    path.write_text(json.dumps(body))
    ran = run("certify", path, "--json")
    check = by_name(ran)[f"overflow_{name}"]
    assert (ran.status, check["result"]) == (1, "refuted")
    assert f"past its {check['bound']} bits" in check["counterexample"]["replay"]
    assert run("design", path).status == 2


def test_an_edited_design_never_passes_and_a_broken_one_is_bad_input(run, cart_core, tmp_path):
    path = cart_core.save(tmp_path)
    body = json.loads(path.read_text())
    body["design"]["iteration_limit"] += 1
    path.write_text(json.dumps(body))
    ran = run("certify", path, "--no-circuit")
    assert ran.status == 1 and "was edited" in ran.err
    body["design"]["output"]["block"] = "missing"
    path.write_text(json.dumps(body))
    assert run("certify", path, "--no-circuit").status == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--bound", "step_eror=1"], "step_error"),
        (["--bound", "step_error"], "NAME=NUMBER"),
        (["--bound", "step_error=-1"], "must be a number"),
        (["--bound", "step_error=nan"], "must be a number"),
        (["--bound", "step_error=1,2"], "must be a number"),
        (["--bound", "overflow_value=17.5"], "whole number"),
        (["--bound", "distance=1"], "does not apply"),
        (["--time-limit", "0"], "must be a number"),
    ],
)
def test_bad_flags_get_one_message(run, cart, words, cause):
    ran = run("certify", cart, *words)
    assert ran.status == 2 and cause in ran.err and "cart.toml" in ran.err


def test_an_undecided_circuit_proof_falls_short(run, cart, monkeypatch):
    monkeypatch.setattr(formal, "check_circuit", lambda *_, **__: [Check("circuit_box", 0, "unknown", "", "late")])
    ran = run("certify", cart)
    assert ran.status == 1 and "unknown: circuit_box" in ran.err


def test_a_certified_design_has_its_accuracy_proved_again(certified):
    found = certified.certify(circuit=False)
    promised = [guarantee["bound"] for guarantee in certified.report()["guarantees"]]
    assert found and found["iteration_limit"].bound in promised
    assert found["distance"].bound == pytest.approx(promised[-1], rel=1e-6)

    nearly = found["objective"].bound * 0.999
    tight = certified.certify({"distance": 1e-12, "iteration_limit": 1, "objective": nearly}, circuit=False)
    assert [tight[name].result for name in ("distance", "iteration_limit", "objective")] == [
        *["refuted"] * 2,
        "unknown",
    ]
    x0 = [value for (value,) in tight["iteration_limit"].counterexample["words"].values()]
    assert certified.solve(x0=x0).iterations == tight["iteration_limit"].counterexample["size"] > 1
    assert not tight and "Refuted" in str(tight)
