"""Find the power laws in a curve: products such as `a * x^b`.

The unit of `a` depends on `b`, so no independent prior on the two is free of units, and their
posterior is a curved ridge. The term's size at the geometric mean of x,
a exp(b mean(log x)), has neither fault.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_psem.data.arithmetic import Values, evaluate
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import Expr
from bayes_psem.spec.formulas import summands
from bayes_psem.spec.statements import Nonlinear


@dataclass(frozen=True)
class PowerLaw:
    """`exponents` holds the mean log of each one's base; those `with_zeros` cannot be negative."""

    amplitude: str | None
    exponents: dict[str, float]
    with_zeros: set[str]


def _factors(expr: Expr) -> list[Expr]:
    return [f for arg in expr.args for f in _factors(arg)] if expr.applies("*") else [expr]


def power_laws(curve: Nonlinear, variables: Values, weights: Array) -> Iterator[PowerLaw]:
    """The summands that are powers of data times at most one parameter, each used once."""
    uses = Counter(node.head for node in curve.expr.walk() if node.kind == "name")
    once = {name for name in curve.parameters if uses[name] == 1}
    for _, term in summands(curve.expr):
        amplitudes, exponents, with_zeros = [], {}, set()
        for factor in _factors(term):
            if factor.kind == "name" and factor.head in once:
                amplitudes.append(factor.head)
            elif _is_power(factor, once, curve.variables):
                base = evaluate(factor.args[0], variables)
                if not np.any(above := base > 0):
                    break
                name = factor.args[1].head
                exponents[name] = np.average(np.log(base[above]), weights=weights[above])
                with_zeros |= set() if above.all() else {name}
            else:
                break
        else:
            if len(amplitudes) <= 1 and exponents:
                yield PowerLaw(next(iter(amplitudes), None), exponents, with_zeros)


def _is_power(expr: Expr, parameters: set[str], variables: tuple[str, ...]) -> bool:
    if not expr.applies("**"):
        return False
    base, exponent = expr.args
    of_data = bool(base.names) and set(base.names) <= set(variables)
    return of_data and exponent.kind == "name" and exponent.head in parameters
