"""`Response`: how a variable's column becomes the values that its family describes.

With the `transform` t and the family's density f, the column has the density f(t(y)) |t'(y)|.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from bayes_psem.data.arithmetic import Values, evaluate, invert, log_jacobian
from bayes_psem.numerics import Array, Value
from bayes_psem.spec.expressions import Expr

KNOWN = "`"
"""What marks an entry of `known` among a margin's variables. No column's name starts with it."""


def _has(values: Values, name: str) -> bool:
    """Some mappings make a column only when it is read."""
    try:
        return values[name] is not None
    except KeyError:
        return False


def measured(variables: Values) -> Value:
    """1 in the rows whose value was measured, and so has a Jacobian, and 0 in the censored."""
    side = variables.get(KNOWN + "cens", 0.0)
    return 1 - side * side


@dataclass(frozen=True)
class Response:
    """The left side of an equation: `transform` of the column `node`, out of any `trials`.

    Any `scale()` in them is frozen at the fitted rows' moments, and `label` is as it was written.
    `known` gives by name each row's `se`, and its `cens` as -1, 0 or 1 on the family's scale.
    """

    node: str
    transform: Expr
    label: str = field(compare=False)
    trials: Expr | None = None
    known: tuple[tuple[str, Expr], ...] = ()

    @property
    def transformed(self) -> bool:
        """Whether the family describes something other than the column itself."""
        return self.transform.kind != "name"

    def apply(self, raw: Value) -> Value:
        """From the column's scale to the family's."""
        return evaluate(self.transform, {self.node: raw})

    def undo(self, y: Array) -> Array:
        """The inverse of `apply`."""
        return invert(self.transform, y)

    def log_jacobian(self, raw: Array) -> Value:
        """log |d apply(raw) / d raw|, which turns the family's density into the column's."""
        return log_jacobian(self.transform, raw) if self.transformed else 0.0

    def known_in(self, values: Values) -> dict[str, Value]:
        """`known` in some rows. With no record of censoring, it describes true values."""
        own = ((word, x) for word, x in self.known if word != "cens" or _has(values, x.names[0]))
        return {KNOWN + word: evaluate(expr, values) for word, expr in own}

    def trials_in(self, values: Values) -> Value:
        """Each row's trials, or None."""
        return evaluate(self.trials, values) if self.trials else None
