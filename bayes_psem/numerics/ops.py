"""Elementwise functions that take NumPy, traced and PyTensor values alike.

A density written with these and ordinary arithmetic serves the optimiser, its derivatives and
the PyMC submodel from one definition.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.tape import Traced, plain

LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))
FAR = 1e4
"""The normal score that stands for infinity at the open end of an interval."""
SLIVER = 1e-5
"""The narrowest interval of scores whose probability can be had from its two ends."""

SYMBOLIC: dict[str, Callable[..., Any]] = {}
"""PyTensor's version of each function, by name. `bayes.symbolic` fills it in."""


def is_symbolic(*values: Value) -> bool:
    """Whether any of the values belongs to a PyTensor graph."""
    return any(hasattr(value, "owner") for value in values)


def _unary(
    name: str, function: Callable[[Any], Any], slope: Callable[[Any, Any], Any]
) -> Callable[[Value], Value]:
    def apply(x: Value) -> Value:
        if type(x) is Traced:
            y = function(x.value)
            return Traced(y, x.tape, ((x, slope(x.value, y)),))
        return SYMBOLIC[name](x) if hasattr(x, "owner") else function(x)

    apply.__name__ = name
    return apply


def log_normal_density(z: Value) -> Value:
    """The standard normal's log density."""
    return -0.5 * (z * z) - LOG_ROOT_2PI


def _log1mexp(x: Array) -> Array:
    return np.where(x < -0.7, np.log1p(-np.exp(np.minimum(x, -0.7))), np.log(-np.expm1(x)))


def _mills(x: Array) -> Array:
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


log = _unary("log", np.log, lambda x, y: np.divide(1.0, x))
log1p = _unary("log1p", np.log1p, lambda x, y: np.divide(1.0, 1 + x))
exp = _unary("exp", np.exp, lambda x, y: y)
expm1 = _unary("expm1", np.expm1, lambda x, y: y + 1)
sqrt = _unary("sqrt", np.sqrt, lambda x, y: 0.5 / y)
absolute = _unary("abs", np.abs, lambda x, y: np.sign(x))
sin = _unary("sin", np.sin, lambda x, y: np.cos(x))
cos = _unary("cos", np.cos, lambda x, y: -np.sin(x))
tan = _unary("tan", np.tan, lambda x, y: 1 + y * y)
arcsin = _unary("arcsin", np.arcsin, lambda x, y: 1 / np.sqrt(1 - x * x))
arctan = _unary("arctan", np.arctan, lambda x, y: 1 / (1 + x * x))
tanh = _unary("tanh", np.tanh, lambda x, y: 1 - y * y)
sinh = _unary("sinh", np.sinh, lambda x, y: np.cosh(x))
arcsinh = _unary("arcsinh", np.arcsinh, lambda x, y: 1 / np.hypot(1, x))
arctanh = _unary("arctanh", np.arctanh, lambda x, y: np.divide(1.0, 1 - x * x))
expit = _unary("sigmoid", special.expit, lambda x, y: y * special.expit(-x))
softplus = _unary(
    "softplus",
    lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))),
    lambda x, y: -np.expm1(-y),
)
log1mexp = _unary("log1mexp", _log1mexp, lambda x, y: -np.exp(x - y))
gammaln = _unary("gammaln", special.gammaln, lambda x, y: special.psi(x))
log_ndtr = _unary("log_ndtr", special.log_ndtr, lambda x, y: _mills(x))
ndtri_exp = _unary("ndtri_exp", special.ndtri_exp, lambda x, y: 1 / _mills(y))


def _loglog_ndtr(z: Array) -> Array:
    far = np.greater(z, 30)
    tail = special.log_ndtr(np.where(far, -z, z))
    return np.where(far, tail, np.log(-np.where(far, -1.0, tail)))


def _ndtri_loglog(x: Array) -> Array:
    far = np.less(x, -40)
    return np.where(far, -1.0, 1.0) * special.ndtri_exp(np.where(far, x, -np.exp(x)))


def _loglog_slope(z: Array, x: Array) -> Array:
    """The slope of x = log(-log Phi(z))."""
    return -np.exp(log_normal_density(z) + np.exp(x) - x)


