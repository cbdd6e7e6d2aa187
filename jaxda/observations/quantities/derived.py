"""A user's own quantity, as arithmetic on variables. The text is parsed, and never run."""

import ast
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ...grids import units
from ...grids.catalog import Catalog
from ...grids.describe import find_variable
from ..quantity import AbstractQuantity, Arrays

_BINARY = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_UNARY = {ast.UAdd: operator.pos, ast.USub: operator.neg}
# Far beyond any real formula, and well within what Python's parser can take.
_LONGEST_TEXT, _DEEPEST = 2000, 60

Evaluate = Callable[[Arrays], Array]


class Derived(AbstractQuantity):
    def __init__(self, name: str, text: str, catalog: Catalog) -> None:
        self.name = name
        self.text = text.strip()
        self._catalog = catalog
        self._names: list[str] = []
        if len(text) > _LONGEST_TEXT:
            raise self._refusal(f"is longer than {_LONGEST_TEXT} characters")
        try:
            tree = ast.parse(self.text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal("is not arithmetic, or is nested too deeply") from None
        self._evaluate = self._compiled(tree, 0)
        self.variables = tuple(dict.fromkeys(self._names))
        if not self.variables:
            raise self._refusal("names no variable")
        stated = {catalog.text(variable, "units") for variable in self.variables}
        if len(stated) == 1 and (terms := _net_terms(tree)) is not None:
            self.units = _units_of_sum(stated.pop(), terms)
        del self._catalog  # it holds open files

    def compute(self, state: Arrays, parameters: Arrays) -> Array:
        return self._evaluate(state)

    def describe(self) -> str:
        return self.text

    def _compiled(self, node: ast.expr, depth: int) -> Evaluate:
        if depth > _DEEPEST:
            raise self._refusal(f"is nested more than {_DEEPEST} deep")
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            number = float(str(node.value))  # a huge integer becomes infinity
            return lambda state: jnp.asarray(number)
        if isinstance(node, ast.Name):
            variable = self._variable(node.id)
            return lambda state: state[variable]
        if isinstance(node, ast.UnaryOp) and type(node.op) in _UNARY:
            sign = _UNARY[type(node.op)]
            operand = self._compiled(node.operand, depth + 1)
            return lambda state: sign(operand(state))
        if isinstance(node, ast.BinOp) and type(node.op) in _BINARY:
            combine = _BINARY[type(node.op)]
            left = self._compiled(node.left, depth + 1)
            right = self._compiled(node.right, depth + 1)
            return lambda state: combine(left(state), right(state))
        if isinstance(node, ast.Call):
            raise self._refusal("calls a function")
        raise self._refusal(f"holds {ast.get_source_segment(self.text, node)!r:.60}")

    def _variable(self, name: str) -> str:
        catalog = self._catalog
        variable = name if name in catalog else find_variable(catalog, name)
        if variable is None or not catalog[variable].numeric:
            raise ValueError(
                f"--derive {self.name} names {name!r}, which is no variable of the members or of a "
                f"--grid file; the members have {', '.join(catalog.member.variables)}."
            )
        self._names.append(variable)
        return variable

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"--derive {self.name} {fault}. It takes variables, numbers, brackets and + - * / **. "
            "For anything more, write a class and give it by --quantity."
        )


def _net_terms(node: ast.expr) -> int | None:
    """How many more variables it adds than it subtracts; None if it does anything else."""
    if isinstance(node, ast.Name):
        return 1
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Add | ast.Sub):
        return None
    left = _net_terms(node.left)
    right = _net_terms(node.right)
    if left is None or right is None:
        return None
    return left + right if isinstance(node.op, ast.Add) else left - right


def _units_of_sum(stated: str, net_terms: int) -> str:
    """A difference of temperatures has no zero to convert, so its rows are taken as they are."""
    is_temperature = units.conversion(stated, "K") is not None
    return "" if is_temperature and net_terms == 0 else stated
