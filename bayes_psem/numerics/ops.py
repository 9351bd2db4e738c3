"""Elementwise functions for writing a `Family`, exported as ``bayes_psem.ops``.

A density written with these and ordinary arithmetic serves the optimiser, its derivatives and
the PyMC submodel from one definition. "Array-like" here is a number, a NumPy array, a value that
tracks its derivatives, or a PyTensor variable, and the result is of the same kind. Compare such
values with ``<`` and ``>`` only, and choose between them with `where`, not with ``if``.

Phi is the standard normal's CDF. The *normal score* of a probability p is the z with Phi(z) = p.

- As in NumPy: `log`, `log1p`, `exp`, `expm1`, `sqrt`, `absolute`, `sin`, `cos`, `tan`, `arcsin`,
  `arctan`, `sinh`, `tanh`, `arcsinh`, `arctanh`, `logaddexp`.
- Choices and bounds: `where`, `equals`, `at_least`, `at_most`, `clip`, `never`, `is_symbolic`.
- Probabilities and their logs: `expit`, `logit`, `softplus`, `log_softplus`, `log1mexp`,
  `log_cloglog`, `log_cosh`, `log_sum_points`.
- Densities: `gammaln`, `log_rising`, `log_normal_density`, `log_student`.
- To normal scores: `ndtri_exp`, `ndtri_loglog`, `logit_score`, `gamma_score`, `beta_score`,
  `beta_binomial_score`, `student_score`, `scaled_tail`.
- From normal scores: `log_ndtr`, `loglog_ndtr`, `student_quantile`, `student_angle`, `log_box`,
  `widened`.

Examples
--------
>>> import bayes_psem as bp
>>> round(float(bp.ops.ndtri_exp(bp.ops.log(0.975))), 2)
1.96
>>> float(bp.ops.softplus(1000.0))  # log(1 + exp(1000)), which would overflow as written
1000.0
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.kernel_calls import SYMBOLIC as SYMBOLIC
from bayes_psem.numerics.kernel_calls import apply_kernel
from bayes_psem.numerics.tape import Traced, plain

LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))
FAR = 1e4
"""The normal score that stands for infinity at the open end of an interval."""
SLIVER = 1e-5
"""The narrowest interval of scores whose probability can be had from its two ends."""


def is_symbolic(*values: Value) -> bool:
    """Say whether any value belongs to a PyTensor graph, and so has no numbers yet.

    Parameters
    ----------
    *values : array-like
        The values to look at.

    Returns
    -------
    bool
        True if any is a PyTensor variable.
    """
    for value in values:  # noqa: SIM110, as a generator takes three times as long
        if hasattr(value, "owner"):
            return True
    return False


def _unary(
    name: str, function: Callable[..., Array], slope: Callable[..., Array], formula: str = ""
) -> Callable[[Value], Value]:
    """A function of one value. `slope` takes x and the result, and `formula` is for its help."""

    def apply(x: Value) -> Value:
        """Compute {0}, row by row.

        Parameters
        ----------
        x : array-like
            The argument.

        Returns
        -------
        array-like
            The value of {0}.
        """
        if type(x) is Traced:
            y = function(x.value)
            return Traced(y, x.tape, ((x, slope(x.value, y)),))
        return SYMBOLIC[name](x) if hasattr(x, "owner") else function(x)

    apply.__name__, apply.__doc__ = name, (apply.__doc__ or "").format(formula or f"{name}(x)")
    return apply


def log_normal_density(z: Value) -> Value:
    """Compute the standard normal's log density.

    Parameters
    ----------
    z : array-like
        A normal score.

    Returns
    -------
    array-like
        -z² / 2 - log(2 pi) / 2.
    """
    return -0.5 * (z * z) - LOG_ROOT_2PI


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -0.7, np.log1p(-np.exp(np.minimum(x, -0.7))), np.log(-np.expm1(x)))


def _mills(x: Array) -> Array:
    return np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))


log = _unary("log", np.log, lambda x, y: np.divide(1.0, x))
log1p = _unary("log1p", np.log1p, lambda x, y: np.divide(1.0, 1 + x), "log(1 + x)")
exp = _unary("exp", np.exp, lambda x, y: y)
expm1 = _unary("expm1", np.expm1, lambda x, y: y + 1, "exp(x) - 1")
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
expit = _unary("sigmoid", special.expit, lambda x, y: y * special.expit(-x), "1 / (1 + exp(-x))")
softplus = _unary("softplus", _softplus, lambda x, y: -np.expm1(-y), "log(1 + exp(x))")
log1mexp = _unary("log1mexp", _log1mexp, lambda x, y: -np.exp(x - y), "log(1 - exp(x))")
gammaln = _unary("gammaln", special.gammaln, lambda x, y: special.psi(x), "log(Gamma(x))")
log_ndtr = _unary("log_ndtr", special.log_ndtr, lambda x, y: _mills(x), "log(Phi(x))")
ndtri_exp = _unary(
    "ndtri_exp", special.ndtri_exp, lambda x, y: 1 / _mills(y), "the normal score of exp(x)"
)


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
    """Compute log(-log Phi(z)). Unlike log Phi(z), it tells scores apart in both tails.

    Parameters
    ----------
    z : array-like
        A normal score.

    Returns
    -------
    array-like
        log(-log Phi(z)), which falls as `z` rises.
    """
    return apply_kernel("loglog_ndtr", z) if is_symbolic(z) else _loglog(z)


def ndtri_loglog(x: Value) -> Value:
    """Invert `loglog_ndtr`.

    Parameters
    ----------
    x : array-like
        log(-log p), for a probability p.

    Returns
    -------
    array-like
        The normal score of p.
    """
    return apply_kernel("ndtri_loglog", x) if is_symbolic(x) else _from_loglog(x)


def logit_score(log_odds: Value) -> Value:
    """Turn log odds into a normal score, accurately in both tails.

    Parameters
    ----------
    log_odds : array-like
        log(p / (1 - p)), for a probability p.

    Returns
    -------
    array-like
        The normal score of p.
    """
    sign = where(log_odds > 0, -1.0, 1.0)
    return sign * ndtri_exp(-softplus(-sign * log_odds))


def never(condition: Value) -> bool:
    """Say whether a condition is known to hold in no row, so that its branch can be skipped.

    Parameters
    ----------
    condition : array-like of bool
        A comparison, such as ``x < 0``.

    Returns
    -------
    bool
        False if it holds in some row, or if it is symbolic.
    """
    return not is_symbolic(condition) and not np.any(condition)


def at_least(x: Value, floor: float) -> Value:
    """Hold values at or above a floor.

    Parameters
    ----------
    x : array-like
        Real numbers.
    floor : float
        The lowest value to return.

    Returns
    -------
    array-like
        max(x, floor). NaN stays NaN.
    """
    return x if never(low := x < floor) else where(low, floor, x)


def at_most(x: Value, ceiling: float) -> Value:
    """Hold values at or below a ceiling.

    Parameters
    ----------
    x : array-like
        Real numbers.
    ceiling : float
        The highest value to return.

    Returns
    -------
    array-like
        min(x, ceiling). NaN stays NaN.
    """
    return x if never(high := x > ceiling) else where(high, ceiling, x)


def _straight_below(function: Callable[[Value], Value], x: Value) -> Value:
    """A function that is x + O(exp(x)) as x falls, where exp(x) itself would underflow."""
    return function(x) if never(low := x < -40) else where(low, x, function(where(low, -40.0, x)))


def log_softplus(x: Value) -> Value:
    """Compute the log of `softplus`, even where that underflows.

    Parameters
    ----------
    x : array-like
        Real numbers.

    Returns
    -------
    array-like
        log(log(1 + exp(x))).
    """
    return _straight_below(lambda x: log(softplus(x)), x)


def log_cloglog(x: Value) -> Value:
    """Compute the log of the probability whose complementary log-log is `x`.

    Parameters
    ----------
    x : array-like
        Real numbers.

    Returns
    -------
    array-like
        log(1 - exp(-exp(x))).
    """
    return _straight_below(lambda x: log1mexp(-exp(x)), at_most(x, 40.0))


def log_cosh(x: Value) -> Value:
    """Compute the log of the hyperbolic cosine, even where that overflows.

    Parameters
    ----------
    x : array-like
        Real numbers.

    Returns
    -------
    array-like
        log(cosh(x)).
    """
    return softplus(2 * x) - x - float(np.log(2))


def logit(p: Value) -> Value:
    """Compute the log odds.

    Parameters
    ----------
    p : array-like
        A probability.

    Returns
    -------
    array-like
        log(p / (1 - p)).
    """
    return log(p) - log1p(-p)


def logaddexp(a: Value, b: Value) -> Value:
    """Add two numbers that are held as logs.

    Parameters
    ----------
    a, b : array-like
        The logs.

    Returns
    -------
    array-like
        log(exp(a) + exp(b)).
    """
    if is_symbolic(a, b):
        return where(a > b, a, b) + log1p(exp(where(a > b, b - a, a - b)))
    value = np.maximum(plain(a), plain(b)) + np.log1p(np.exp(-np.abs(plain(a) - plain(b))))
    sources = [(x, np.exp(x.value - value)) for x in (a, b) if type(x) is Traced]
    return Traced(value, sources[0][0].tape, sources) if sources else value


def where(condition: Value, yes: Value, no: Value) -> Value:
    """Choose between two values, row by row.

    Both must be finite, with finite slopes, even in the rows where they are not chosen. So guard
    the argument too, as in ``where(y > 0, log(where(y > 0, y, 1.0)), 0.0)``.

    Parameters
    ----------
    condition : array-like of bool
        A comparison, such as ``y > 0``.
    yes, no : array-like
        The values for the rows where it holds, and for the others.

    Returns
    -------
    array-like
        The chosen value in each row.
    """
    if is_symbolic(condition, yes, no):
        return SYMBOLIC["where"](condition, yes, no)
    value = np.where(condition, plain(yes), plain(no))
    sources = [(yes, 1.0 * condition)] if type(yes) is Traced else []
    if type(no) is Traced:
        sources.append((no, 1.0 - condition))
    return Traced(value, sources[0][0].tape, sources) if sources else value


def equals(x: Value, value: float) -> Value:
    """Mark the rows that have a value. PyTensor's ``==`` does not compare by row.

    Parameters
    ----------
    x : array-like
        Data, such as the response. It must not depend on a parameter.
    value : float
        The value to look for.

    Returns
    -------
    array-like
        1 where `x` is `value`, and 0 elsewhere.
    """
    return 1.0 * (SYMBOLIC["eq"](x, value) if is_symbolic(x) else x == value)


def clip(x: Value, limit: float) -> Value:
    """Hold values within a distance of 0.

    Parameters
    ----------
    x : array-like
        Real numbers.
    limit : float
        The distance.

    Returns
    -------
    array-like
        `x`, held between ``-limit`` and ``limit``.
    """
    return where(x > limit, limit, where(x < -limit, -limit, x))


def log_sum_points(x: Value) -> Value:
    """Sum, over the points of a quadrature, terms that are held as logs.

    Parameters
    ----------
    x : array-like
        The logs, as points by rows.

    Returns
    -------
    array-like
        log(sum(exp(x))) for each row.
    """
    if is_symbolic(x):
        return SYMBOLIC["log_sum_points"](x)
    top = plain(x).max(axis=0)
    shares = np.exp(plain(x) - top)
    total = shares.sum(axis=0)
    value = top + np.log(total)
    return Traced(value, x.tape, ((x, shares / total),)) if type(x) is Traced else value


def scaled_tail(z: Value, log_factor: Value) -> Value:
    """Shrink the nearer tail of a normal score, to carry it on past a parameter's floor.

    Parameters
    ----------
    z : array-like
        A normal score.
    log_factor : array-like
        The log of the factor, at most 0. Where it is 0, it must not vary.

    Returns
    -------
    array-like
        The normal score whose nearer tail is exp(log_factor) times that of `z`.
    """
    return z if never(log_factor < 0) else apply_kernel("scaled_tail", z, log_factor)


def gamma_score(shape: Value, x: Value) -> Value:
    """Compute the normal score of a gamma variable, accurately in both tails.

    Parameters
    ----------
    shape : array-like
        The shape, above 0.
    x : array-like
        The value times the rate, above 0.

    Returns
    -------
    array-like
        The normal score of the CDF at `x`.
    """
    return apply_kernel("gamma_score", shape, x)


def beta_score(a: Value, b: Value, log_odds: Value) -> Value:
    """Compute the normal score of a beta variable, accurately in both tails.

    Parameters
    ----------
    a, b : array-like
        The beta distribution's two shapes, above 0.
    log_odds : array-like
        The logit of the value.

    Returns
    -------
    array-like
        The normal score of the CDF at ``expit(log_odds)``.
    """
    return apply_kernel("beta_score", a, b, log_odds)


def beta_binomial_score(a: Value, b: Value, trials: Value, y: Value) -> Value:
    """Compute the normal score of a beta-binomial count.

    Parameters
    ----------
    a, b : array-like
        The beta distribution's two shapes, above 0.
    trials, y : array-like
        The numbers of trials and of successes. They have no derivatives.

    Returns
    -------
    array-like
        The normal score of P(Y <= y). Where that is 1, it is 37.
    """
    return apply_kernel("beta_binomial_score", a, b, trials, y)


def student_score(nu: Value, t: Value) -> Value:
    """Compute the normal score of Student's t.

    Its CDF is that of a symmetric beta, at the log odds 2 asinh(t / sqrt(nu)).

    Parameters
    ----------
    nu : array-like
        The degrees of freedom.
    t : array-like
        The value.

    Returns
    -------
    array-like
        The normal score of the CDF at `t`.
    """
    return beta_score(nu / 2, nu / 2, 2 * arcsinh(t / sqrt(nu)))


def student_quantile(nu: Value, z: Value) -> Value:
    """Invert `student_score`.

    Parameters
    ----------
    nu : array-like
        The degrees of freedom.
    z : array-like
        A normal score.

    Returns
    -------
    array-like
        The t whose normal score is `z`.
    """
    return sqrt(nu) * sinh(student_angle(nu, z))


def student_angle(nu: Value, z: Value) -> Value:
    """Compute `student_quantile` on a scale that stays finite where t overflows.

    Parameters
    ----------
    nu : array-like
        The degrees of freedom.
    z : array-like
        A normal score.

    Returns
    -------
    array-like
        asinh(t / sqrt(nu)), for the t whose normal score is `z`.
    """
    return apply_kernel("symmetric_beta_odds", nu / 2, z) / 2


def widened(lower: Value, upper: Value) -> tuple[Value, Value]:
    """Widen an interval of normal scores that is too narrow to compute with.

    Parameters
    ----------
    lower, upper : array-like
        Its ends.

    Returns
    -------
    lower, upper : array-like
        The same ends, or a `SLIVER` around their middle if they are closer than that.
    """
    narrow, middle = upper - lower < SLIVER, (lower + upper) / 2
    return where(narrow, middle - SLIVER / 2, lower), where(narrow, middle + SLIVER / 2, upper)


def log_box(
    lower: list[Value], upper: list[Value], root: list[list[Value]], rough: bool = False
) -> Value:
    """Compute the log probability that correlated normal variables all lie in their intervals.

    One and two dimensions are exact. More use the GHK method, on a fixed lattice of points.

    Parameters
    ----------
    lower, upper : list of array-like
        The ends of each variable's interval. `FAR` stands for infinity.
    root : list of list of array-like
        The rows of the covariance's lower Cholesky factor, each up to its diagonal.
    rough : bool, default False
        Whether to use few points, which is enough to steer a search.

    Returns
    -------
    array-like
        log P(lower < root @ e < upper), for independent standard normals e.
    """
    if len(lower) == 1:
        return apply_kernel("log_interval", lower[0] / root[0][0], upper[0] / root[0][0])
    if len(lower) == 2:
        first, second = root[0][0], sqrt(root[1][0] * root[1][0] + root[1][1] * root[1][1])
        edges = (lower[0] / first, upper[0] / first, lower[1] / second, upper[1] / second)
        return apply_kernel("log_rectangle", *edges, root[1][0] / second)
    entries = (entry for row in root for entry in row)
    return apply_kernel("log_ghk_rough" if rough else "log_ghk", *lower, *upper, *entries)


def log_rising(x: Value, steps: Value) -> Value:
    """Compute the log of a rising factorial over its leading power, exactly even for a large `x`.

    Parameters
    ----------
    x : array-like
        Where the product starts, above 0.
    steps : array-like
        The number of factors, which need not be whole.

    Returns
    -------
    array-like
        log(Gamma(x + steps) / Gamma(x)) - steps log(x).
    """

    def direct(x: Value) -> Value:
        return gammaln(x + steps) - gammaln(x) - steps * log(x)

    def stirling(x: Value) -> Value:
        return (x + steps - 0.5) * log1p(steps / x) - steps - steps / (12 * x * (x + steps))

    if type(steps) is np.ndarray and steps.shape == (1,) and steps[0] in (0, 1, 2, 3):
        return sum((log1p(k / x) for k in range(1, int(steps[0]))), 0 * steps * x)
    if never(large := x > 1e4):
        return direct(x)
    return where(large, stirling(where(large, x, 1e4)), direct(where(large, 1e4, x)))


def log_student(nu: Value, t: Value) -> Value:
    """Compute the log density of Student's t.

    Parameters
    ----------
    nu : array-like
        The degrees of freedom.
    t : array-like
        The value.

    Returns
    -------
    array-like
        The log density, with a location of 0 and a scale of 1.
    """
    return log_rising(nu / 2, 0.5) - LOG_ROOT_2PI - (nu + 1) / 2 * log1p(t * t / nu)
