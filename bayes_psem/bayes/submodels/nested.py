"""Integrate a Gaussian response's nested intercepts out, and draw them again afterwards.

A level's rows say of its intercept only a precision and a pull. Integrating the intercept out
leaves another such pair for the level above, so a whole hierarchy takes one pass from the leaves
to the root, and one pass back draws the effects exactly.

For an intercept b ~ Normal(0, sd^2) with the likelihood exp(pull b - precision b^2 / 2), and
shrink = 1 / (1 + sd^2 precision), the integral over b has the log

    (log(shrink) + (sd pull)^2 shrink) / 2,

the level above sees (precision shrink, pull shrink), and b is normal with variance sd^2 shrink.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.draws import Draws
from bayes_psem.numerics import Array, Value, ops


@dataclass(frozen=True, eq=False)
class Tier:
    """A random term, and the level in it of each row (first tier) or of each level below."""

    term: int
    codes: Array
    size: int


def hierarchy(district: District) -> list[Tier]:
    """The chain of nested intercepts with the most levels, finest first; empty if there is none."""
    margin = district.margins[0]
    if len(district.margins) > 1 or not margin.least_squares or district.correlation:
        return []
    tiers: list[Tier] = []
    for k, term in sorted(enumerate(district.random), key=lambda item: -len(item[1].levels)):
        effect = term.effects[0]
        if len(term.effects) > 1 or effect.column.pieces or effect.channel != margin.channels["mu"]:
            continue
        codes = term.codes
        if tiers:
            below = district.random[tiers[-1].term].codes
            codes = np.zeros(tiers[-1].size, dtype=np.int64)
            codes[below] = term.codes
            if not np.array_equal(codes[below], term.codes):
                continue
        tiers.append(Tier(k, codes, len(term.levels)))
    return tiers


def ascend(
    tiers: Sequence[Tier],
    precision: Value,
    pull: Value,
    sds: Sequence[Value],
    total: Callable[[Value, Tier], Value],
) -> list[tuple[Value, Value, Value]]:
    """Each tier's precision, pull and log-likelihood by level. `total` sums within levels.

    `precision` and `pull` are the first tier's.
    """
    found = []
    for k, (tier, sd) in enumerate(zip(tiers, sds, strict=True)):
        if k:
            precision, pull = total(precision, tier), total(pull, tier)
        shrink = 1 / (1 + sd**2 * precision)
        found.append((precision, pull, 0.5 * (ops.log(shrink) + (sd * pull) ** 2 * shrink)))
        precision, pull = precision * shrink, pull * shrink
    return found


def _total(values: Array, tier: Tier) -> Array:
    order = np.argsort(tier.codes, kind="stable")
    starts = np.searchsorted(tier.codes[order], np.arange(tier.size))
    return np.add.reduceat(values[:, order], starts, axis=1)


def _deviations(draws: Draws, tiers: Sequence[Tier]) -> list[Array]:
    terms = (draws.district.random[tier.term] for tier in tiers)
    return [draws.theta[:, term.sd[term.stratum, 0]] for term in terms]


def evidence(draws: Draws, tiers: Sequence[Tier]) -> list[tuple[Array, Array, Array]]:
    """What `ascend` gives for each draw. The tiers' own effects are taken as zero."""
    district = draws.district
    margin, (y, _, variables) = district.margins[0], district.observed[0]
    y = margin.family.observed_mean(y, None)
    weights = district.rows.weights
    etas = district.etas(draws.theta)
    for k, (term, values) in enumerate(zip(district.random, draws.effects, strict=True)):
        for j, effect in enumerate(term.effects if all(t.term != k for t in tiers) else ()):
            etas[effect.channel] = etas[effect.channel] + values[:, term.codes, j] * term.z[j]
    p = margin.params(etas, None, variables)
    precision = weights / p["sigma"].value ** 2
    precision, pull = (_total(x, tiers[0]) for x in (precision, precision * (y - p["mu"].eta)))
    return ascend(tiers, precision, pull, _deviations(draws, tiers), _total)


def restore(draws: Draws, tiers: Sequence[Tier], rng: np.random.Generator) -> None:
    """Fill in the tiers' effects from their distribution given each draw."""
    for chunk in draws.chunks():
        sds, above = _deviations(chunk, tiers), 0.0
        for k, (precision, pull, _) in reversed(list(enumerate(evidence(chunk, tiers)))):
            variance = sds[k] ** 2 / (1 + sds[k] ** 2 * precision)
            mean = variance * (pull - precision * above)
            drawn = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
            chunk.effects[tiers[k].term][..., 0] = drawn
            above = (above + drawn)[:, tiers[k].codes] if k else 0.0
