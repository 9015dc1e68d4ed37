"""The ways to state a problem. Each is checked at once, and holds the standard form."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from almforge._solving import gather_instances
from almforge._store.files import PathLike
from almforge.problem.errors import InputError, shown
from almforge.problem.examples import with_examples
from almforge.problem.form import StandardForm
from almforge.problem.load import load as load_form
from almforge.problem.mpc import mpc_form
from almforge.problem.qp import qp_form


class Problem:
    """Minimise ½xᵀPx + qᵀx + terms, with l ≤ Ax ≤ u and bounds on x. The keywords are the keys of [problem]."""

    def __init__(
        self, P: Any = None, q: Any = None, *, name: str = "problem", examples: Any = None, **keys: Any
    ) -> None:
        form = qp_form({"P": P, "q": q, **keys}, name=_checked_name(name, "Problem()"), folder=Path())
        self._form = _with_any(form, examples)

    @classmethod
    def _of(cls, form: StandardForm) -> "Problem":
        problem = object.__new__(MPC if form.plant else Problem)
        problem._form = form
        return problem

    @property
    def name(self) -> str:
        return self._form.name

    @property
    def inputs(self) -> tuple[str, ...]:
        """The run-time inputs, as CSV columns name them."""
        return self._form.inputs.names

    @property
    def outputs(self) -> tuple[str, ...]:
        """The returned variables, in the order of `Solution.x`."""
        return self._form.outputs.names

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {len(self.inputs)} inputs, {len(self.outputs)} outputs>"


class MPC(Problem):
    """Linear MPC for x⁺ = Ax + Bu. The keywords are the keys of [mpc].

    A state-space system or a transfer function may stand for A and B. `rows` is a list of dicts, and `ranges` a dict.
    """

    def __init__(self, A: Any, B: Any = None, *, name: str = "mpc", examples: Any = None, **keys: Any) -> None:
        form = mpc_form({"A": A, "B": B, **keys}, name=_checked_name(name, "MPC()"), folder=Path())
        self._form = _with_any(form, examples)


def load(*files: PathLike | Iterable[PathLike]) -> Problem:
    """Reads one problem file, or a family of data files."""
    paths: list[Any] = []
    for item in files:
        paths += list(item) if isinstance(item, Iterable) and not isinstance(item, str | bytes) else [item]
    for path in paths:
        if not isinstance(path, str) and not hasattr(path, "__fspath__"):
            raise InputError("load()", "", f"expected the path of a file, found {shown(path)}")
        if Path(path).suffix.lower() == ".json":
            raise InputError(str(path), "", "a saved design is opened with almforge.load_design")
    return Problem._of(load_form([Path(path) for path in paths]))


def from_cvxpy(
    problem: Any,
    ranges: Mapping[Any, Any] | None = None,
    *,
    outputs: Sequence[Any] | None = None,
    name: str = "problem",
) -> Problem:
    """A parametrised CVXPY QP, with the names of its parameters and variables kept.

    `ranges` maps each parameter that is a run-time input to its (min, max). `outputs` lists the variables to return,
    or slices of them such as `u[:, 0]`.
    """
    from almforge.problem.cvxpy_form import cvxpy_form

    return Problem._of(cvxpy_form(problem, ranges, outputs=outputs, name=_checked_name(name, "from_cvxpy()")))


def _with_any(form: StandardForm, examples: Any) -> StandardForm:
    return form if examples is None else with_examples(form, gather_instances(form, examples, "examples"))


def _checked_name(name: object, source: str) -> str:
    if not isinstance(name, str) or not name.strip():
        raise InputError(source, "name", f"expected some text, found {shown(name)}")
    return name
