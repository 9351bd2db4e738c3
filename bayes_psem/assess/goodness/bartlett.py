"""Bartlett's correction of a likelihood-ratio or score statistic X² on df degrees of freedom.

By formula, the larger model is taken one equation at a time. Its further terms are added columns,
and so are the residuals of each earlier variable that it joins by a further `~~`. That is exact for
a linear Gaussian graph. `strata` gives each equation's share of the mean m and variance v, and

    2 m X² / v is chi-square on 2 m² / v df.

If all shares are inflated alike, this is X² df / m on df.

By simulation, m is the mean of X² over B data sets from the fitted model. It is itself about
chi-square on B df, so X² / m is referred to F on df and B df.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from bayes_psem.assess.goodness.saturated import depths
from bayes_psem.assess.working.linearised import (
    Linearised,
    apart,
    finite_point,
    linearise,
    mean_design,
    predictor_slopes,
)
from bayes_psem.assess.working.small_sample import units
from bayes_psem.assess.working.strata import Moments, added_moments, in_stratum
from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array
from bayes_psem.numerics.tails import log_p_chi_square, log_p_f
from bayes_psem.spec import Spec

LARGE = 100
"""With this many units for each coefficient of an equation, the correction is under 1%."""


@dataclass(frozen=True)
class Correction:
    """The statistic's mean over its df, its variance over twice them, and any `replicates`."""

    mean: float = 1.0
    variance: float = 1.0
    replicates: int = 0

    def log_p(self, statistic: float, df: float) -> float:
        """The corrected log p-value, which is never below the classical one."""
        if self.replicates:
            found = log_p_f(statistic / df / self.mean, df, self.replicates * df)
        else:
            scale = self.variance / self.mean
            found = log_p_chi_square(statistic / scale, df * self.mean / scale)
        return max(found, log_p_chi_square(statistic, df))


def is_large(optima: Sequence[Optimum], width: int) -> bool:
    """Whether no equation would need a correction, even with `width` more columns."""
    return all(
        units(o.district)
        >= LARGE * (width + o.n_params / len(o.district.margins) / len(o.district.rows.groups))
        for o in optima
    )


def _pairs(districts: Sequence[District]) -> set[tuple[frozenset[str], str | None]]:
    """Each `~~` with each group in which it is free."""
    return {
        (tie.pair, district.parameters[i].group)
        for district in districts
        for joint in district.joints
        for tie, channels in zip(joint.ties, joint.channels, strict=True)
        for i in district.channels[channels[0]].index
        if district.source[i] >= 0
    }


def _residuals(
    equation: Linearised,
    earlier: dict[str, Linearised],
    pairs: set[tuple[frozenset[str], str | None]],
) -> Array:
    """As columns, the residuals of the earlier variables that `pairs` join to an equation."""
    rows, columns = equation.point.district.rows, [np.zeros((len(equation.root), 0))]
    for node, other in earlier.items():
        for group in rows.groups:
            if (frozenset((node, equation.margin.node)), group) in pairs:
                own = np.interp(rows.table.rows, other.point.district.table.rows, other.residual)
                columns.append((own * rows.inside(group) * (equation.root > 0))[:, None])
    return np.hstack(columns)


def _place(spec: Spec, depth: Mapping[str, int], node: str) -> tuple[int, int, int]:
    """Causes come first. Among equals the model decides, and not its names or its order."""
    return depth[node], len(spec.parents(node)), sum(node in tie.pair for tie in spec.ties)


def _summed(shares: Sequence[Moments], freed: float) -> Correction:
    """Whatever else of `freed` parameters there is gets the least of the shares' factors."""
    df, mean, variance = np.sum([(0, 0, 0), *shares], axis=0)
    least = min((share.mean / share.df for share in shares if share.mean >= share.df), default=1.0)
    rest = max(freed - df, 0.0)
    if not variance + rest > 0:
        return Correction()
    total = df + rest
    return Correction((mean + rest * least) / total, (variance / 2 + rest * least**2) / total)


def by_counting(
    optima: Sequence[Optimum], problem: Problem, sizes: Mapping[str | None, tuple[float, int]]
) -> Correction:
    """The formula for a linear Gaussian graph with no constraints, from `ClosedForm.sizes`."""
    districts, shares = [optimum.district for optimum in optima], []
    free = Counter(
        (p.group, p.owner)
        for d in districts
        for p in compress(d.parameters, d.source >= 0)
        if p.is_coefficient
    )
    for group, spec in problem.specs.items():
        (n, given), tied = sizes[group], {tie.pair for tie in spec.ties}
        order = sorted(spec.equation_of, key=partial(_place, spec, depths(spec)))
        for k, node in enumerate(order):
            own = free[group, node] + sum({node, other} in tied for other in order[:k])
            if added := given + k - own:
                shares.append(in_stratum(n, own, added, n, 0.0, False))
    return _summed(shares, 0)


