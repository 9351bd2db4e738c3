"""Each row's log density and its derivatives, as functions of the channels.

By Sklar's theorem a row's density is Π f(y) times the density of each copula at its margins' normal
`scores`, z = Φ⁻¹(F(y)). A discrete margin has an interval of scores instead. The copula then gives
that interval's probability given the continuous margins, in place of the margin's own f(y).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import HIDDEN, Observed
from bayes_psem.likelihood.marginal import linear_rows
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.sums import summed
from bayes_psem.numerics.tape import differentiate
from bayes_psem.spec.statements import Role

CHUNK = 20_000
"""Rows per pass, which keeps a tape in the processor's cache and its memory small."""


def log_density(
    district: District,
    etas: Sequence[Value],
    observed: Sequence[Observed],
    white: Mapping[int, Value] | None = None,
) -> Value:
    """Each row's log density given its random effects, less any Jacobian.

    The optimiser and the PyMC submodel of a copula district both call this. `white` holds, by
    margin, the whitened scores of those whose rows are correlated.
    """
    if district.form:
        return _in_form(district, etas, observed)
    joined = {member for joint in district.joints for member in joint.members}
    terms, scores = [], {}
    for i, (margin, (y, *inputs)) in enumerate(zip(district.margins, observed, strict=True)):
        family, p = margin.family, margin.params(etas, *inputs)
        if white and i in white:
            slope = -p["sigma"].log - (ops.log(y) if family.logged else 0.0)
            terms.append(ops.log_normal_density(white[i]) + slope)
            scores[i] = white[i]
            continue
        if i in joined:
            scores[i] = family.interval(y, p) if family.censored else family.score(y, p)
        # Over a sliver the copula is as good as flat, and the margin gives its own probability.
        sliver = i in joined and family.mixed
        if i in joined and family.slivers:
            sliver = not ops.never(scores[i][1] - scores[i][0] < ops.SLIVER)
            scores[i] = ops.widened(*scores[i]) if sliver else scores[i]
        if i not in joined or not family.discrete or sliver:
            terms.append(family.logpdf(y, p))
        if sliver:
            terms.append(-ops.log_box([scores[i][0]], [scores[i][1]], [[1.0]]))
    for joint in district.joints:
        own = [scores[member] for member in joint.members]
        terms.append(joint.copula.log_density(own, joint.parameters(etas)))
    return sum(terms[1:], terms[0])


def part_density(
    part: District, etas: Sequence[Value], observed: Sequence[Observed], whole: District
) -> Value:
    """One independent part's share of `whole`. A gap that nothing depends on has none."""
    if part.margins[0].role is Role.COMPOSITE:
        return 0.0
    density, variables = log_density(part, etas, observed), observed[0].variables
    if HIDDEN in variables and part.nodes[0] in whole.childless:
        return density * (1 - variables[HIDDEN])
    return density


def _in_form(district: District, etas: Sequence[Value], observed: Sequence[Observed]) -> Value:
    """With the free values integrated out, or else at each node of the quadrature."""
    assert district.form
    if district.form.owner is None:
        return linear_rows.integrated(district, etas, observed).log_density
    etas = linear_rows.with_composites(district, etas, observed)
    return sum(
        part_density(part, etas, [observed[k] for k in own], district)
        for own, part in district.parts
    )


def total_density(form: District, etas: Sequence[Value]) -> float:
    """The log-likelihood of a district in one of its forms, given its random effects."""
    assert form.form
    density, owner = log_density(form, etas, form.observed), form.form.owner
    if owner is None:
        return form.rows.total(density + form.log_jacobian)
    weights = form.rows.weights[np.diff(owner, prepend=-1) > 0]
    return float(summed(density + form.form.log_weights, owner)[0] @ weights)


def joined_log_density(
    district: District,
    etas: Sequence[Value],
    observed: Sequence[Observed],
    values: Mapping[str, Sequence[Value]],
) -> Value:
    """The same in total, for correlated rows whose structures have these `values`, by response."""
    white, total = {}, 0.0
    for i, (margin, (y, *inputs)) in enumerate(zip(district.margins, observed, strict=True)):
        if structure := district.correlation_of(margin):
            z = margin.family.score(y, margin.params(etas, *inputs))
            white[i], log_det = structure.whiten(values[margin.node], z)
            total = total + log_det
    return total + log_density(district, etas, observed, white).sum()


