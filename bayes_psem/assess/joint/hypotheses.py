"""What it means for a term, or for a whole arrow, to have no effect.

A term's hypothesis is of type II (Nelder's principle of marginality): the equation without the
terms that contain it gains nothing from the term. An arrow's is that the equation gains nothing
from all the terms that use its cause. Both compare spaces of predictors, not coefficients, so no
reference level, origin or choice among aliased columns can change them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_psem.compiler.anchors import anchored
from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Channel
from bayes_psem.data.design import is_factor, piece_terms
from bayes_psem.data.pieces import Column
from bayes_psem.numerics import Array, triangle
from bayes_psem.spec.expressions import SMOOTHS, Expr
from bayes_psem.spec.statements import Term

_ROUNDING = 1e-8
"""Below this share of a column's length, a dependence among columns is rounding error."""


class Curve(NamedTuple):
    """A smooth's places in `Hypothesis.index`, and which of them are penalised."""

    places: Array
    curved: Array


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """`contrasts @ theta[index]` and the `curves` are 0, given that `assumed @ theta[index]` is.

    Attributes
    ----------
    subject : str
        The term, or the arrow's cause.
    tested : array
        Positions in `theta` of the coefficients in question, aliased and fixed ones too.
    containing : array
        Those of the terms that contain them, which both compared equations lack.
    index : array
        The estimated parameters among the two.
    fixed : int
        How many of `tested` the user has fixed.
    """

    label: str
    owner: str
    subject: str
    group: str | None
    tested: Array
    containing: Array
    index: Array
    contrasts: Array
    assumed: Array
    curves: tuple[Curve, ...]
    fixed: int

    @property
    def empty(self) -> bool:
        """Whether nothing is left to test."""
        return not (len(self.contrasts) or self.curves)

    @property
    def all_fixed(self) -> bool:
        """Whether the user has fixed every coefficient in question."""
        return self.fixed == len(self.tested)

    @property
    def single(self) -> bool:
        """Whether it says only that one coefficient is zero, as the coefficient's own test does."""
        return len(self.tested) == len(self.index) == len(self.contrasts) == 1


class _Part(NamedTuple):
    """A hypothesis within one channel: masks of its columns, and more that the null may use."""

    channel: Channel
    tested: Array
    containing: Array
    implied: Sequence[Column] = ()


def _powers(expr: Expr) -> Counter[Expr]:
    """An expression as a product of whole powers: `I(x**2 * z)` has x twice and z once."""
    if expr.calls("I", "C", "relevel"):
        return _powers(expr.args[0])
    if expr.applies("*"):
        return _powers(expr.args[0]) + _powers(expr.args[1])
    if expr.applies("**") and (power := expr.args[1].number or 0) >= 1 and power % 1 == 0:
        return Counter({base: k * int(power) for base, k in _powers(expr.args[0]).items()})
    return Counter([] if expr.number is not None else [expr])


def _monomials(term: Term) -> list[Counter[Expr]]:
    """The products of powers that a term spans. A smooth spans its straight line."""
    choices = []
    for expr in term:
        inside = [expr.args[0] if expr.calls("poly", "ns", *SMOOTHS) else expr]
        inside += [expr.args[1]] if expr.calls("te") else filter(None, [expr.setting("by")])
        base = sum(map(_powers, inside), Counter[Expr]())
        degree = int(expr.args[1].number or 1) if expr.calls("poly") else 1
        choices.append([Counter({x: k * d for x, k in base.items()}) for d in {1, degree}])
    return [sum(chosen, Counter()) for chosen in product(*choices)]


def _term_of(column: Column, terms: Sequence[Term], district: District) -> int:
    """The term that made a column, or -1. It is the first that adds only factors to its pieces."""
    own = {piece.term for piece in column.pieces}
    for k, term in enumerate(terms if own else ()):
        numbers = {expr.label for expr in term if not is_factor(expr, district.table)}
        if numbers <= own <= {name for expr in term for name in piece_terms(expr)}:
            return k
    return -1


