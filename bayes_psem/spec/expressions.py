"""Expression trees, and how they are written as labels and as model text."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from bayes_psem.spec.tokens import Span, quote

FUNCTIONS = (
    *("I", "log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "abs", "logit", "expit"),
    *("sin", "cos", "tan", "asin", "atan", "tanh", "scale", "center"),
)
"""All that arithmetic in model text can call. Each takes one variable."""

SYNONYMS = {
    "ln": "log",
    "arcsin": "asin",
    "arctan": "atan",
    "centre": "center",
    "plogis": "expit",
    "inv_logit": "expit",
    "qlogis": "logit",
    "factor": "C",
    "as.factor": "C",
}

COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
SMOOTHS = ("s", "te")
MEANS = ("between", "within")
LAGS = ("lag", "first")

_LOOSEST_FIRST = (
    *(("|", "||"), ("&",), ("not",), COMPARISONS, ("+", "-"), ("*", "/"), ("%in%",)),
    *((":",), ("neg",), ("**",)),
)
BINDING = {symbol: k for k, own in enumerate(_LOOSEST_FIRST, start=1) for symbol in own}


@dataclass(frozen=True)
class Expr:
    """One node of an expression.

    `kind` is name, number, text, truth, call, operator or keyword (an argument `head=value`). The
    second argument of a mean is units, each of which is a unit. Once frozen, a mean has the kind
    mean, and its `head` names the column that holds it.
    """

    kind: str
    head: str
    args: tuple[Expr, ...] = ()
    at: Span = field(default=Span(), compare=False, repr=False)
    depth: int = field(default=1, compare=False, repr=False)

    def calls(self, *functions: str) -> bool:
        """Whether this is a call of one of the functions."""
        return self.kind == "call" and self.head in functions

    def applies(self, *operators: str) -> bool:
        """Whether this is one of the operators."""
        return self.kind == "operator" and self.head in operators

    def walk(self) -> Iterator[Expr]:
        """This node and all below it, from left to right."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    @property
    def names(self) -> tuple[str, ...]:
        """The names in it, each once."""
        if self.kind == "name":
            return (self.head,)
        return tuple(dict.fromkeys(node.head for node in self.walk() if node.kind == "name"))

    @property
    def number(self) -> float | None:
        """Its value, if it is a number with or without a sign."""
        if self.applies("neg") and (inner := self.args[0].number) is not None:
            return -inner
        return float(self.head) if self.kind == "number" else None

    @property
    def text(self) -> str | None:
        """What stands between its quotes, if it is text."""
        return self.head[1:-1] if self.kind == "text" else None

    def setting(self, name: str) -> Expr | None:
        """The value of one of a call's keywords."""
        return next((a.args[0] for a in self.args if (a.kind, a.head) == ("keyword", name)), None)

    @property
    def label(self) -> str:
        """As labels write it, without backticks."""
        return self.write(str)

    def __str__(self) -> str:
        return self.write(quote)

    def write(self, name: Callable[[str], str], least: int = 0) -> str:
        """As text, with `name` spelling the names; in brackets if it binds less than `least`."""
        if self.kind in ("name", "unit"):
            return name(self.head)
        if self.kind == "units":
            return ":".join(arg.write(name) for arg in self.args)
        if self.calls(*LAGS):
            inner = (
                arg.write(lambda own: name(getattr(own, "variable", own))) for arg in self.args
            )
            return f"{self.head}({', '.join(inner)})"
        if self.kind == "keyword":
            return f"{name(self.head)}={self.args[0].write(name, BINDING['+'])}"
        if self.kind == "call":
            return f"{self.head}({', '.join(arg.write(name) for arg in self.args)})"
        if self.kind != "operator":
            return self.head
        binding = BINDING[self.head]
        if self.head in ("neg", "not"):
            text = "-!"[self.head == "not"] + self.args[0].write(name, binding)
        else:
            power = self.head == "**"
            symbol = self.head if self.head in ("**", "/", ":") else f" {self.head} "
            left = self.args[0].write(name, binding + power)
            text = left + symbol + self.args[1].write(name, binding + (-1 if power else 1))
        return f"({text})" if binding < least else text


def variable(name: str) -> Expr:
    """The expression that is just this name."""
    return Expr("name", name)


def constant(value: float) -> Expr:
    """The expression that is just this number."""
    return Expr("number", number_text(value))


def number_text(value: float) -> str:
    """One spelling for each number, so that `2` and `2.0` give the same label."""
    return repr(float(value)).removesuffix(".0")
