"""The features of a district that decide which solver can fit it.

A district with none of them is one regression with normal errors of constant variance, whose
coefficients are all free. Whatever else changes a district's likelihood needs a line in `FEATURES`.
No fast solver accepts a new feature until `solvers.py` says so, and the tests fail on any field of
`District` or of its parts that they have not been told of.
"""

from __future__ import annotations

from collections.abc import Callable

from bayes_psem.compiler.district import District
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.structures import Structure


def _means(district: District) -> list[int]:
    return [margin.channels["mu"] for margin in district.margins]


def _varying_dispersion(district: District) -> bool:
    """Whether a dispersion or a copula's parameter has a formula, or differs among groups."""
    return any(
        len(c.index) != 1 or district.parameters[c.index[0]].is_coefficient
        for c in district.channels
        if c.extra
    )


def _mean_tied_to_variance(district: District) -> bool:
    """Whether a coefficient of a mean is held equal to a parameter outside the means."""
    source = district.source.tolist()
    inside = {i for c in _means(district) for i in district.channels[c].index.tolist()}
    outside = {k for i, k in enumerate(source) if k >= 0 and i not in inside}
    return not outside.isdisjoint(source[i] for i in inside)


def _beside(district: District) -> list[Structure]:
    """The correlations among residuals, in a district of several responses."""
    found = map(district.correlation_of, district.margins)
    return [own for own in found if own] if len(district.margins) > 1 else []


FEATURES: dict[str, Callable[[District], bool]] = {
    "weights": lambda d: d.rows.weighted,
    "transform": lambda d: any(m.response.transformed or m.family.logged for m in d.margins),
    "other family or link": lambda d: not all(m.least_squares for m in d.margins),
    "curve": lambda d: any(m.curve for m in d.margins),
    "smooths": lambda d: bool(d.smooths and len(d.penalised[0])),
    "known precision": lambda d: any(c.offsets for c in d.channels if c.extra),
    "varying dispersion": _varying_dispersion,
    "fixed or tied parameters": lambda d: d.n_free < len(d.parameters),
    "mean tied to variance": _mean_tied_to_variance,
    "several responses": lambda d: len(d.margins) > 1,
    "Gaussian copula": lambda d: any(isinstance(j.copula, GaussianCopula) for j in d.joints),
    "other copula": lambda d: not all(isinstance(j.copula, GaussianCopula) for j in d.joints),
    "random effects": lambda d: bool(d.random),
    "random effects outside the mean": lambda d: any(
        effect.channel not in _means(d) for term in d.random for effect in term.effects
    ),
    "hidden values": lambda d: bool(d.hidden),
    "correlated levels": lambda d: any(term.structure for term in d.random),
    "known correlation": lambda d: bool(d.correlation and not d.correlation.extras),
    "correlated rows": lambda d: bool(d.correlation and d.correlation.extras),
    "known correlation beside other responses": lambda d: any(not s.extras for s in _beside(d)),
    "correlated rows beside other responses": lambda d: any(s.extras for s in _beside(d)),
}

LINEAR_GAUSSIAN = {
    "weights", "transform", "smooths", "varying dispersion", "fixed or tied parameters",
    "several responses", "Gaussian copula", "random effects", "correlated rows",
    "known precision", "known correlation",
}  # fmt: skip
"""The features that leave the responses jointly normal, and linear in coefficients and effects."""


def features_of(district: District) -> set[str]:
    """The names of the features that a district has."""
    return {name for name, has in FEATURES.items() if has(district)}
