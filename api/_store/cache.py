"""Designs take up to a minute, so they are kept by a hash of everything that they depend on."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from almforge._store.files import publish
from almforge._store.saved import Saved, digest, read_saved, saved_text
from almforge.analysis.design import choose_design
from almforge.analysis.options import NoDesign, Options, Outcome, Progress
from almforge.golden.support.folders import cache_root
from almforge.problem.curves import BUILT_IN
from almforge.problem.elimination import with_equalities, without_equalities
from almforge.problem.errors import InputError
from almforge.problem.form import Request, StandardForm
from almforge.problem.storage import form_to_json


def has_own_curve(form: StandardForm) -> bool:
    """A user's curve is code, which can be neither hashed nor saved."""
    return any(curve.name not in BUILT_IN for curve in form.curves)


def design_key(form: StandardForm, options: Options) -> str:
    return digest(
        {
            "problem": form_to_json(replace(form, source="", request=Request())),
            "options": asdict(options),
            "source": source_digest(("analysis", "golden")),
            "libraries": [version(name) for name in ("numpy", "scipy", "clarabel")],
        }
    )


@cache
def source_digest(packages: tuple[str, ...]) -> str:
    """Of the folders that hold these subpackages or modules."""
    hashed = hashlib.sha256()
    for file in _source_files(packages):
        hashed.update(hashlib.sha256(file.read_bytes()).digest())
    return hashed.hexdigest()


def _source_files(packages: Iterable[str]) -> Iterable[Path]:
    for package in packages:
        spec = find_spec(f"almforge.{package}")
        assert spec and spec.origin
        yield from sorted(Path(spec.origin).parent.rglob("*.py"))


def designed(
    form: StandardForm, options: Options, progress: Progress, *, use_cache: bool = True
) -> tuple[StandardForm, Outcome]:
    """The design, and the form that it solves. The papers' method, ε-solutions and proofs are about the equalities."""
    form = with_equalities(form)
    papers = options.method in ("alm", "accelerated") or options.coordinates == "box" or options.accuracy is not None
    if options.mode == "fast" and not papers and (reduced := without_equalities(form)) is not form:
        with suppress(NoDesign):
            return reduced, cached_outcome(reduced, options, progress, use_cache=use_cache)
    return form, cached_outcome(form, options, progress, use_cache=use_cache)


def cached_outcome(form: StandardForm, options: Options, progress: Progress, *, use_cache: bool = True) -> Outcome:
    """An entry appears whole, by a rename, so two processes may race. A damaged or unwritable cache is passed over."""
    if not use_cache or has_own_curve(form):
        return choose_design(form, options, progress)
    entry = cache_root() / "designs" / f"{design_key(form, options)}.json"
    with suppress(InputError):
        return read_saved(entry).outcome
    # A deadline tries a method that usually gives up. Every later command would wait for that again.
    lost = entry.with_suffix(".lost")
    if options.rival_cycles and os.path.exists(lost):  # noqa: PTH110 (it never raises)
        raise NoDesign("another method is faster")
    try:
        outcome = choose_design(form, options, progress)
    except NoDesign:
        with suppress(InputError, OSError):
            if options.rival_cycles:
                publish(lost.parent, {lost.name: ""})
        raise
    with suppress(InputError, OSError):
        publish(entry.parent, {entry.name: saved_text(Saved(form, options, outcome))})
    return outcome
