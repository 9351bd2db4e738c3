"""`Response`: how a variable's column becomes the values that its family describes.

With the `transform` t and the family's density f, the column has the density f(t(y)) |t'(y)|.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from bayes_psem.data.arithmetic import Values, evaluate, invert, log_jacobian
from bayes_psem.numerics import Array, Value
from bayes_psem.spec.expressions import Expr


@dataclass(frozen=True)
class Response:
    """The left side of an equation: `transform` of the column `node`, out of any `trials`.

    Any `scale()` in them is frozen at the fitted rows' moments, and `label` is as it was written.
    """

    node: str
    transform: Expr
    label: str = field(compare=False)
    trials: Expr | None = None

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

    def trials_in(self, values: Values) -> Value:
        """Each row's trials, or None."""
        return evaluate(self.trials, values) if self.trials else None
