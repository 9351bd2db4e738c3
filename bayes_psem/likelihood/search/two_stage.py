"""Inference from margins (IFM): each margin on its own, then the copula with them held.

The log-likelihood is Σ log f(y; a) + Σ log c(F(y; a); d), for margins f and a copula c. The first
stage maximises the first sum over a, and the second the whole over d (Joe & Xu 1996).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.graph.dag import components
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.peaks import highest
from bayes_psem.likelihood.search.starts import Start, start_dependence
from bayes_psem.likelihood.solvers import solve
from bayes_psem.numerics import Array


def _separable(district: District) -> list[tuple[str, ...]]:
    """The sets of margins that share no parameter and no random term."""
    owners = np.array([p.owner if p.kind != "dependence" else "" for p in district.parameters])
    links = [set(owners[district.source == k]) for k in range(district.n_free)]
    links += [{district.channels[e.channel].owner for e in t.effects} for t in district.random]
    return components(district.nodes, links)


def fit_margins(district: District, start: Start, with_errors: bool) -> Optimum:
    """The first stage, with the copulas' parameters left as they start."""
    theta, parts = start.theta, []
    effects = [np.zeros((len(term.levels), len(term.effects))) for term in district.random]
    for nodes in _separable(district):
        free = np.array([p.owner in nodes and p.kind != "dependence" for p in district.parameters])
        terms = [k for k, term in enumerate(district.random) if free[term.sd[0, 0]]]
        part = replace(
            district.holding(theta, free),
            margins=tuple(margin for margin in district.margins if margin.node in nodes),
            joints=(),
            random=tuple(district.random[k] for k in terms),
        )
        parts.append(highest(part, Start(theta, start.units), False, with_errors))
        theta = parts[-1].theta
        for k, values in zip(terms, parts[-1].effects, strict=False):
            effects[k] = values
    return Optimum(
        district,
        theta,
        np.hstack([part.root for part in parts]),
        sum(part.loglik for part in parts),
        effects=effects,
        unsettled=tuple(i for part in parts for i in part.unsettled),
        notes=tuple(note for part in parts for note in part.notes),
        failure=next((part.failure for part in parts if part.failure), None),
        converged=all(part.converged for part in parts),
    )


def two_stage(margins: Optimum, units: Array, with_errors: bool) -> Optimum:
    """The second stage. Its standard errors take the margins as known, so they are too small."""
    district = margins.district
    theta = start_dependence(district, margins.theta, margins.effects)
    free = np.array([parameter.kind == "dependence" for parameter in district.parameters])
    second = solve(district.holding(theta, free), Start(theta, units), with_errors=with_errors)
    return replace(
        second,
        district=district,
        method="ifm",
        root=np.hstack([margins.root, second.root]),
        unsettled=margins.unsettled + second.unsettled,
        notes=margins.notes + second.notes,
        failure=margins.failure or second.failure,
        converged=margins.converged and second.converged,
    )
