"""What each function in a term may be given."""

from __future__ import annotations

from collections.abc import Callable

from bayes_psem import limits
from bayes_psem.errors import suggest
from bayes_psem.spec.correlations import NOTATIONS
from bayes_psem.spec.expressions import COMPARISONS, FUNCTIONS, LAGS, MEANS, Expr

OUTERMOST = ("C", "relevel", "poly", "ns", "s", "te", "offset", "nl", *NOTATIONS)
"""The functions that make a whole term."""

_SETTINGS = {"log": ("base",), "scale": ("center", "scale")}


def only_argument(call: Expr) -> Expr:
    """The argument of a call that takes just one."""
    if len(call.args) != 1 or call.args[0].kind == "keyword":
        raise call.at.error(f"{call.head}() takes one argument.")
    return call.args[0]


def settings(call: Expr, names: tuple[str, ...], usage: str, first: int = 1) -> dict[str, Expr]:
    """What follows the `first` arguments, by name. As in R, they may also go by position."""
    found: dict[str, Expr] = {}
    if len(call.args) < first or any(arg.kind == "keyword" for arg in call.args[:first]):
        raise call.at.error(usage)
    for arg in sorted(call.args[first:], key=lambda arg: arg.kind != "keyword"):
        name = arg.head if arg.kind == "keyword" else next((n for n in names if n not in found), "")
        if name not in names or name in found:
            raise call.at.error(usage)
        found[name] = arg.args[0] if arg.kind == "keyword" else arg
    return found


def function_settings(call: Expr) -> dict[str, Expr]:
    """Those of `log` or `scale`. The other functions of arithmetic have none."""
    if (names := _SETTINGS.get(call.head)) is None:
        only_argument(call)
        return {}
    example = "log(x, base=2)" if call.head == "log" else "scale(x, center=TRUE, scale=FALSE)"
    found = settings(call, names, usage := f"{call.head}() takes one variable, as in {example}.")
    for name, value in found.items():
        if value.number is None and (name == "base" or value.kind != "truth"):
            raise value.at.error(usage)
        if name != "center" and value.number is not None and not value.number > 0:
            raise value.at.error(f"The {name} must be above 0.")
        if name == "base" and value.number == 1:
            raise value.at.error("A log has no base 1.")
    return found


def is_condition(expr: Expr) -> bool:
    """Whether it is true or false in each row."""
    both = expr.applies("&", "|") and all(map(is_condition, expr.args))
    return both or expr.applies(*COMPARISONS, "%in%", "not")


def _check_comparison(expr: Expr) -> None:
    left, right = expr.args
    values = right.args if right.calls("c") else (right,)
    literal = bool(values) and all(
        v.kind in ("text", "truth") or v.number is not None for v in values
    )
    if expr.head == "%in%" and not literal:
        raise expr.at.error('Inside I(), %in% takes values, as in I(soil %in% c("clay", "peat")).')
    if any(value.kind == "text" for value in values) and (
        left.kind != "name" or expr.head not in ("==", "!=", "%in%")
    ):
        raise expr.at.error('Text is compared with a column, as in I(soil == "clay").')
    check_arithmetic(left)
    if not literal or (right.calls("c") and expr.head != "%in%"):
        check_arithmetic(right)


def check_arithmetic(expr: Expr) -> Expr:
    """Check that an expression is arithmetic on names and numbers, with listed functions."""
    if expr.calls(*OUTERMOST):
        raise expr.at.error(f"{expr.head}() cannot stand inside another expression.")
    if expr.calls(*MEANS, *LAGS):
        inner = expr.args[0]
        _categorical(inner) if inner.calls("C") else check_arithmetic(inner)
        return expr
    if expr.kind == "call" and expr.head not in FUNCTIONS:
        known = (*FUNCTIONS, *OUTERMOST, *MEANS, *LAGS)
        raise expr.at.error(
            f"No function '{expr.head}'. {suggest(expr.head, known)} "
            "If the brackets are part of a column's name, put the name in backticks."
        )
    if expr.kind == "text":
        raise expr.at.error("Put a column's name in backticks, not in quotes.")
    if expr.applies(":", "|", "||", "&") and not is_condition(expr):
        raise expr.at.error(f"'{expr.head}' is not arithmetic, and cannot be used here.")
    if expr.applies(*COMPARISONS, "%in%"):
        _check_comparison(expr)
        return expr
    if expr.kind == "call":
        function_settings(expr)
    for arg in expr.args[: 1 if expr.kind == "call" else None]:
        check_arithmetic(arg)
    return expr


