"""From the files that a user names to one standard form."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from almforge.problem import limits
from almforge.problem.data_problems import read_data_problem
from almforge.problem.durations import read_duration
from almforge.problem.errors import InputError, shown, warn
from almforge.problem.examples import with_examples
from almforge.problem.family import family_form
from almforge.problem.form import Request, StandardForm
from almforge.problem.instances import read_instances
from almforge.problem.mpc import mpc_form
from almforge.problem.mpc_spec import KEYS as MPC_KEYS
from almforge.problem.qp import KEYS as QP_KEYS
from almforge.problem.qp import qp_form
from almforge.problem.table import Table
from almforge.problem.text import read_toml

REQUEST_KEYS = ("tolerance", "accuracy", "mode", "warm", "deadline")


def load(paths: Sequence[str | Path]) -> StandardForm:
    """One problem file, or one or more data files of one shape."""
    files = [Path(path) for path in ([paths] if isinstance(paths, str | Path) else paths)]
    if not files:
        raise InputError("", "", "no problem file was given")
    limits.check_count(str(files[0]), "", len(files), limits.FILES, "files")
    if len(files) == 1 and files[0].suffix.lower() == ".toml":
        return _problem_file(files[0])
    problems, numbers = [], 0
    for path in files:
        problems.append(read_data_problem(path))
        numbers += sum(array.size for array in problems[-1].arrays.values())
        limits.check_count(str(path), "", numbers, 3 * limits.ENTRIES, "numbers in one family")
    concerned: dict[str, list[Path]] = {}
    for path, problem in zip(files, problems, strict=True):
        for note in problem.notes:
            concerned.setdefault(note, []).append(path)
    for note, some in concerned.items():
        warn(_first_and_more(some), note)
    return family_form(problems, name=_family_name(files), source=_first_and_more(files))


def _first_and_more(files: list[Path]) -> str:
    return str(files[0]) if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"


def _family_name(files: list[Path]) -> str:
    """What the files' names have in common, without their numbering."""
    if len(files) == 1:
        return files[0].stem
    shared = os.path.commonprefix([path.stem for path in files])  # noqa: RUF071
    return re.sub(r"[\d\W_]+$", "", shared) or "family"


def read_request(keys: Table) -> Request:
    keys.exclude("tolerance", "accuracy")
    tolerance, accuracy = (keys.positive(key) if key in keys else None for key in ("tolerance", "accuracy"))
    if tolerance is not None and tolerance >= 1:
        raise keys.error("tolerance", f"is a share of each variable's scale, so below 1; found {tolerance:g}")
    certified = keys.choice("mode", ("fast", "certified")) == "certified"
    deadline = read_duration(keys, "deadline") if "deadline" in keys else None
    return Request(tolerance, accuracy, "certified" if certified else "fast", keys.flag("warm"), deadline)


def _problem_file(path: Path) -> StandardForm:
    source = str(path)
    document = read_toml(path)
    for kind, known in (("mpc", MPC_KEYS), ("problem", QP_KEYS)):
        for key in (key for key in known if key in document and kind in document):
            raise InputError(source, key, f"belongs below [{kind}]")
    keys = Table(document, ("name", "examples", *REQUEST_KEYS, "mpc", "problem"), source)
    keys.exclude("mpc", "problem")
    if "mpc" not in keys and "problem" not in keys:
        raise InputError(source, "", "needs an [mpc] or a [problem] table")
    name = keys.values.get("name", path.stem)
    if not isinstance(name, str) or not name.strip():
        raise keys.error("name", f"expected some text in quotes, found {shown(name)}")
    kind, build = ("mpc", mpc_form) if "mpc" in keys else ("problem", qp_form)
    if not isinstance(keys.values[kind], dict):
        raise keys.error(kind, f"expected one [{kind}] table")
    for key in ("name", "examples", *REQUEST_KEYS):
        if key in keys.values[kind]:
            raise keys.error(key, f"belongs at the top of the file, above [{kind}]")
    form = build(keys.values[kind], name=name, source=source, folder=path.parent, request=read_request(keys))
    if "examples" not in keys:
        return form
    if not isinstance(file := keys.values["examples"], str):
        raise keys.error("examples", f"expected the name of a file of instances, found {shown(file)}")
    return with_examples(form, read_instances(path.parent / file, form))
