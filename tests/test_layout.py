"""Each folder imports only what docs/architecture.md allows it. Deferred imports and those for types count too."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "problem": set(),
    "golden": set(),
    "analysis": {"problem", "golden"},
    "hw": {"golden"},
    "sim": {"golden", "hw"},
    "boards": {"golden", "hw"},
    "api": {"problem", "golden", "analysis", "hw", "sim", "boards"},
}
# The folders that belong to one family of methods. All other code is shared, and reaches them through the tables.
FAMILIES = {
    "first order": (
        "golden/first_order",
        "golden/symbolic/machine.py",
        "analysis/first_order",
        "analysis/smt",
        "hw/first_order",
    ),
    "active set": ("golden/active_set", "analysis/active_set", "hw/active_set"),
    "newton": ("golden/newton", "analysis/newton", "hw/newton"),
}
TABLES = {"golden/families.py", "analysis/design.py", "hw/circuits.py"}
# What a folder may not import, even by way of other modules.
OUT_OF_REACH = {
    "analysis/first_order/certified/proof": (
        "analysis/first_order/certified/search",
        "analysis/first_order/fast",
        "analysis/design.py",
    ),
    "analysis/active_set/proof.py": tuple(
        f"analysis/active_set/{name}.py" for name in ("aiming", "candidate", "dual", "quantise", "settings")
    ),
    "hw/lib": ("hw/first_order", "hw/ip", "hw/circuits.py"),
}
FILES = {file.relative_to(ROOT).as_posix() for package in MAY_IMPORT for file in (ROOT / package).rglob("*.py")}


def file_of(name):
    """Where a module, or a name in one, is defined."""
    parts = name.split(".")[1:]
    path = Path(*parts) if parts and parts[0] in MAY_IMPORT else Path("api", *parts)
    files = (f"{place.as_posix()}{ending}" for place in (path, *path.parents) for ending in (".py", "/__init__.py"))
    return next(file for file in files if file in FILES)


def imported_files(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            yield "a relative import"
        elif isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (file_of(name) for name in names if name.split(".")[0] == "almforge")


IMPORTS = {file: set(imported_files((ROOT / file).read_text("utf-8"))) for file in sorted(FILES)}
EDGES = [(file, other) for file, others in IMPORTS.items() for other in sorted(others)]


def within(file, *places):
    return any(Path(file).is_relative_to(place) for place in places)


def family(file):
    return next((name for name, places in FAMILIES.items() if within(file, *places)), None)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_follow_the_architecture(package):
    assert any(within(file, package) for file in FILES)
    allowed = MAY_IMPORT[package] | {package}
    assert [(file, other) for file, other in EDGES if within(file, package) and not within(other, *allowed)] == []


def test_there_is_no_circle():
    TopologicalSorter(IMPORTS).prepare()


def test_only_the_tables_import_a_family_from_outside_it():
    strays = [(file, other) for file, other in EDGES if family(other) not in (None, family(file))]
    assert [stray for stray in strays if stray[0] not in TABLES] == []
    assert {file for file, _ in strays} == TABLES


@pytest.mark.parametrize("folder", OUT_OF_REACH)
def test_what_is_out_of_reach_stays_so(folder):
    assert all((ROOT / place).exists() for place in (folder, *OUT_OF_REACH[folder]))
    reached = {file for file in FILES if within(file, folder)}
    while more := {other for file, other in EDGES if file in reached} - reached:
        reached |= more
    assert sorted(file for file in reached if within(file, *OUT_OF_REACH[folder])) == []


@pytest.mark.parametrize(
    ("source", "file"),
    [
        ("import almforge.hw.first_order.core", "hw/first_order/core.py"),
        ("from almforge import sim", "sim/__init__.py"),
        ("from almforge.sim import formal", "sim/formal.py"),
        ("def late():\n    from almforge.boards.flow import build", "boards/flow.py"),
        ("import almforge", "api/__init__.py"),
        ("from almforge import Core", "api/__init__.py"),
        ("if TYPE_CHECKING:\n    from almforge._core import Core", "api/_core.py"),
        ("from . import sibling", "a relative import"),
    ],
)
def test_every_way_to_import_is_seen(source, file):
    assert list(imported_files(source)) == [file]


def test_the_modules_of_the_public_package_are_private():
    assert [file.name for file in (ROOT / "api").glob("*.py") if not file.name.startswith("_")] == []
