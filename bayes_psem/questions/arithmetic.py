"""A hypothesis's text, read as arithmetic of labels. It is parsed and walked, and never run."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_psem.errors import SpecError, listed
from bayes_psem.numerics import Value

LONGEST = 5000
_LABEL = re.compile(r"""`([^`]*)`(?:\s*\[\s*(?:`([^`]*)`|"([^"]*)"|'([^']*)'|([^\]]*?))\s*\])?""")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("abs", "exp", "log", "log2", "log10", "sqrt")}
_SIDES = {ast.Eq: 0, ast.NotEq: 0, ast.Gt: 1, ast.GtE: 1, ast.Lt: -1, ast.LtE: -1}
_RULE = (
    "A hypothesis is arithmetic of labels in backticks, as in '`y ~ a` - `y ~ b`'. It may use "
    f"numbers, + - * / ^, brackets, one of = < >, and the functions {listed(_FUNCTIONS)}."
)


def _value(node: ast.expr, values: Sequence[Value]) -> Value:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return np.float64(number)
        case ast.Name(id=name) if re.fullmatch(r"_\d+", name):
            return values[int(name[1:])]
        case ast.UnaryOp(op=op, operand=inner) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(inner, values))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left, values), _value(right, values))
        case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(inner, values))
    raise SyntaxError


@dataclass(frozen=True)
class Arithmetic:
    """`labels` holds each label with its group, if one is named. `side` is 1 for >, -1 for <."""

    labels: list[tuple[str | None, str]]
    tree: ast.expr
    side: int

    def __call__(self, values: Sequence[Value]) -> Value:
        """The left side less any right side, from each label's value."""
        with np.errstate(all="ignore"):
            return _value(self.tree, values)


def read_arithmetic(text: object) -> Arithmetic:
    """Parse and check one hypothesis."""
    if not isinstance(text, str):
        raise SpecError(f"hypothesis takes text, not {type(text).__name__}. {_RULE}")
    if len(text) > LONGEST:
        raise SpecError(f"A hypothesis can have {LONGEST:,} characters at most.")
    labels: list[tuple[str | None, str]] = []

    def stand_in(match: re.Match[str]) -> str:
        labels.append((next((g for g in match.groups()[1:] if g is not None), None), match[1]))
        return f" _{len(labels) - 1} "

    plain = " ".join(_LABEL.sub(stand_in, text).replace("\u2212", "-").split())
    plain = re.sub(r"(?<![<>=!])=(?!=)", "==", plain).replace("^", "**")
    try:
        if not labels or re.search(r"[_#'\"\\]", _LABEL.sub("", text)):
            raise SyntaxError
        tree, side = ast.parse(plain, mode="eval").body, 0
        if isinstance(tree, ast.Compare) and len(tree.ops) == 1 and type(tree.ops[0]) in _SIDES:
            side = _SIDES[type(tree.ops[0])]
            tree = ast.BinOp(tree.left, ast.Sub(), tree.comparators[0])
        found = Arithmetic(labels, tree, side)
        found([1.0] * len(labels))
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise SpecError(f"Cannot read the hypothesis {text[:200]!r}. {_RULE}") from None
    return found