_loglog = _unary("loglog_ndtr", _loglog_ndtr, _loglog_slope)
_from_loglog = _unary("ndtri_loglog", _ndtri_loglog, lambda x, z: 1 / _loglog_slope(z, x))


def loglog_ndtr(z: Value) -> Value:
    """log(-log Phi(z)). Unlike log Phi(z), it tells scores apart in both tails."""
    return _kernel("loglog_ndtr", z) if is_symbolic(z) else _loglog(z)


def ndtri_loglog(x: Value) -> Value:
    """The inverse of `loglog_ndtr`."""
    return _kernel("ndtri_loglog", x) if is_symbolic(x) else _from_loglog(x)


def logit_score(log_odds: Value) -> Value:
    """The normal score of expit(log_odds), taken from the smaller tail."""
    sign = where(log_odds > 0, -1.0, 1.0)
    return sign * ndtri_exp(-softplus(-sign * log_odds))


def never(condition: Value) -> bool:
    """Whether the condition is known to hold in no row, so that its branch can be skipped."""
    return not is_symbolic(condition) and not np.any(condition)


def at_least(x: Value, floor: float) -> Value:
    """max(x, floor), which keeps NaN."""
    return x if never(low := x < floor) else where(low, floor, x)


def at_most(x: Value, ceiling: float) -> Value:
    """min(x, ceiling), which keeps NaN."""
    return x if never(high := x > ceiling) else where(high, ceiling, x)


def _straight_below(function: Callable[[Value], Value], x: Value) -> Value:
    """A function that is x + O(exp(x)) as x falls, where exp(x) itself would underflow."""
    return function(x) if never(low := x < -40) else where(low, x, function(where(low, -40.0, x)))


def log_softplus(x: Value) -> Value:
    """log(log(1 + exp(x)))."""
    return _straight_below(lambda x: log(softplus(x)), x)


def log_cloglog(x: Value) -> Value:
    """log(1 - exp(-exp(x))), the log of the probability whose complementary log-log is x."""
    return _straight_below(lambda x: log1mexp(-exp(x)), at_most(x, 40.0))


def log_cosh(x: Value) -> Value:
    """log(cosh(x))."""
    return softplus(2 * x) - x - float(np.log(2))


def logit(p: Value) -> Value:
    """The log odds."""
    return log(p) - log1p(-p)


def logaddexp(a: Value, b: Value) -> Value:
    """log(exp(a) + exp(b))."""
    return where(a > b, a, b) + log1p(exp(where(a > b, b - a, a - b)))


def where(condition: Value, yes: Value, no: Value) -> Value:
    """Choose by row. Both branches must be finite, with finite slopes, in every row."""
    if is_symbolic(condition, yes, no):
        return SYMBOLIC["where"](condition, yes, no)
    value = np.where(condition, plain(yes), plain(no))
    branches = ((yes, condition), (no, np.logical_not(condition)))
    sources = [(x, 1.0 * chosen) for x, chosen in branches if type(x) is Traced]
    return Traced(value, sources[0][0].tape, sources) if sources else value


def equals(x: Value, value: float) -> Value:
    """1 where `x` is `value`, and 0 elsewhere."""
    return 1.0 * (SYMBOLIC["eq"](x, value) if is_symbolic(x) else x == value)


def clip(x: Value, limit: float) -> Value:
    """`x`, held between -limit and limit."""
    return where(x > limit, limit, where(x < -limit, -limit, x))


def log_sum_points(x: Value) -> Value:
    """log(sum(exp(x))) over the leading axis of a points-by-rows array."""
    if is_symbolic(x):
        return SYMBOLIC["log_sum_points"](x)
    top = plain(x).max(axis=0)
    shares = np.exp(plain(x) - top)
    total = shares.sum(axis=0)
    value = top + np.log(total)
    return Traced(value, x.tape, ((x, shares / total),)) if type(x) is Traced else value