def _in_group(channel: Channel, group: str | None) -> Array:
    return np.array([column.group in (None, group) for column in channel.columns], dtype=bool)


def term_hypotheses(problem: Problem, district: District) -> Iterator[Hypothesis]:
    """One for each term of each formula, in each group."""
    source = anchored(problem, district).layout(district.parameters)[0]
    for margin, (group, spec) in product(district.margins, problem.specs.items()):
        equation = spec.equation_of[margin.node]
        found: dict[tuple[str, str], list[_Part]] = {}
        for name, head, formula in margin.formulas(equation):
            channel, terms = district.channels[margin.channels[name]], formula.terms
            inside = _in_group(channel, group)
            made_by = np.array([_term_of(c, terms, district) for c in channel.columns], dtype=int)
            spans = [_monomials(term) for term in terms]
            head = margin.node if name in margin.predictors else head
            for k, term in enumerate(terms):
                above = [
                    j
                    for j, span in enumerate(spans)
                    if j != k and any(low < high for low, high in product(spans[k], span))
                ]
                # With no intercept a factor holds the mean too, which is no effect of the factor.
                factors = all(is_factor(expr, district.table) for expr in term)
                means = [Column(within=member) for member in problem.members.values()] * factors
                tested = inside & (made_by == k)
                # Groups that share the term's coefficients all bear on its test.
                ids = source[channel.index]
                shared = (made_by == k) & np.isin(ids, ids[tested & (ids >= 0)])
                groups = {c.group for c, on in zip(channel.columns, shared, strict=True) if on}
                sharing = np.array([column.group in groups for column in channel.columns])
                part = _Part(channel, tested, sharing & np.isin(made_by, above), means)
                text = ":".join(expr.label for expr in term)
                found.setdefault((head, text), []).append(part)
        for (head, text), parts in found.items():
            yield _hypothesis(f"{head} ~ {text}", text, group, parts, district, source)


def arrow_hypotheses(problem: Problem, district: District) -> Iterator[Hypothesis]:
    """One for each variable in the terms of each response's formulas, in each group."""
    source = anchored(problem, district).layout(district.parameters)[0]
    for margin, (group, spec) in product(district.margins, problem.specs.items()):
        channels = [district.channels[c] for c in margin.channels.values()]
        promoted = margin.node in spec.promoted
        for cause in (
            spec.parents(margin.node) if promoted else spec.equation_of[margin.node].predictors
        ):
            parts = [_arrow_part(channel, cause, group) for channel in channels]
            if parts := [part for part in parts if part.tested.any()]:
                label = f"{cause} -> {margin.node}"
                yield _hypothesis(label, cause, group, parts, district, source)


def _arrow_part(channel: Channel, cause: str, group: str | None) -> _Part:
    """In `y ~ f/x` the slopes of all levels together hold that of x, which is no effect of f."""
    uses = [any(cause in piece.expr.names for piece in c.pieces) for c in channel.columns]
    pooled = [
        replace(column, pieces=tuple(p for p in column.pieces if cause not in p.expr.names))
        for column in channel.columns
        if any(p.level is not None and cause in p.expr.names for p in column.pieces)
    ]
    tested = np.array(uses, dtype=bool) & _in_group(channel, group)
    return _Part(channel, tested, np.zeros(len(uses), dtype=bool), list(dict.fromkeys(pooled)))


def _hypothesis(
    label: str,
    subject: str,
    group: str | None,
    parts: Sequence[_Part],
    district: District,
    source: Array,
) -> Hypothesis:
    """`source` numbers the parameters as the user's constraints do, before any is aliased."""
    index: list[int] = []
    curves: list[Curve] = []
    blocks = []
    for part in parts:
        own, contrasts, assumed, smooths = _contrasts(part, district, source, index)
        curves += [Curve(curve.places + len(index), curve.curved) for curve in smooths]
        index += own
        blocks.append((contrasts, assumed))
    tested = np.concatenate([part.channel.index[part.tested] for part in parts])
    containing = np.concatenate([part.channel.index[part.containing] for part in parts])
    contrasts, assumed = (linalg.block_diag(*own) for own in zip(*blocks, strict=True))
    return Hypothesis(
        label,
        parts[0].channel.owner,
        subject,
        group,
        tested,
        containing,
        np.array(index, dtype=int),
        contrasts,
        assumed,
        tuple(curves),
        int(np.sum(source[tested] < 0)),
    )


