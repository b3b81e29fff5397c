"""Arithmetic on a file's variables. A text is parsed into a few allowed operations, and never run as code."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aerocomp_cloud.common.errors import InputError

MAX_CHARACTERS = 1000
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_GRAMMAR = "names, numbers, + - * /, brackets and sum(...) over levels, with any odd name in quotes"

_Term = Callable[..., NDArray]


def _total(*parts: NDArray) -> NDArray:
    return sum(parts[1:], parts[0])


@dataclass(frozen=True)
class Formula:
    """A quantity from one or more variables, which are summed unless ``combine`` says otherwise."""

    names: tuple[str, ...]
    combine: _Term = _total
    text: str = ""
    read_as: str | None = None
    """The quantity that the variables are, if not the one that results."""
    units: str | None = None
    """Replaces the variables' own labels."""
    as_stored: bool = False
    """The variables are not converted, and ``units`` are those of the result."""
    scaled: bool = False
    """It has factors, so only the result can be checked for plausible values."""
    layered: frozenset[str] = frozenset()
    """The variables that are read with their levels."""
    wavelength: float | None = None
    """In nm, for an albedo whose name fixes it."""
    caveat: str | None = None
    void_with: re.Pattern[str] | None = None
    """Matches the variables whose presence shows that the caveat spoils it."""

    def __str__(self) -> str:
        return self.text or " + ".join(self.names)


def parse_formula(text: str, exists: Callable[[str], bool] = lambda name: False) -> Formula:
    """``EXPRESSION`` or ``EXPRESSION:UNITS``. A plain sum of names that ``exist`` needs no quotes."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the formula {text[:40]!r}... passes the limit of {MAX_CHARACTERS} characters")
    expression, _, units = (part.strip() for part in text.partition(":"))
    plain = tuple(name.strip() for name in expression.split("+"))
    if all(name.isidentifier() or exists(name) for name in plain):
        return Formula(plain, units=units or None)
    in_sums: dict[str, bool] = {}
    try:
        term, degree = _term(ast.parse(expression, mode="eval").body, False, in_sums)
        if not in_sums:
            raise ValueError("no variable")
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"{expression!r} is neither a variable of the files nor made of {_GRAMMAR}"
        ) from None
    return Formula(
        tuple(in_sums),
        term,
        expression,
        units=units or None,
        as_stored=degree != 1,
        scaled=True,
        layered=frozenset(name for name in in_sums if in_sums[name]),
    )


def _term(node: ast.expr, in_sum: bool, in_sums: dict[str, bool]) -> tuple[_Term, float]:
    """A function of the variables' values, and its degree in them: 1 if linear, NaN if it has none.

    ``in_sums`` collects the variables in the order of the arguments, each with whether it stands in a sum.
    """
    match node:
        case ast.Name(id=name) | ast.Constant(value=str(name)) if in_sums.get(name, in_sum) == in_sum:
            in_sums[name] = in_sum
            index = list(in_sums).index(name)
            return (lambda *parts: parts[index]), 1
        case ast.Constant(value=int(value) | float(value)) if np.isfinite(number := np.array(float(value))):
            return (lambda *parts: number), 0
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            inner, degree = _term(operand, in_sum, in_sums)
            return (lambda *parts: -inner(*parts)), degree
        case ast.Call(func=ast.Name(id="sum"), args=[operand], keywords=[]) if not in_sum:
            inner, degree = _term(operand, True, in_sums)
            return (lambda *parts: _over_levels(inner(*parts))), degree
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            (left, first), (right, second) = (_term(one, in_sum, in_sums) for one in (node.left, node.right))
            degrees = {ast.Mult: first + second, ast.Div: first - second}
            degree = degrees.get(type(op), first if first == second else np.nan)
            return (lambda *parts: _OPERATORS[type(op)](left(*parts), right(*parts))), degree
    raise ValueError("not allowed")


def _over_levels(values: NDArray) -> NDArray:
    return values.sum(axis=0) if values.ndim == 3 else values
