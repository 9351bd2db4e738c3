"""Evaluate, and invert, the arithmetic of model text. No Python is ever run from it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from bayes_psem.data.table import Table
from bayes_psem.errors import listed, suggest
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.tape import differentiate, plain
from bayes_psem.spec.calls import function_settings
from bayes_psem.spec.expressions import LAGS, MEANS, Expr, constant

Values = Mapping[str, Value]


def _holds(test: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """A comparison as 1 or 0. It is missing where either side is."""
    return lambda a, b: 1.0 * test(plain(a), plain(b)) + 0 * (a + b)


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
    "<": _holds(operator.lt),
    ">": _holds(operator.gt),
    "<=": _holds(operator.le),
    ">=": _holds(operator.ge),
    "==": _holds(ops.equals),
    "!=": _holds(lambda a, b: 1 - ops.equals(a, b)),
    "not": lambda x: _holds(ops.equals)(x, 0.0),
    "&": operator.mul,
    "|": lambda a, b: a + b - a * b,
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
    if expr.kind in ("name", "mean"):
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


def level_code(table: Table, name: str, value: Expr) -> float:
    """The code of the level that model text names."""
    codes = {table.level(name, code): float(code) for code in table.codes(name)}
    written = value.label if value.text is None else value.text
    for level in (
        written,
        *(own for own in codes if value.kind == "truth" and own.upper() == written),
    ):
        if level in codes:
            return codes[level]
    raise value.at.data_error(
        f"'{name}' has no level '{written}' in the rows used. {suggest(written, codes)}"
    )


def _comparison(expr: Expr, table: Table, weights: Array) -> Expr:
    """`==`, `!=` or `%in%`, with levels as their codes."""
    left, right = expr.args
    values = right.args if right.calls("c") else (right,)
    if left.kind == "name" and not right.names and (left.head in table.levels or values[0].text):
        if left.head not in table.values:
            raise expr.at.error("Text is compared with data, not with a parameter.")
        values = tuple(constant(level_code(table, left.head, value)) for value in values)
    else:
        left, values = (
            freeze(left, table, weights),
            tuple(freeze(v, table, weights) for v in values),
        )
    head = "!=" if expr.head == "!=" else "=="
    tests = (Expr("operator", head, (left, value), expr.at) for value in values)
    return reduce(lambda a, b: Expr("operator", "|", (a, b), expr.at), tests)


def _scaled(call: Expr, inner: Expr, table: Table, weights: Array) -> Expr:
    """As R's `scale`, which divides by the root mean square of what its centring leaves."""
    if not set(call.names) <= set(table.values):
        raise call.at.error(f"{call.head}() applies to data, not to parameters.")
    given, x = function_settings(call), finite(inner, table)
    centre, scale = (given.get(name, Expr("truth", "TRUE")) for name in ("center", "scale"))
    mean, sd = moments(x, weights)
    origin = mean if centre.head == "TRUE" else centre.number or 0.0
    centred = Expr("operator", "-", (inner, constant(origin)), call.at)
    if call.head == "center" or scale.head == "FALSE":
        return centred
    offset = (mean - origin) * np.sqrt(weights.sum() / max(weights.sum() - 1, 1e-300))
    if not (sd := scale.number or float(np.hypot(sd, offset))):
        raise call.at.data_error(f"'{call.args[0].label}' is constant, so it has no scale.")
    return Expr("operator", "/", (centred, constant(sd)), call.at)


def freeze(expr: Expr, table: Table, weights: Array) -> Expr:
    """Plain arithmetic, with these rows' moments and codes written out for new data to get."""
    if expr.kind == "name" and expr.head in table.levels:
        raise expr.at.data_error(
            f"'{expr.head}' is a factor ({listed(table.levels[expr.head], 3)}), "
            "so it cannot be used in arithmetic."
        )
    if expr.kind == "truth":
        return constant(expr.head == "TRUE")
    if expr.kind == "text":
        raise expr.at.data_error("Numbers cannot be compared with text.")
    if expr.applies("==", "!=", "%in%"):
        return _comparison(expr, table, weights)
    if expr.calls(*LAGS):
        return freeze(expr.args[0], table, weights)
    if expr.calls(*MEANS):
        inner = freeze(expr.args[0], table, weights)
        mean = Expr("mean", replace(expr, head="between").label, (inner,), expr.at)
        return mean if expr.head == "between" else Expr("operator", "-", (inner, mean), expr.at)
    if expr.kind != "call":
        args = tuple(freeze(arg, table, weights) for arg in expr.args)
        return Expr(expr.kind, expr.head, args, expr.at) if args else expr
    inner = freeze(expr.args[0], table, weights)
    if expr.calls("scale", "center"):
        return _scaled(expr, inner, table, weights)
    call = Expr("call", expr.head, (inner,), expr.at)
    if base := function_settings(expr).get("base"):
        return Expr("operator", "/", (call, constant(np.log(base.number or 0))), expr.at)
    return call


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
