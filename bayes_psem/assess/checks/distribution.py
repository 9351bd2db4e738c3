"""Checks of the family: dispersion, zeros, tails and skew.

Dispersion is Dean & Lawless's (1989) score, Σ w (r² - skew r - 1), for Pearson residuals r. Zeros
are counted against their expected number, less what the fitted mean and dispersion take up. Both
take their null moments from rows that are simulated from the fit. Tails are tested by the ratio of
the residuals' standard deviation to their mean size (Bonett & Seier 2002), and skew by D'Agostino's
(1970) transformation.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayes_psem.assess.checks.changes import other_families, to_family
from bayes_psem.assess.checks.finding import Finding, Scope
from bayes_psem.assess.checks.residuals import Residuals
from bayes_psem.assess.working.strata import row_shapes
from bayes_psem.families import FAMILIES
from bayes_psem.families.links import Linked
from bayes_psem.numerics import Array
from bayes_psem.numerics.tails import skewed_tail


def _finding(
    own: Residuals, check: str, value: float, p: float, large: bool, advice: str
) -> Finding:
    changes = other_families(own.family)
    return Finding(
        check, own.node, "", value, min(p, 1.0), large, advice, Scope.DISTRIBUTION, changes
    )


def _dispersion(own: Residuals, drawn: Array) -> Finding:
    family, informs = own.family, own.pearson.root > 0
    mean, variance = (np.ravel(f(own.params)) + 0 * own.y for f in (family.mean, family.variance))
    skew, weights = row_shapes(own.pearson)[0], informs * variance / (1 + variance)
    pearson = (np.vstack([own.y, drawn]) - mean) / np.sqrt(np.where(informs, variance, np.inf))
    terms = weights * (pearson**2 - skew * pearson - 1)
    excess = terms[0].sum() + weights @ (1 - own.kept)
    second, third = (np.sum(terms[1:] ** k) / len(drawn) for k in (2, 3))
    z = excess / np.sqrt(second + 1e-300)
    p = 2 * (skewed_tail(z, third / second**1.5) if z > 0 else special.ndtr(z))
    ratio = float(np.sum(pearson[0] ** 2) / (own.kept @ informs))
    start = (
        f"'{own.node}' is {'over' if z > 0 else 'under'}-dispersed: it varies {ratio:.2g} times as"
    )
    start += f" much as the {family.name} family allows."
    if z > 0:
        advice = f"{start} Its errors are then too small, and a true graph can be rejected."
        return _finding(own, "dispersion", ratio, p, ratio > 1.2, advice)
    advice = f"{start} Its errors are then too large, and its tests miss paths."
    offered = (to_family(family.narrower),) if family.narrower else ()
    return Finding("dispersion", own.node, "", ratio, p, ratio < 0.7, advice, Scope.GRAPH, offered)


def _zeros(own: Residuals, drawn: Array) -> Finding:
    family, p, informs = own.family, own.params, own.pearson.root > 0
    chance, mean = np.exp(np.ravel(family.logpdf(0 * own.y, p))), np.ravel(family.mean(p))
    sd = np.sqrt(np.where(informs, np.ravel(family.variance(p)), np.inf))
    along = -chance * mean / sd
    left = ((drawn == 0) - chance - along * (drawn - mean) / sd).ravel()
    if own.pearson.scaled and (extra := family.dispersion):
        moved = (
            {**p, extra.name: Linked(p[extra.name].link, p[extra.name].eta + s)}
            for s in (1e-4, -1e-4)
        )
        slope = np.subtract(*(family.logpdf(drawn, one) for one in moved)).ravel()
        left = left - slope * (slope @ left) / (slope @ slope + 1e-300)
    # Where zeros are rare the replicates may have none, and nothing has taken any up.
    variance = left @ left / len(drawn) + float(own.inner(along[:, None])[0, 0])
    seen, expected = int(np.sum(own.y == 0)), float(chance.sum())
    variance = max(variance, expected if expected < 1 else 0.0, 1e-300)
    tail = special.gammainc(variance + seen - expected, variance) if seen > expected else 1.0
    advice = (
        f"'{own.node}' has {seen:,} zeros, where the {family.name} family expects {expected:,.1f}. "
        "Some may come from another process, such as unsuitable habitat or missed detection."
    )
    large = seen > 1.15 * expected and seen - expected > 0.02 * len(own.y)
    return _finding(own, "zeros", seen / max(expected, 1e-300), float(tail), large, advice)


def _pile_of_zeros(own: Residuals) -> Iterator[Finding]:
    """A continuous family gives no value twice."""
    hurdles = [name for name in own.family.alternatives if FAMILIES[name].atom == 0]
    if hurdles and own.y.min() == 0 and not own.margin.response.transformed and np.any(own.y % 1):
        share = float(np.mean(own.y == 0))
        advice = (
            f"'{own.node}' is exactly zero in {share:.0%} of the rows and never below, which the "
            f"{own.family.name} family cannot give."
        )
        large, changes = share > 0.15 and np.sum(own.y == 0) >= 5, (to_family(hurdles[0]),)
        yield Finding(
            "zeros", own.node, "", share, np.nan, bool(large), advice, Scope.DISTRIBUTION, changes
        )


def _shape(own: Residuals) -> Iterator[Finding]:
    t, n = own.studentised[own.usable], own.kept.sum()
    t = (t - t.mean()) / t.std()
    weight, skew = float(-13.29 * np.log(np.abs(t).mean())), float(np.mean(t**3))
    p = skewed_tail(np.sqrt(n + 2) * (weight - 3) / 3.54, 5 / np.sqrt(n))
    advice = (
        f"The residuals of '{own.node}' have heavier tails than the {own.family.name} family "
        "allows, so a few rows weigh too much. Look for mistakes in the most extreme."
    )
    yield _finding(own, "tails", weight, p, weight > 3.6, advice)
    kurtosis = (
        3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    )
    w = np.sqrt(2 * (kurtosis - 1)) - 1
    scaled = skew * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)) * (w - 1) / 2)
    p = 2 * special.ndtr(-abs(np.arcsinh(scaled)) / np.sqrt(np.log(w) / 2))
    advice = (
        f"The residuals of '{own.node}' are skewed to the {'right' if skew > 0 else 'left'}, which "
        f"the {own.family.name} family does not allow for."
    )
    yield _finding(own, "skew", skew, float(p), abs(skew) > 0.7, advice)


def check_distribution(own: Residuals) -> Iterator[Finding]:
    """Those of the four that the family can fail."""
    family = own.family
    if family.discrete and not (family.binary or family.ordered or "cens" in own.params):
        shape = int(np.clip(10_000 // len(own.y), 1, 400)), len(own.y)
        drawn = family.draw(own.params, shape, np.random.default_rng(0))
        each_row = any(block.size == len(own.y) for block in own.equation.blocks)
        if not (family.dispersion or each_row) and np.ptp(drawn) > 1:
            yield _dispersion(own, drawn)
        if len(family.extras) == bool(family.dispersion):
            yield _zeros(own, drawn)
    elif not family.censored:
        yield from _pile_of_zeros(own)
    if own.equation.scaled and own.kept.sum() >= 10:
        yield from _shape(own)
