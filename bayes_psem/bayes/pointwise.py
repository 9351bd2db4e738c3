"""Each row's log-likelihood under each draw, a few rows at a time.

A correlated row is taken given all the others. For standardised residuals z with precision Q, its
density is sqrt(Q_ii) phi((Q z)_i / sqrt(Q_ii)) (Buerkner, Gabry & Vehtari 2021).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayes_psem import progress
from bayes_psem.bayes.joined_rows import given_other_rows
from bayes_psem.bayes.surprises import standard_residuals, surprises
from bayes_psem.draws import Draws
from bayes_psem.likelihood.hidden.values import row_densities
from bayes_psem.likelihood.marginal.row_density import cut, cut_observed, log_density
from bayes_psem.numerics import Array, Value, ops

_CELLS = 400_000


def channels_at(draws: Draws, rows: slice | Array) -> list[Value]:
    """The channels in some rows, as draws by rows."""
    district = draws.district
    etas = [
        cut(c.offset, rows) + draws.theta[:, c.index] @ cut(c.design.T, rows)
        for c in district.channels
    ]
    for term, values in zip(district.random, draws.effects, strict=False):
        for j, effect in enumerate(term.effects):
            etas[effect.channel] = (
                etas[effect.channel] + values[:, term.codes[rows], j] * term.z[j, rows]
            )
    return etas


def _given_the_others(draws: Draws, pulls: Array, diagonal: Array) -> Array:
    """Each correlated row's density given all the others (Buerkner et al. 2021)."""
    own = ops.log_normal_density(pulls / np.sqrt(diagonal)) + 0.5 * np.log(diagonal)
    return np.asarray(own + standard_residuals(draws)[1])


def log_likelihood_at(draws: Draws, rows: Array) -> Array:
    """Draws by rows, given the random effects alone. A row of weight w counts once."""
    district, count = draws.district, len(draws)
    if district.hidden:
        return row_densities(draws, rows)
    if district.correlation:
        return np.concatenate([_given_the_others(*part)[:, rows] for part in surprises(draws)])
    if district.correlated:
        return given_other_rows(draws, rows)
    etas, observed = channels_at(draws, rows), cut_observed(district.observed, rows)
    if any(joint.copula.integrates_rows for joint in district.joints):
        # A vine keeps the leading axis for its quadrature, so draws and rows share the other.
        etas = [np.broadcast_to(eta, (count, len(rows))).ravel() for eta in etas]
        observed = cut_observed(district.observed, np.tile(rows, count))
    with np.errstate(all="ignore"):
        density = log_density(district, etas, observed).reshape(count, -1)
    return density + cut(district.log_jacobian, rows)


def log_likelihood(draws: Draws) -> Iterator[Array]:
    """Blocks of draws by rows, in the order of the rows."""
    district = draws.district
    heavy = any(joint.copula.integrates_rows for joint in district.joints)
    size = max(1, _CELLS // len(draws) // (50 if heavy else 1))
    size = max(size, 10_000) if district.correlated else size
    for first in progress.each(f"rows of {district.name}", range(0, len(district.table), size)):
        yield log_likelihood_at(draws, np.arange(first, min(first + size, len(district.table))))
