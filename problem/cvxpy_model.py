"""Restates a CVXPY model so that CVXPY's rules for parameters (DPP) refuse only what a core cannot take either."""

from collections.abc import Sequence
from typing import Any

import cvxpy
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.quad_form import QuadForm

_SELECTIONS = (index, special_index, cvxpy.reshape, cvxpy.transpose, Hstack, Vstack)


def parameters_of(problem: Any) -> list[Any]:
    """With those that only a variable's bounds hold."""
    ends = [end for variable in problem.variables() for end in _expression_bounds(variable)]
    found = [*problem.parameters(), *(parameter for end in ends for parameter in end.parameters())]
    return list({id(parameter): parameter for parameter in found}.values())


def _expression_bounds(variable: Any) -> list[Any]:
    return [end for end in variable.bounds or () if isinstance(end, cvxpy.Expression)]


def selected_entries(expression: Any, variables: Sequence[Any]) -> list[int] | None:
    """For u[:, 0] and the like: its entries' places among all the variables' entries, both row by row."""
    starts = np.cumsum([0, *(variable.size for variable in variables)])
    places = {
        id(it): start + np.arange(it.size).reshape(it.shape) for it, start in zip(variables, starts, strict=False)
    }

    def value(node: Any) -> Any:
        if not isinstance(node, _SELECTIONS):
            return places.get(id(node))
        parts = [value(part) for part in node.args]
        return None if any(part is None for part in parts) else np.asarray(node.numeric(parts))

    found = value(expression)
    return None if found is None else [int(place) for place in np.ravel(found)]


class Restated:
    """The cost to minimise, the constraints and the variables, with only the `run_time` parameters left in them."""

    def __init__(self, problem: Any, run_time: Sequence[Any]) -> None:
        self.constraints: list[Any] = []
        fixed = [it for it in parameters_of(problem) if not any(it is other for other in run_time)]
        self._copies = {id(parameter): _constant(parameter) for parameter in fixed}
        self.variables = [self._variable(variable) for variable in problem.variables()]
        cost = self._copy(problem.objective.expr)
        if isinstance(cost, AddExpression):
            # A term that only the inputs move, such as the cost of the measured state, decides nothing.
            terms = [term for term in cost.args if term.variables() or not term.parameters()]
            cost = AddExpression(terms) if terms else cvxpy.Constant(0.0)
        self.cost = cost if isinstance(problem.objective, cvxpy.Minimize) else -cost
        own = [self._copy(constraint) for constraint in problem.constraints]
        self.constraints = own + self.constraints

    def _variable(self, variable: Any) -> Any:
        if not _expression_bounds(variable):
            return variable
        plain = cvxpy.Variable(variable.shape, name=variable.name(), **(variable.attributes | {"bounds": None}))
        for side, end in zip((-1, 1), variable.bounds, strict=True):
            if isinstance(end, cvxpy.Expression):
                self.constraints.append(side * plain <= side * self._copy(end))
            elif end is not None:
                self.constraints.append(side * plain <= side * np.broadcast_to(end, variable.shape))
        self._copies[id(variable)] = plain
        return plain

    def _copy(self, node: Any) -> Any:
        if id(node) not in self._copies and node.args:
            parts = [self._copy(part) for part in node.args]
            if isinstance(node, QuadForm) and parts[0].parameters() and parts[0].is_affine():
                error = cvxpy.Variable(parts[0].shape)
                self.constraints.append(error == parts[0])
                parts[0] = error
            same = all(part is old for part, old in zip(parts, node.args, strict=True))
            self._copies[id(node)] = node if same else node.copy(parts)
        return self._copies.get(id(node), node)


def _constant(parameter: Any) -> Any:
    value = cvxpy.Constant(parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value)
    return cvxpy.psd_wrap(value) if parameter.attributes["PSD"] else value