def _contrasts(
    part: _Part, district: District, source: Array, taken: Sequence[int]
) -> tuple[list[int], Array, Array, list[Curve]]:
    """One channel's share of a hypothesis: its `index`, `contrasts`, `assumed` and `curves`."""
    channel, ids = part.channel, source[part.channel.index]
    estimated = district.source[channel.index] >= 0
    tested = set(ids[part.tested]) - {-1, *source[list(taken)]}
    containing = set(ids[part.containing]) - tested - {-1}
    kept, aliased = (
        list(dict.fromkeys(ids[mask & (ids >= 0)])) for mask in (estimated, ~estimated)
    )
    own = [k for k in kept if k in tested or k in containing]
    places, above = [kept.index(k) for k in own], np.isin(own, list(containing))

    def values(k: int) -> Array:
        return channel.design[:, ids == k].sum(axis=1)

    # An aliased column has no coefficient, but the equation without the term may still use it.
    ones, present = np.ones(len(district.table)), set(channel.columns)
    null = [values(k) for k in aliased if k not in tested and k not in containing]
    null += [c.evaluate(district.table.values) * ones for c in part.implied if c not in present]
    wider = [*null, *(values(k) for k in aliased if k in tested)] if containing else []
    design = [values(k) for k in kept] if null or wider else []
    allowed, also = (
        _coordinates(design, columns, len(kept))[:, places] for columns in (null, wider)
    )
    assumed = _orthogonal(also[:, above]) @ np.eye(len(own))[above]
    rows = _orthogonal(np.vstack([allowed, assumed]))
    curves = _curves(part, ids, own, rows)
    for curve in curves:
        rows = rows[~rows[:, curve.places].any(axis=1)]
    lengths = np.array([np.linalg.norm(values(k)) or 1.0 for k in own])
    index = [int(np.argmax(source == k)) for k in own]
    return index, rows * lengths, assumed * lengths, curves


def _coordinates(design: Sequence[Array], columns: Sequence[Array], count: int) -> Array:
    """As rows, the coefficients on `design` of each combination of `columns` that it spans.

    All columns are scaled to length 1.
    """
    if not (count and (columns := [column for column in columns if column.any()])):
        return np.zeros((0, count))
    both = np.column_stack([*design, *columns])
    upper = triangle(both / np.maximum(np.linalg.norm(both, axis=0), 1e-300))
    spanned = _orthogonal(upper[count:, count:])
    return spanned @ np.linalg.lstsq(upper[:count, :count], upper[:count, count:], rcond=None)[0].T


def _orthogonal(rows: Array) -> Array:
    """A basis of what is orthogonal to some rows. It keeps each axis that they do not touch."""
    floor = _ROUNDING * max(1.0, np.abs(rows).max(initial=0))
    touched, axes = (np.abs(rows) > floor).any(axis=0), np.eye(rows.shape[1])
    if not touched.any():
        return axes
    _, sizes, turned = np.linalg.svd(rows[:, touched])
    return np.vstack([axes[~touched], turned[np.sum(sizes > floor) :] @ axes[touched]])


def _curves(part: _Part, ids: Array, own: Sequence[int], rows: Array) -> list[Curve]:
    """The smooths whose coefficients `rows` test one by one."""
    alone = {own[int(j)] for j in np.flatnonzero((rows == 1).any(axis=0))}
    members: dict[str, dict[int, int]] = {}
    for j in np.flatnonzero(part.tested):
        if (smooth := part.channel.columns[j].smooth) and ids[j] in alone:
            members.setdefault(smooth, {})[own.index(ids[j])] = int(j)
    curved = np.array([column.penalised for column in part.channel.columns])
    return [Curve(np.array(list(at)), curved[list(at.values())]) for at in members.values()]