def _written(call: Expr, *args: Expr, **named: Expr | None) -> Expr:
    keywords = (Expr("keyword", name, (value,)) for name, value in named.items() if value)
    return Expr("call", call.head, (*args, *keywords), call.at)


def _categorical(call: Expr) -> Expr:
    if only_argument(call).kind != "name":
        raise call.at.error("C() takes the name of a column.")
    return call


def _relevelled(call: Expr) -> Expr:
    usage = 'Write relevel(f, ref="control"), with a column and one of its levels.'
    ref, inner = settings(call, ("ref",), usage).get("ref"), call.args[0]
    if ref is None or ref.kind != "text" or not (inner.kind == "name" or inner.calls("C")):
        raise call.at.error(usage)
    return _written(call, _categorical(inner) if inner.calls("C") else inner, ref=ref)


def _polynomial(call: Expr) -> Expr:
    usage = f"Write poly(x, d), with the variable first and a degree d from 1 to {limits.DEGREE}."
    given = settings(call, ("degree", "raw"), usage)
    degree, raw = given.get("degree"), given.get("raw")
    if degree is None or degree.number not in range(1, limits.DEGREE + 1):
        raise call.at.error(usage)
    if raw and raw.kind != "truth":
        raise raw.at.error("raw is TRUE or FALSE.")
    inner = check_arithmetic(call.args[0])
    return _written(call, inner, degree, raw=raw if raw and raw.head == "TRUE" else None)


def _natural_spline(call: Expr) -> Expr:
    usage = f"Write ns(x, df=4), with df from 1 to {limits.KNOTS}."
    df = settings(call, ("df",), usage).get("df")
    if df is None or df.number not in range(1, limits.KNOTS + 1):
        raise call.at.error(usage)
    return _written(call, check_arithmetic(call.args[0]), df=df)


def _smooth(call: Expr) -> Expr:
    usage = (
        f"Write s(x), s(x, k=6) or s(x, by=f), with k from 3 to {limits.KNOTS}. A surface is "
        "te(x, z), and a random slope (0 + x | site)."
    )
    given = settings(call, ("k", "by", "bs"), usage)
    k, by, basis = map(given.get, ("k", "by", "bs"))
    if any(arg.kind != "keyword" for arg in call.args[1:]) or (
        k and k.number not in range(3, limits.KNOTS + 1)
    ):
        raise call.at.error(usage)
    if basis and basis.text not in ("cr", "tp"):
        raise basis.at.error('Smooths are cubic splines. bs can be "cr" or "tp", or "re" alone.')
    if by and not (by.kind == "name" or by.calls("C")):
        raise by.at.error("by= takes the name of a column, or C() of one.")
    check_arithmetic(call.args[0])
    if by and (_categorical(by) if by.calls("C") else by).names[0] in call.args[0].names:
        raise by.at.error("A smooth cannot vary by its own variable.")
    return call


def _surface(call: Expr) -> Expr:
    usage = "Write te(x, z), te(x, z, k=4) or te(x, z, k=c(4, 6)), with k from 3 to 10."
    k = settings(call, ("k",), usage, first=2).get("k")
    sizes = () if k is None else k.args if k.calls("c") and len(k.args) == 2 else (k,)
    x, z = map(check_arithmetic, call.args[:2])
    if (
        any(size.number not in range(3, 11) for size in sizes)
        or x == z
        or not (x.names and z.names)
    ):
        raise call.at.error(usage)
    return _written(call, x, z, k=k)


_TERMS: dict[str, Callable[[Expr], Expr]] = {
    "C": _categorical,
    "relevel": _relevelled,
    "poly": _polynomial,
    "ns": _natural_spline,
    "s": _smooth,
    "te": _surface,
}


def checked_factor(expr: Expr) -> Expr:
    """One factor of a term, in the form that labels write."""
    if expr.calls(*_TERMS):
        expr = _TERMS[expr.head](expr)
    elif expr.calls(*OUTERMOST):
        raise expr.at.error(f"{expr.head}() can only be added, as a term of its own.")
    else:
        check_arithmetic(expr)
    if not expr.names:
        raise expr.at.error(
            "A term needs a variable. For arithmetic write I(...), as in I(2 * x); "
            "a column's name that starts with a digit needs backticks."
        )
    return expr