def _kernel(name: str, *arguments: Value) -> Value:
    """Apply one of the compiled functions in `kernels`, which return their own derivatives."""
    if is_symbolic(*arguments):
        return SYMBOLIC["kernel"](name, *arguments)
    from bayes_psem.numerics import kernels

    values = [plain(x) for x in arguments]
    shape = np.broadcast_shapes(*(np.shape(x) for x in values))
    stacked = np.empty((len(values), *shape))
    for i, x in enumerate(values):
        stacked[i] = x
    out = getattr(kernels, name)(stacked.reshape(len(values), -1)).reshape(len(values) + 1, *shape)
    sources = [(x, out[i + 1]) for i, x in enumerate(arguments) if type(x) is Traced]
    return Traced(out[0], sources[0][0].tape, sources) if sources else out[0]


def scaled_tail(z: Value, log_factor: Value) -> Value:
    """The normal score whose nearer tail is exp(log_factor) times that of `z`.

    It carries a score on past a parameter's floor. Where `log_factor` is 0, it must not vary.
    """
    return z if never(log_factor < 0) else _kernel("scaled_tail", z, log_factor)


def gamma_score(shape: Value, x: Value) -> Value:
    """The normal score of the gamma CDF with unit rate, accurate in both tails."""
    return _kernel("gamma_score", shape, x)


def beta_score(a: Value, b: Value, log_odds: Value) -> Value:
    """The normal score of the beta CDF at expit(log_odds), accurate in both tails."""
    return _kernel("beta_score", a, b, log_odds)


def beta_binomial_score(a: Value, b: Value, trials: Value, y: Value) -> Value:
    """The normal score of the beta-binomial CDF."""
    return _kernel("beta_binomial_score", a, b, trials, y)


def student_score(nu: Value, t: Value) -> Value:
    """The normal score of Student's CDF, which is a symmetric beta's at 2 asinh(t / sqrt(nu))."""
    return beta_score(nu / 2, nu / 2, 2 * arcsinh(t / sqrt(nu)))


def student_quantile(nu: Value, z: Value) -> Value:
    """The inverse of `student_score`."""
    return sqrt(nu) * sinh(student_angle(nu, z))


def student_angle(nu: Value, z: Value) -> Value:
    """asinh(t / sqrt(nu)) for the t with normal score `z`. It is finite where t overflows."""
    return _kernel("symmetric_beta_odds", nu / 2, z) / 2


def widened(lower: Value, upper: Value) -> tuple[Value, Value]:
    """An interval, or a `SLIVER` around its middle if it is narrower than that."""
    narrow, middle = upper - lower < SLIVER, (lower + upper) / 2
    return where(narrow, middle - SLIVER / 2, lower), where(narrow, middle + SLIVER / 2, upper)


def log_box(
    lower: list[Value], upper: list[Value], root: list[list[Value]], rough: bool = False
) -> Value:
    """log P(lower < root @ e < upper) for independent standard normals e.

    `root` is lower triangular, given row by row. One and two dimensions are exact; more use GHK
    on a fixed lattice, which is small if `rough`.
    """
    if len(lower) == 1:
        return _kernel("log_interval", lower[0] / root[0][0], upper[0] / root[0][0])
    if len(lower) == 2:
        first, second = root[0][0], sqrt(root[1][0] * root[1][0] + root[1][1] * root[1][1])
        edges = (lower[0] / first, upper[0] / first, lower[1] / second, upper[1] / second)
        return _kernel("log_rectangle", *edges, root[1][0] / second)
    return _kernel(
        "log_ghk_rough" if rough else "log_ghk",
        *lower,
        *upper,
        *(entry for row in root for entry in row),
    )


def log_rising(x: Value, steps: Value) -> Value:
    """log(Gamma(x + steps) / Gamma(x)) - steps log(x), which stays exact as x grows."""

    def direct(x: Value) -> Value:
        return gammaln(x + steps) - gammaln(x) - steps * log(x)

    def stirling(x: Value) -> Value:
        return (x + steps - 0.5) * log1p(steps / x) - steps - steps / (12 * x * (x + steps))

    large = x > 1e4
    if not is_symbolic(x) and not np.any(large):
        return direct(x)
    return where(large, stirling(where(large, x, 1e4)), direct(where(large, 1e4, x)))


def log_student(nu: Value, t: Value) -> Value:
    """The log density of Student's t."""
    return log_rising(nu / 2, 0.5) - LOG_ROOT_2PI - (nu + 1) / 2 * log1p(t * t / nu)
