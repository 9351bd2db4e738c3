"""`Draws`: parameter values of one district, from an optimum or from a posterior."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from bayes_psem import progress
from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Margin, Observed
from bayes_psem.data.arithmetic import Values
from bayes_psem.families.base import Params
from bayes_psem.numerics import Array, Value

CELLS = 1_000_000
"""How many draws times rows are worked on at once."""


@dataclass(frozen=True, eq=False)
class Draws:
    """`theta` is draws by parameters, and each of `effects` is draws by levels by effects.

    Once they are restored, `hidden` has each draw's own values in place of the stand-ins.
    """

    district: District
    theta: Array
    effects: list[Array]
    hidden: Mapping[str, Array] = field(default_factory=dict)

    @property
    def values(self) -> Values:
        """The data's columns, any of which is draws by rows if it is hidden."""
        return {**self.district.table.values, **self.hidden}

    def __len__(self) -> int:
        return len(self.theta)

    def take(self, index: slice | Array) -> Draws:
        """Some of the draws."""
        effects = [values[index] for values in self.effects]
        hidden = {node: values[index] for node, values in self.hidden.items()}
        return Draws(self.district, self.theta[index], effects, hidden)

    def mean(self) -> Draws:
        """Their mean, as a single draw."""
        effects = [values.mean(axis=0, keepdims=True) for values in self.effects]
        return Draws(self.district, self.theta.mean(axis=0, keepdims=True), effects)

    def thinned(self, count: int) -> Draws:
        """At most `count` draws, evenly spaced."""
        return self.take(np.linspace(0, len(self) - 1, min(count, len(self))).astype(int))

    def chunks(self) -> Iterator[Draws]:
        """The draws in pieces small enough to evaluate on all rows."""
        size = max(1, CELLS // len(self.district.table))
        firsts = progress.each(f"draws of {self.district.name}", range(0, len(self), size))
        return (self.take(slice(i, i + size)) for i in firsts)

    def etas(self, conditional: bool = True) -> list[Value]:
        """The channels as draws by rows, with or without the random effects."""
        etas = self.district.etas(self.theta, self.effects if conditional else ())
        for c, channel in enumerate(self.district.channels if self.hidden else ()):
            if not channel.inputs.isdisjoint(self.hidden):
                before = channel.offset + self.theta[:, channel.index] @ channel.design.T
                etas[c] = etas[c] - before + channel.predict(self.theta, self.values)
        return etas

    def observed(self, margin: Margin) -> Observed:
        """The data of one of the district's responses."""
        if self.hidden:
            return margin.observe(self.values)
        return self.district.observed[self.district.nodes.index(margin.node)]

    def params(self, margin: Margin) -> Params:
        """A response's distribution as draws by rows, given the random effects."""
        _, trials, variables = self.observed(margin)
        return margin.params(self.etas(), trials, variables)


def row_mean(district: District, x: Value, within: Value = 1.0) -> Array:
    """The weighted mean over the rows, for each draw."""
    weights = district.rows.weights
    return (x * np.ones(len(weights))) @ (weights * within) / np.sum(weights * within)


def row_covariance(district: District, x: Value, y: Value, within: Value = 1.0) -> Array:
    """The weighted sample covariance over the rows, for each draw."""
    x, y = (v - row_mean(district, v, within)[..., None] for v in (x, y))
    count = district.rows.total(np.asarray(within))
    return row_mean(district, x * y, within) * count / max(count - 1, 1e-300)
