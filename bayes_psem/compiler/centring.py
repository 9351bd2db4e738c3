"""Centre random slopes, so that nothing depends on where a variable has its zero.

`(1 + year | site)` is the same model whatever the origin of `year`, but the intercepts at year 0
are all but perfectly correlated with the slopes. So `theta` describes the effects of columns that
are orthogonal over the rows: the intercept at the mean year, and the slope.

With the columns Z (the transpose of `z`), and their weighted QR decomposition's triangle scaled to
a unit diagonal U, the `centring` is C = inv(U). The columns Z C are orthogonal, and effects u on
them are the effects C u on Z.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.shrunk_terms import RandomTerm
from bayes_psem.numerics import Array, triangle

_FAR = 4.0
"""How many standard deviations from its mean a column's zero has to lie for a warning."""


def _centring(term: RandomTerm, weights: Array) -> Array | None:
    """Gram-Schmidt within each channel: the matrix whose transpose makes `z` orthogonal."""
    size, channels = len(term.effects), np.array([effect.channel for effect in term.effects])
    found = np.eye(size)
    for own in (np.flatnonzero(channels == c) for c in np.unique(channels)):
        if len(own) > 1:
            upper = triangle((term.z[own] * np.sqrt(weights)).T)
            upper[np.abs(upper) < 1e-12 * np.abs(upper.diagonal())] = 0.0
            if len(upper) == len(own) and upper.diagonal().all():
                found[np.ix_(own, own)] = np.linalg.inv(upper / upper.diagonal()[:, None])
    return None if np.array_equal(found, np.eye(size)) else found


def _keeps_its_constraints(district: District, term: RandomTerm) -> bool:
    """Whether a centred term's constraints say what they would say of the uncentred one."""
    index = np.hstack([term.sd, term.cor])
    source, fixed = district.source[index], district.fixed[index]
    for own in source[:, np.isin(index[0], term.recoded)].T:
        if own.min() < 0 or np.isin(district.source, own).sum() > len(own):
            return False
        first = np.argmax(own[:, None] == own, axis=1)
        if np.any(source != source[first]) or np.any(fixed != fixed[first]):
            return False
    return True


def centred(district: District) -> District:
    """The district with each term centred, unless that would change a constraint's meaning."""
    terms = tuple(replace(t, centring=_centring(t, district.rows.weights)) for t in district.random)
    district = replace(district, random=terms)
    return uncentred(district, lambda term: not _keeps_its_constraints(district, term))


def uncentred(district: District, chosen: Callable[[RandomTerm], bool]) -> District:
    """The district with the `chosen` terms in the user's own coordinates."""
    undone = [term.centring is not None and chosen(term) for term in district.random]
    if not any(undone):
        return district
    pairs = zip(district.random, undone, strict=True)
    return replace(district, random=tuple(replace(t, centring=None) if u else t for t, u in pairs))


def origin_warnings(district: District) -> Iterator[str]:
    """Where the model itself depends on a slope's zero, and that lies far outside the data."""
    for term in district.random:
        for effect, z in zip(term.effects, term.centred_z, strict=True):
            intercepts = [
                other.label
                for beside in district.random
                if beside.factor == term.factor
                for other in beside.effects
                if other.channel == effect.channel and not other.column.pieces
            ]
            if intercepts and effect.column.numeric and abs(z.mean()) > _FAR * z.std():
                name = effect.column.label
                yield (
                    f"'sd({intercepts[0]} | {term.name})' is the spread where {name} is 0, far "
                    "outside the data. With '||', a constraint or your own prior on it or on its "
                    f"correlations, every result depends on that origin. Centre {name}."
                )
