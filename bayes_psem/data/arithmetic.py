"""Evaluate, and invert, the arithmetic of model text. No Python is ever run from it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping

import numpy as np

from bayes_psem.data.table import Table
from bayes_psem.errors import listed
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.tape import differentiate
from bayes_psem.spec.expressions import Expr, number_text

Values = Mapping[str, Value]

_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "I": lambda x: x,
    "log": ops.log,
    "log1p": ops.log1p,
    "log2": lambda x: ops.log(x) / np.log(2),
    "log10": lambda x: ops.log(x) / np.log(10),
    "exp": ops.exp,
    "expm1": ops.expm1,
    "sqrt": ops.sqrt,
    "abs": ops.absolute,
    "logit": ops.logit,
    "expit": ops.expit,
    "sin": ops.sin,
    "cos": ops.cos,
    "tan": ops.tan,
    "asin": ops.arcsin,
    "atan": ops.arctan,
    "tanh": ops.tanh,
    "neg": operator.neg,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}

# Where a function's range is bounded, a value past the bound maps to the bound's inverse.
_INVERSES: dict[str, Callable[[Array], Array]] = {
    "I": lambda y: y,
    "neg": np.negative,
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda y: 10.0**y,
    "exp": lambda y: np.log(np.maximum(y, 1e-300)),
    "expm1": lambda y: np.log1p(np.maximum(y, -1 + 1e-16)),
    "sqrt": lambda y: np.maximum(y, 0) ** 2,
    "logit": ops.expit,
    "expit": lambda y: ops.logit(np.clip(y, 1e-300, 1 - 1e-16)),
    "asin": lambda y: np.sin(np.clip(y, -np.pi / 2, np.pi / 2)),
    "atan": lambda y: np.tan(np.clip(y, -np.pi / 2, np.pi / 2)),
    "tanh": lambda y: np.arctanh(np.clip(y, -1 + 1e-16, 1 - 1e-16)),
}


def evaluate(expr: Expr, values: Values) -> Value:
    """The value of an expression that `freeze` has been through."""
    if expr.kind == "name":
        return values[expr.head]
    if expr.kind == "number":
        return np.float64(expr.head)
    return _FUNCTIONS[expr.head](*(evaluate(arg, values) for arg in expr.args))


def moments(x: Array, weights: Array) -> tuple[float, float]:
    """The mean and the sample standard deviation, with rows counted `weights` times."""
    count = weights.sum()
    mean = float(np.average(x, weights=weights))
    squares = float(np.average((x - mean) ** 2, weights=weights))
    return mean, float(np.sqrt(squares * count / (count - 1))) if count > 1 else 0.0


def freeze(expr: Expr, table: Table, weights: Array) -> Expr:
    """Write `scale` and `center` out with these rows' moments, so that new data get the same."""
    if expr.kind == "name" and expr.head in table.levels:
        raise expr.at.data_error(
            f"'{expr.head}' is a factor ({listed(table.levels[expr.head], 3)}), "
            "so it cannot be used in arithmetic."
        )
    if not expr.args:
        return expr
    args = tuple(freeze(arg, table, weights) for arg in expr.args)
    if not expr.calls("scale", "center"):
        return Expr(expr.kind, expr.head, args, expr.at)
    if not set(expr.names) <= set(table.values):
        raise expr.at.error(f"{expr.head}() applies to data, not to parameters.")
    mean, sd = moments(finite(args[0], table), weights)
    centred = Expr("operator", "-", (args[0], Expr("number", number_text(mean))), expr.at)
    if expr.head == "center":
        return centred
    if sd == 0:
        raise expr.at.data_error(f"'{expr.args[0].label}' is constant, so it has no scale.")
    return Expr("operator", "/", (centred, Expr("number", number_text(sd))), expr.at)


def finite(expr: Expr, table: Table, advice: str = "") -> Array:
    """An expression's value in every row, or an error that names the rows where it has none."""
    if expr.kind == "name":
        return table.values[expr.head]
    with np.errstate(all="ignore"):
        result = np.broadcast_to(evaluate(expr, table.values), len(table))
    if (bad := ~np.isfinite(result)).any():
        first = int(np.argmax(bad))
        cells = ", ".join(
            f"'{name}' is {table.values[name][first]:.6g}{table.unit(name)}" for name in expr.names
        )
        if not advice and any(node.calls("log", "log2", "log10") for node in expr.walk()):
            advice = "A log needs values above 0; log1p() or sqrt() can take zeros."
        message = f"{expr.label} has no finite value in {table.where(bad)} (first, {cells})."
        raise expr.at.data_error(f"{message} {advice}".rstrip())
    return result


def log_jacobian(response: Expr, y: Array) -> Array:
    """The log of the absolute slope of a response's transformation."""
    with np.errstate(all="ignore"):
        slope = differentiate(lambda x: evaluate(response, {response.names[0]: x[0]}), [y])[1][0]
        return np.broadcast_to(np.log(np.abs(slope)), y.shape)


def invertible(response: Expr) -> bool:
    """Whether `invert` knows every step of a transformation."""
    return all(n.head in _INVERSES for n in response.walk() if n.kind == "call" and n.names)


def invert(response: Expr, y: Array) -> Array:
    """The value of a response's one variable at which the transformation gives `y`."""
    if response.kind == "name":
        return y
    if len(response.args) == 1:
        return invert(response.args[0], _INVERSES[response.head](y))
    on_left = bool(response.args[0].names)
    inner, other = response.args if on_left else response.args[::-1]
    c = evaluate(other, {})
    if response.head == "**" and on_left:
        odd = c == np.round(c) and c % 2 == 1
        return invert(inner, (np.sign(y) if odd else y > 0) * np.abs(y) ** (1 / c))
    undo: dict[str, Callable[[], Array]] = {
        "+": lambda: y - c,
        "-": lambda: y + c if on_left else c - y,
        "*": lambda: y / c,
        "/": lambda: y * c if on_left else c / y,
        "**": lambda: np.log(np.maximum(y, 1e-300)) / np.log(c),
    }
    return invert(inner, undo[response.head]())