def cut(value: Value, rows: slice | Array) -> Value:
    """Some rows of a value, unless it is the same in all."""
    return value[..., rows] if np.ndim(value) and np.shape(value)[-1] > 1 else value


def cut_observed(observed: Sequence[Observed], rows: slice | Array) -> list[Observed]:
    """Some rows of each margin's data."""
    return [
        Observed(y[rows], cut(trials, rows), {name: x[rows] for name, x in variables.items()})
        for y, trials, variables in observed
    ]


class RowLikelihood:
    """A district's weighted log-likelihood and its slope in each of the `active` channels."""

    def __init__(self, district: District, active: Sequence[int]) -> None:
        assert district.form or not district.hidden, "stand-ins are no data"
        self.district, self.active = district, list(active)
        self.count = len(district.table)
        self.constant = district.rows.total(district.log_jacobian)
        size = CHUNK // 10 if district.joints and len(district.margins) > 4 else CHUNK
        self._chunks = [
            (rows, cut_observed(district.observed, rows))
            for rows in (slice(i, i + size) for i in range(0, self.count, size))
        ]

    def _density(self, etas: list[Value], observed: list[Observed], traced: list[Value]) -> Value:
        for channel, value in zip(self.active, traced, strict=True):
            etas[channel] = value
        return log_density(self.district, etas, observed)

    def __call__(self, etas: Sequence[Value]) -> tuple[float, Array]:
        """The total, or -inf outside the model's range, and channels-by-rows slopes."""
        weights, total = self.district.rows.weights, self.constant
        slopes = np.empty((len(self.active), self.count))
        for rows, observed in self._chunks:
            local = list(etas) if len(self._chunks) == 1 else [cut(eta, rows) for eta in etas]
            inputs = [local[channel] for channel in self.active]
            density, found = differentiate(partial(self._density, local, observed), inputs)
            total += density @ weights[rows]
            for k, slope in enumerate(found):
                slopes[k, rows] = slope
        if self.district.rows.weighted:
            slopes *= weights
        return float(total) if np.isfinite(total + slopes.sum()) else -np.inf, slopes

    def at_nodes(
        self, etas: Sequence[Value], shifts: dict[int, Array], among: Array | None = None
    ) -> tuple[Array, Array]:
        """Log densities as nodes by rows, and their slopes, with some channels moved to each node.

        The rows are all, or those `among`. Where one has no density, that is -inf with slopes of 0.
        """
        among = np.arange(self.count) if among is None else among
        shape = next(iter(shifts.values())).shape
        density, slopes = np.empty(np.prod(shape)), np.empty((len(self.active), np.prod(shape)))
        repeated = np.tile(among, shape[0])
        flat = {channel: shift.ravel() for channel, shift in shifts.items()}  # this may copy
        for part in (slice(i, i + CHUNK) for i in range(0, len(density), CHUNK)):
            rows = repeated[part]
            local = [cut(eta, rows) for eta in etas]
            for channel, shift in flat.items():
                local[channel] = local[channel] + shift[part]
            observed, inputs = (
                cut_observed(self.district.observed, rows),
                [local[c] for c in self.active],
            )
            density[part], found = differentiate(partial(self._density, local, observed), inputs)
            for k, slope in enumerate(found):
                slopes[k, part] = slope
        if not np.isfinite(density.sum() + slopes.sum()):
            outside = ~np.isfinite(density + slopes.sum(axis=0))
            density[outside], slopes[:, outside] = -np.inf, 0.0
        own = density.reshape(shape), slopes.reshape(-1, *shape)
        weights = self.district.rows.weights[among]
        return own if np.all(weights == 1) else (own[0] * weights, own[1] * weights)

    def shifted(self, etas: Sequence[Value], shifts: dict[int, Value]) -> Array:
        """The slopes after moving some channels."""
        return self([eta + shifts[c] if c in shifts else eta for c, eta in enumerate(etas)])[1]
