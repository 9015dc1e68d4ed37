"""A design of every kind, saved by the code of format version 1 with its answers. Each must give them for ever."""

import json
from pathlib import Path

import pytest

import almforge

FOLDER = Path(__file__).parent.parent / "data" / "released"
KINDS = sorted(path.name.split(".")[0] for path in FOLDER.glob("*.answers.json"))


def test_every_kind_is_there():
    assert len(KINDS) == 13


@pytest.mark.parametrize("engine", ["golden", "rtl"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_answers_and_cycles_stay(kind, engine):
    core, then = (
        almforge.load_design(FOLDER / f"{kind}.json"),
        json.loads((FOLDER / f"{kind}.answers.json").read_text()),
    )
    solutions = core.solve_many(then["instances"], warm=kind.endswith("warm"), engine=engine)
    assert [[one.status, one.iterations, one.cycles, *one.x] for one in solutions] == then["solutions"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_report_keeps_its_keys_and_the_design_its_identity(kind):
    report = almforge.load_design(FOLDER / f"{kind}.json").report()
    then = json.loads((FOLDER / f"{kind}.answers.json").read_text())
    assert report["design_id"] == then["design_id"]
    assert {key: report["core"][key] for key in then["core"]} == then["core"]


@pytest.mark.parametrize(
    ("kind", "method"),
    [(f"{mode}{method}", method) for mode in ("", "certified_") for method in ("admm", "alm", "pgm")]
    + [("certified_accelerated", "alm")],
)
def test_the_report_and_the_summary_name_the_method(kind, method):
    core = almforge.load_design(FOLDER / f"{kind}.json")
    assert core.report()["core"]["method"] == method
    assert method.upper() in next(line for line in str(core).splitlines() if line.startswith("  Method"))
