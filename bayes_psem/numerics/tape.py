"""Reverse-mode derivatives of row-wise functions.

    adjoint(x) = the sum, over each y that is computed from x, of adjoint(y) dy/dx

The result's `adjoint` is 1, and each y keeps its dy/dx in `sources`.

General autodiff libraries sum a scalar's derivative over rows. Scores, per-row curvatures and
Laplace's method all need it kept row by row, which this tape does at no extra cost.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from bayes_psem.numerics import Array, Value


class Traced:
    """A value that records how it was computed. Its last axis, if it has one, runs over rows."""

    __slots__ = ("adjoint", "sources", "tape", "value")
    __array_ufunc__ = None

    def __init__(
        self, value: Value, tape: list[Traced], sources: Sequence[tuple[Traced, Value]] = ()
    ) -> None:
        self.value = value
        self.tape = tape
        self.sources = sources  # each with its partial derivative; None stands for 1
        self.adjoint: Value = None
        tape.append(self)

    def __add__(self, other: Value) -> Traced:
        if type(other) is Traced:
            return Traced(self.value + other.value, self.tape, ((self, None), (other, None)))
        return Traced(self.value + other, self.tape, ((self, None),))

    __radd__ = __add__

    def __sub__(self, other: Value) -> Traced:
        if type(other) is Traced:
            return Traced(self.value - other.value, self.tape, ((self, None), (other, -1.0)))
        return Traced(self.value - other, self.tape, ((self, None),))

    def __rsub__(self, other: Value) -> Traced:
        return Traced(other - self.value, self.tape, ((self, -1.0),))

    def __neg__(self) -> Traced:
        return Traced(-self.value, self.tape, ((self, -1.0),))

    def __mul__(self, other: Value) -> Traced:
        if type(other) is Traced:
            sources = ((self, other.value), (other, self.value))
            return Traced(self.value * other.value, self.tape, sources)
        return Traced(self.value * other, self.tape, ((self, other),))

    __rmul__ = __mul__

    def __truediv__(self, other: Value) -> Traced:
        if type(other) is Traced:
            inverse = np.reciprocal(other.value)
            ratio = self.value * inverse
            return Traced(ratio, self.tape, ((self, inverse), (other, -ratio * inverse)))
        return self * np.divide(1.0, other)

    def __rtruediv__(self, other: Value) -> Traced:
        ratio = np.divide(other, self.value)
        return Traced(ratio, self.tape, ((self, -ratio / self.value),))

    def __pow__(self, other: Value) -> Traced:
        return _power(self, other, self.tape)

    def __rpow__(self, other: Value) -> Traced:
        return _power(other, self, self.tape)

    def __lt__(self, other: Value) -> Value:
        return self.value < plain(other)

    def __gt__(self, other: Value) -> Value:
        return self.value > plain(other)


def plain(x: Value) -> Value:
    """The value without its history."""
    return x.value if type(x) is Traced else x


def _power(base: Value, exponent: Value, tape: list[Traced]) -> Traced:
    x, k = plain(base), plain(exponent)
    value = np.power(x, k)
    sources = []
    if type(base) is Traced:
        # At a base of exactly 0 the slope can be infinite while the base itself cannot move.
        slope = k * np.power(x, k - 1.0)
        sources.append((base, np.where(np.isinf(slope) & (x == 0), 0.0, slope)))
    if type(exponent) is Traced:
        sources.append((exponent, value * np.log(np.where(x == 0, 1.0, x))))
    return Traced(value, tape, sources)


def differentiate(
    function: Callable[[list[Value]], Value], inputs: Sequence[Value]
) -> tuple[Array, list[Value]]:
    """A row-wise function's values, and each row's derivative with respect to each input."""
    tape: list[Traced] = []
    leaves = [Traced(value, tape) for value in inputs]
    result = function(list(leaves))
    if type(result) is Traced:
        result.adjoint = 1.0
    for node in reversed(tape):
        adjoint = node.adjoint
        if adjoint is None or not node.sources:
            continue
        wide = getattr(node.value, "ndim", 0) == 2
        for source, partial in node.sources:
            share = adjoint if partial is None else adjoint * partial
            if wide and getattr(source.value, "ndim", 0) < 2:
                share = np.broadcast_to(share, node.value.shape).sum(axis=0)
            source.adjoint = share if source.adjoint is None else source.adjoint + share
        node.adjoint, node.sources = None, ()
    tape.clear()
    return plain(result), [0.0 if leaf.adjoint is None else leaf.adjoint for leaf in leaves]
