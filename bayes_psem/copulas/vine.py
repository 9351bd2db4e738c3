"""Vines of pair copulas (Bedford & Cooke 2002; Aas et al. 2009). A single pair is the smallest.

    c = the product over pairs (a, b) of c_ab(F(a | D), F(b | D))

D holds the variables that come before a in b's `Step`. `known[a, D]` is the normal score of
F(a | D), and each pair gives the next: F(b | D, a) is the slope of C_ab in its first argument.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from bayes_psem.copulas import Score
from bayes_psem.copulas.pairs import PairCopula, oriented
from bayes_psem.copulas.vine_order import Step
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.lattice import generator

MOST_INTEGRALS = 3

Conditionals = dict[tuple[int, frozenset[int]], Value]
Edges = dict[tuple[int, int], tuple[PairCopula, Sequence[Value]]]


@cache
def _points(dimensions: int) -> tuple[Array, Array]:
    """Points in the unit cube, crowded towards its faces, and their log weights."""
    if dimensions == 1:
        nodes, weights = np.polynomial.legendre.leggauss(48)
        u, weights = (nodes[None] + 1) / 2, weights / 2
    else:
        count = 251 if dimensions == 2 else 509
        u = (np.outer(generator(count, dimensions), np.arange(count)) % count + 0.5) / count
        weights = np.full(count, 1 / count)
    weights = weights * np.prod(1 - np.cos(2 * np.pi * u), axis=0)
    shares = u - np.sin(2 * np.pi * u) / (2 * np.pi)
    return shares[..., None], np.log(weights / weights.sum())[:, None]


def _inside(lower: Value, upper: Value, share: Array) -> Value:
    """The point of a normal's interval with `share` of its probability on one side."""
    flip = lower + upper > 0
    near, far = ops.where(flip, -lower, upper), ops.where(flip, -upper, lower)
    top = ops.log_ndtr(near)
    z = ops.ndtri_exp(top + ops.log(share + (1 - share) * ops.exp(ops.log_ndtr(far) - top)) - 1e-17)
    return ops.where(flip, -z, z)


def _log_rectangle(copula: PairCopula, scores: Sequence[Score], theta: Sequence[Value]) -> Value:
    """The log probability of a pair's two intervals.

    The quadrature runs over the less likely one. Points spread over the other would miss the far
    corner where an outlier's probability lies.
    """
    first, second = map(oriented, scores, copula.signs)
    own = [ops.log_box([lower], [upper], [[1.0]]) for lower, upper in (first, second)]
    swap = own[1] < own[0]
    outer = [ops.where(swap, b, a) for a, b in zip(first, second, strict=True)]
    inner = [ops.where(swap, a, b) for a, b in zip(first, second, strict=True)]
    shares, log_weights = _points(1)
    z = _inside(outer[0], outer[1], shares[0])
    given = _log_given((inner[0], inner[1]), [(PairCopula(copula.name), z, theta)])
    return ops.where(swap, own[1], own[0]) + ops.log_sum_points(given + log_weights)


def _log_given(
    ends: tuple[Value, Value], others: Sequence[tuple[PairCopula, Value, Sequence[Value]]]
) -> Value:
    """An interval's log probability, given the score of the other variable of each copula."""
    moved, total = ends, 0.0
    for copula, other, theta in others:
        moved, log_share = copula.interval_given(other, moved, theta)
        total = total + log_share
    lower, upper = (
        ops.where(ops.absolute(end) < ops.FAR - 1, z, end)
        for end, z in zip(ends, moved, strict=True)
    )
    # Both ends can round to one score, as those of a count in the billions do.
    return total + ops.log_box([lower - 1e-13], [upper + 1e-13], [[1.0]])


@dataclass(frozen=True)
class Vine:
    """A regular vine. Each of `pairs` has one of `copulas`; the other pairs are independent.

    A discrete margin is a latent score known only to lie in an interval. The last in the order
    has its conditional probability in closed form, and any others are integrated by quadrature.
    """

    steps: tuple[Step, ...]
    pairs: tuple[tuple[int, int], ...]
    copulas: tuple[PairCopula, ...]
    integrates_rows = True
    """The leading axis is kept for the points of its quadrature."""

    def given(self, a: int, b: int) -> tuple[int, ...]:
        """The margins that a pair's copula is conditional on."""
        member, sequence = next(s for s in self.steps if s[0] in (a, b) and {a, b} & set(s[1]))
        return sequence[: sequence.index(a + b - member)]

    def _edges(self, parameters: Sequence[Value]) -> Edges:
        edges: Edges = {}
        values = iter(parameters)
        for (a, b), copula in zip(self.pairs, self.copulas, strict=True):
            theta = [next(values) for _ in copula.family.parameters]
            edges[a, b], edges[b, a] = (copula, theta), (copula.swapped(), theta)
        return edges

    def _join(self, step: Step, z: Value, known: Conditionals, edges: Edges) -> Value:
        """Add a variable's conditional scores to `known`, and return its pairs' log density."""
        member, sequence = step
        total: Value = 0.0
        known[member, frozenset()] = z
        for k, other in enumerate(sequence):
            held = frozenset(sequence[:k])
            w = known[other, held]
            if (other, member) in edges:
                (copula, theta), (reverse, _) = edges[other, member], edges[member, other]
                total = total + copula.log_density(w, z, theta)
                if step is not self.steps[-1] or k < len(sequence) - 1:
                    z, w = copula.second_given(w, z, theta), reverse.second_given(z, w, theta)
            known[member, held | {other}], known[other, held | {member}] = z, w
        return total

    def _log_last(self, ends: tuple[Value, Value], known: Conditionals, edges: Edges) -> Value:
        """The log probability of the last variable's interval, given all the others."""
        member, sequence = self.steps[-1]
        others = []
        for k, other in enumerate(sequence):
            if (other, member) in edges:
                copula, theta = edges[other, member]
                others.append((copula, known[other, frozenset(sequence[:k])], theta))
        return _log_given(ends, others)

    def log_density(self, scores: Sequence[Score], parameters: Sequence[Value]) -> Value:
        edges, known = self._edges(parameters), Conditionals()
        integrated = [member for member, _ in self.steps[:-1] if isinstance(scores[member], tuple)]
        if integrated and len(self.steps) == 2 and isinstance(scores[self.steps[1][0]], tuple):
            return _log_rectangle(self.copulas[0], [scores[i] for i in self.pairs[0]], parameters)
        total: Value = 0.0
        for step in self.steps:
            z = scores[step[0]]
            if step[0] in integrated:
                total = total + ops.log_box([z[0]], [z[1]], [[1.0]])
                z = _inside(z[0], z[1], _points(len(integrated))[0][integrated.index(step[0])])
            if isinstance(z, tuple):
                total = total + self._log_last(z, known, edges)
            else:
                total = total + self._join(step, z, known, edges)
        return ops.log_sum_points(total + _points(len(integrated))[1]) if integrated else total

    def correlate(self, noise: Sequence[Array], parameters: Sequence[Value]) -> list[Array]:
        edges, known = self._edges(parameters), Conditionals()
        for step, z in zip(self.steps, noise, strict=True):
            member, sequence = step
            for k, other in reversed(list(enumerate(sequence))):
                if (other, member) in edges:
                    copula, theta = edges[other, member]
                    z = copula.solve_second(known[other, frozenset(sequence[:k])], z, theta)
            self._join(step, z, known, edges)
        return [known[member, frozenset()] for member in range(len(self.steps))]
