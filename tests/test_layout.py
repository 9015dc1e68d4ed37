"""Each package imports only those that the architecture allows it."""

import ast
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


def imported_packages(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            yield "a relative import"
        elif isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, package, *_ = f"{prefix}{alias.name}.".split(".")
                if top == "almforge":
                    yield package if package in MAY_IMPORT else "api"


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_follow_the_architecture(package):
    files = sorted((ROOT / package).rglob("*.py"))
    assert files
    allowed = MAY_IMPORT[package] | {package}
    strays = {(file.name, name) for file in files for name in imported_packages(file.read_text("utf-8"))}
    assert {stray for stray in strays if stray[1] not in allowed} == set()


@pytest.mark.parametrize(
    ("source", "package"),
    [
        ("import almforge.hw.first_order.core", "hw"),
        ("from almforge import sim", "sim"),
        ("def late():\n    from almforge.boards.flow import build", "boards"),
        ("import almforge", "api"),
        ("from almforge._core import Core", "api"),
        ("from . import sibling", "a relative import"),
    ],
)
def test_every_way_to_import_is_seen(source, package):
    assert list(imported_packages(source)) == [package]


def test_the_modules_of_the_public_package_are_private():
    assert [file.name for file in (ROOT / "api").glob("*.py") if not file.name.startswith("_")] == []
