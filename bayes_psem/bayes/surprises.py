"""Each correlated row given all the others, under many draws.

For residuals z with the precision Q, that takes Q z and the diagonal of Q. Where the residuals lie
in the span of a few columns B, Q z is (Q B) B'z. Both Q B and the diagonal are then tabulated over
the box that holds the draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bayes_psem import limits, parallel
from bayes_psem.bayes import boxes
from bayes_psem.draws import Draws
from bayes_psem.numerics import Array, chebyshev, ops

_MANY, _ERROR = 300, 1e-4
"""The draws that repay a table, and its error in standard deviations of a row given the others."""


def standard_residuals(draws: Draws) -> tuple[Array, Array]:
    """A lone Gaussian response's scores, and the log slope of each in its response; draws
    by rows.
    """
    district = draws.district
    margin, (y, *inputs) = district.margins[0], district.observed[0]
    p = margin.params(draws.etas(), *inputs)
    z = margin.family.score(y, p)
    return z, margin.family.logpdf(y, p) - ops.log_normal_density(z) + district.log_jacobian


class _Table(NamedTuple):
    """For each row, `coefficients` give its log diagonal, and its Q B over the diagonal's root."""

    box: boxes.Box
    columns: Array
    dual: Array
    coefficients: Array

    def __call__(self, draws: Draws, z: Array) -> tuple[Array, Array]:
        points = np.hstack(self.box.locate(self.box.structure.values(draws.theta)))
        weights = chebyshev.basis(points, self.coefficients.shape[:-1])
        logs, *each = self.coefficients.reshape(weights.shape[1], -1, z.shape[1]).swapaxes(0, 1)
        diagonal, shares = np.exp(weights @ logs), z @ self.dual
        pulls = sum(weights * shares[:, [k]] @ own for k, own in enumerate(each))
        return pulls * np.sqrt(diagonal), diagonal


_TABLES: WeakKeyDictionary[Draws, _Table | None] = WeakKeyDictionary()


def _tabulate(draws: Draws) -> _Table | None:
    district, structure = draws.district, draws.district.correlation
    assert structure
    z = standard_residuals(draws.thinned(boxes.MOST_DIRECTIONS + 20))[0]
    if (columns := boxes.directions(z)) is None:
        return None
    free, values = boxes.free_extras(district), structure.values(draws.theta)
    places = [boxes.to_axis(structure.extras[k].link, values[k]) for k in free]
    ends = np.array([[own.min() - 1e-9, own.max() + 1e-9] for own in places])
    box = boxes.Box(structure, draws.theta[0], free, ends)
    # Each column is as long as the residuals typically are along it.
    sizes = np.sqrt(np.mean((z @ columns) ** 2, axis=0))
    columns, dual = columns * sizes, columns / sizes

    def given_others(point: Array) -> Array:
        pulls, diagonal = structure.pulls(box.values(point), columns)
        return np.vstack([np.log(diagonal), pulls.T / np.sqrt(diagonal)]).ravel()

    most = min(len(draws) // 2, limits.MEMORY // (100 * columns.size))
    try:
        found = chebyshev.tabulate(chebyshev.one_by_one(given_others), len(free), _ERROR, most)
    except np.linalg.LinAlgError:
        return None
    return None if found is None else _Table(box, columns, dual, found)


def surprises(draws: Draws) -> Iterator[tuple[Draws, Array, Array]]:
    """For each chunk of a lone response's draws: it, Q z and the diagonal, as draws by rows."""
    structure = draws.district.correlation
    assert structure
    if draws not in _TABLES:
        many = len(draws) >= _MANY
        with parallel.threads_for(structure.work):
            _TABLES[draws] = _tabulate(draws) if many and boxes.suits(draws.district) else None
    table = _TABLES[draws]
    for part in draws.chunks():
        z = standard_residuals(part)[0]
        if table and np.allclose(z @ table.dual @ table.columns.T, z, rtol=0, atol=1e-7):
            yield part, *table(part, z)
        else:
            yield part, *structure.surprises(structure.values(part.theta), z)