def by_swain(observed: Problem, optima: Sequence[Optimum], df: float) -> Correction:
    """For a linear model of latents, on p observed variables (Swain 1975; Herzog et al. 2007).

    The mean is n / (n - 1 - (f(p) - f(q)) / 12 df), with f(x) = x (2 x² + 3 x - 1), where q
    variables would have as many covariances as the model has parameters. Groups share n and df.
    """
    spec, groups = observed.first, len(observed.specs)
    n, df = max(o.district.rows.count for o in optima) / groups, df / groups
    names = (*spec.nodes, *spec.covariates)
    p = sum(max(len(observed.table.levels.get(name, ())) - 1, 1) for name in names)
    q = (np.sqrt(max(1 + 4 * p * (p + 1) - 8 * df, 1)) - 1) / 2
    lost = (p * (2 * p**2 + 3 * p - 1) - q * (2 * q**2 + 3 * q - 1)) / (12 * df) if df else 0.0
    mean = n / max(n - 1 - lost, 1.0)
    return Correction(mean, mean**2)


def _shares(
    whole: Linearised, terms: Array, ties: Array, partners: Array, score: bool
) -> Iterator[Moments]:
    """One equation's. A correlation is free of scale, even where the family fixes the variance."""
    for rows in apart(whole, shared=True):
        own, first, second, held = whole.take(rows), terms[rows], ties[rows], partners[rows]
        if own.scaled:
            yield from added_moments(own, np.hstack([first, second]), held, score)
            continue
        yield from added_moments(own, first, held, score)
        if second.size:
            yield from added_moments(
                replace(own, scaled=True), second, np.hstack([held, first]), score
            )


def by_formula(
    optima: Sequence[Optimum], larger: Sequence[District], problem: Problem, score: bool = False
) -> Correction:
    """For the test of `optima`, which are those of `problem`, against `larger`."""
    points, kept = map(finite_point, optima), problem.first.outside_paths
    equations = [linearise(p, m) for p in points for m in p.district.views if m.node not in kept]
    homes = {node: district for district in larger for node in district.nodes}
    before, after = _pairs([optimum.district for optimum in optima]), _pairs(larger)
    earlier: dict[str, Linearised] = {}
    shares: list[Moments] = []
    place = partial(_place, problem.first, depths(problem.first))
    for whole in sorted(equations, key=lambda e: (place(e.margin.node), e.counts @ e.residual**4)):
        node, slopes = whole.margin.node, predictor_slopes(whole.point, whole.margin)
        wide, rows = homes[node], whole.point.district.table.rows
        wide = wide.take(np.isin(wide.table.rows, rows)) if len(wide.table) > len(rows) else wide
        margin = next(m for m in wide.views if (m.node, m.levels) == (node, whole.margin.levels))
        with np.errstate(all="ignore"):
            shared = {name: slope for name, slope in slopes.items() if name in margin.channels}
            design = mean_design(wide, margin, shared)[0]
            ties, partners = (_residuals(whole, earlier, own) for own in (after - before, before))
            shares += _shares(whole, design * whole.root[:, None], ties, partners, score)
        earlier[node] = whole
    return _summed(shares, sum(d.n_free for d in larger) - sum(o.district.n_free for o in optima))


def formula_holds(optima: Sequence[Optimum], larger: Sequence[District]) -> bool:
    """Whether the models are of the kinds that the formula has been shown to suit."""
    smaller = [optimum.district for optimum in optima]

    def others(districts: Sequence[District]) -> int:
        """The free parameters outside the means and the `~~`."""
        total = 0
        for d in districts:
            total += d.n_free - len(set(d.source[d.mean_index]) - {-1})
        return total - len(_pairs(districts))

    kinds = [
        {m.node: (m.family.name, m.link.name, m.curve) for d in own for m in d.margins}
        for own in (smaller, larger)
    ]
    return (
        kinds[0] == kinds[1]
        and others(smaller) == others(larger)
        and not any(d.structures or any(m.family.ordered for m in d.margins) for d in smaller)
    )
