"""Terms that read other rows: `lag()` and `first()` along a series, `between()` and `within()`
over a level's rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from bayes_psem.spec.expressions import MEANS, Expr, constant, number_text
from bayes_psem.spec.tokens import Span, Spelled, quote

Factor = tuple[str, ...]
"""The columns whose values together tell one unit, such as a site, from another."""

CALENDAR_STEPS = ("day", "week", "month", "year")
LONGEST_LAG = 10_000


class Lag(Spelled):
    """The name of a variable's value some `steps` before, or with 0 its series' first value.

    As text it is the label, such as `lag(x, 2)`, so it serves wherever a column's name does.
    """

    __slots__ = ("steps", "variable")
    variable: str
    steps: int

    def __new__(cls, variable: str, steps: int) -> Lag:
        def call(name: str) -> str:
            return f"lag({name}{f', {steps}' * (steps > 1)})" if steps else f"first({name})"

        lag = super().__new__(cls, call(variable))
        lag.variable, lag.steps, lag.spelling = variable, steps, call(quote(variable))
        return lag

    def __reduce__(self) -> tuple[type[Lag], tuple[str, int]]:
        return Lag, (self.variable, self.steps)


@dataclass(frozen=True)
class Clock:
    """`year: time(unit=site, step=1)`. `step` is a number's text, or one of `CALENDAR_STEPS`."""

    name: str
    unit: Factor = ()
    step: str = "1"
    at: Span = field(default=Span(), compare=False, repr=False)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that place a row in its series."""
        return (*self.unit, self.name)

    def __str__(self) -> str:
        settings = [f"unit={written(self.unit)}"] * bool(self.unit)
        settings += [f"step={self.step}"] * (self.step != "1")
        return f"{quote(self.name)}: time" + f"({', '.join(settings)})" * bool(settings)


def written(factor: Factor) -> str:
    """A factor as model text."""
    return ":".join(map(quote, factor))


def read_factor(expr: Expr) -> Factor:
    """`site`, or `site:plot`, which may also be written `site/plot`."""
    if expr.applies(":", "/"):
        return tuple(dict.fromkeys(name for arg in expr.args for name in read_factor(arg)))
    if expr.kind != "name" or isinstance(expr.head, Lag):
        raise expr.at.error("Units are named by columns, as in site or site:plot.")
    return (expr.head,)


def read_clock(name: str, word: Expr) -> Clock:
    """What follows the colon in a declaration of the time."""
    given = dict((a.head, a.args[0]) if a.kind == "keyword" else ("unit", a) for a in word.args)
    if len(given) < len(word.args) or not given.keys() <= {"unit", "step"}:
        raise word.at.error("time() takes unit= and step=, as in time(unit=site:transect, step=1).")
    step = given.get("step", constant(1))
    text = (step.text or step.label).lower().removesuffix("s")
    if text not in CALENDAR_STEPS and not (step.number or 0) > 0:
        raise step.at.error("The step is a number above 0, or day, week, month or year.")
    unit = read_factor(given["unit"]) if "unit" in given else ()
    if name in unit:
        raise word.at.error(f"'{name}' is the time, so it cannot also tell the series apart.")
    return Clock(name, unit, number_text(step.number) if step.number else text, word.at)


def mean_of(function: str, inner: Expr, factor: Factor, at: Span | None = None) -> Expr:
    """`between` or `within`. Its units are no variables, and so are not among its names."""
    units = Expr("units", ":", tuple(Expr("unit", name) for name in factor))
    return Expr("call", function, (inner, units), at or inner.at, inner.depth + 1)


def factor_of(mean: Expr) -> Factor:
    """The units of a `between` or `within`."""
    return tuple(unit.head for unit in mean.args[1].args)


def means_in(expressions: Iterable[Expr]) -> Iterator[Expr]:
    """The `between` of each `between` and `within` in some expressions."""
    for node in (node for expr in expressions for node in expr.walk() if node.calls(*MEANS)):
        yield replace(node, head="between")


def own_names(expr: Expr) -> tuple[str, ...]:
    """The names whose value in the row itself an expression needs."""
    if expr.kind == "name":
        return (expr.head,)
    return () if expr.calls("between") else tuple(n for a in expr.args for n in own_names(a))


def _shifted(expr: Expr, steps: int) -> Expr:
    if expr.calls(*MEANS):
        raise expr.at.error(f"Put the lag inside, as in {expr.head}(lag(x), site).")
    if expr.calls("lag", "first") or isinstance(expr.head, Lag):
        raise expr.at.error("Lags cannot be nested. For two steps back, write lag(x, 2).")
    if expr.kind == "name":
        return replace(expr, head=Lag(expr.head, steps))
    return replace(expr, args=tuple(_shifted(arg, steps) for arg in expr.args))


def _lag(call: Expr) -> Expr:
    first = call.head == "first"
    inner, *more = call.args or (call,)
    more = [a.args[0] if a.kind == "keyword" and a.head in ("k", "n") else a for a in more]
    steps = 0 if first else more[0].number if more else 1
    if not inner.names or inner.kind == "keyword" or len(more) > (not first):
        raise call.at.error("Write first(x)." if first else "Write lag(x), or lag(x, 2).")
    if not first and steps not in range(1, LONGEST_LAG + 1):
        raise call.at.error(
            f"A lag is a whole number of steps, from 1 to {LONGEST_LAG:,}. The length of a step "
            "is set by time(step=)."
        )
    shifted = _shifted(inner, int(steps or 0))
    if inner.kind == "name":
        return replace(shifted, at=call.at)
    if inner.calls("C"):
        return shifted
    return replace(call, args=(shifted, *(more if steps != 1 else ())))


def rewritten(call: Expr) -> Expr:
    """A call as the rest of the package takes it.

    `lag(x)` becomes a name. In `lag(log(x))` the call stays, and its variables become such names.
    """
    if call.calls("lag", "first"):
        return _lag(call)
    if not call.calls(*MEANS):
        return call
    if len(call.args) != 2 or not call.args[0].names or "keyword" in (a.kind for a in call.args):
        raise call.at.error(f"Write {call.head}(x, site), with a variable and then its units.")
    for node in call.args[0].walk():
        if node.calls(*MEANS):
            raise node.at.error(
                "Means cannot be nested. For plots' means about their site's, write "
                "I(between(x, site:plot) - between(x, site))."
            )
        if node.calls("scale", "center"):
            raise node.at.error(f"Put {node.head}() outside {call.head}().")
    return mean_of(call.head, call.args[0], read_factor(call.args[1]), call.at)
