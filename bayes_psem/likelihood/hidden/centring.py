"""Latents and composites around their own means, so that no cause's origin matters to a search.

With an intercept of 0, a latent F has the mean m = Σ b x̄ over its causes. An indicator's intercept
a must then follow every change of b and of its loading λ, along a curve. With the causes centred, F
has the mean 0 and the intercept is a* = a + λ m, which the data settle on its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.numerics import Array
from bayes_psem.spec.statements import Role

Place = tuple[str | None, str]
"""A group and a latent."""


@dataclass(frozen=True, eq=False)
class Centring:
    """The user's district, the `centred` one, and what turns one's parameters into the other's.

    `means` has, in causal order, each latent's terms: a position in `theta`, and its column's mean
    or the latent that it is. `moved` has each intercept and slope of a child, with its latent.
    """

    written: District
    centred: District
    means: tuple[tuple[Place, tuple[tuple[int, float | Place], ...]], ...] = ()
    moved: tuple[tuple[int, int, Place], ...] = ()

    def _shifted(self, theta: Array, sign: int) -> Array:
        found, means = np.array(theta), dict[Place, Array]()
        for place, terms in self.means:
            each = (theta[..., i] * (means[x] if isinstance(x, tuple) else x) for i, x in terms)
            means[place] = sum(each, 0 * theta[..., 0])
        for intercept, slope, place in self.moved:
            found[..., intercept] += sign * theta[..., slope] * means[place]
        return found

    def centre(self, theta: Array) -> Array:
        """The centred district's parameters."""
        return self._shifted(theta, 1)

    def uncentre(self, theta: Array) -> Array:
        """The user's."""
        return self._shifted(theta, -1)

    def carried(self, theta: Array, root: Array) -> Array:
        """A root of the user's parameters' covariance, from one at the centred `theta`."""
        return np.asarray(self.uncentre(theta + 1e-20j * root.T).imag.T * 1e20)

    @property
    def intercepts(self) -> set[int]:
        """The positions in `theta` that differ between the two."""
        return {intercept for intercept, _, _ in self.moved}


def centring_of(district: District, has_prior: Callable[[Parameter], object]) -> Centring:
    """None is done unless every child takes its latent as a plain term beside a free intercept."""
    none, rows = Centring(district, district), district.rows
    latents = {m.node for m in district.margins if m.role in (Role.LATENT, Role.COMPOSITE)}
    channels, means, moved = list(district.channels), [], []
    uses, shifted = np.bincount(district.source + 1), set[str]()
    for margin in (district.margins[k] for k in district.causal_order if latents):
        c, own = margin.channels["mu"], replace(margin, channels={})
        others = (district.channels[k].inputs for k in margin.channels.values() if k != c)
        offsets = {name for offset in channels[c].offsets for name in offset.names}
        if shifted & district.inputs_of(own).union(offsets, *others):
            return none
        columns = list(channels[c].columns)
        for group in rows.groups:
            weights, terms = rows.weights * rows.inside(group), list[tuple[int, float | Place]]()
            mine = [(j, k) for j, k in enumerate(columns) if k.group == group]
            intercept = next((int(channels[c].index[j]) for j, k in mine if not k.pieces), None)
            for j, column in ((j, k) for j, k in mine if k.pieces):
                i, read = (
                    int(channels[c].index[j]),
                    {n for p in column.pieces for n in p.expr.names},
                )
                if read & shifted and not (column.label in shifted and column.pieces[0].plain):
                    return none
                if column.label in shifted and margin.node in latents:
                    terms.append((i, (group, column.label)))
                elif column.label in shifted:
                    free = intercept is not None and district.source[intercept] >= 0
                    if intercept is None or not free or uses[district.source[intercept] + 1] > 1:
                        return none
                    if has_prior(district.parameters[intercept]):
                        return none
                    moved.append((intercept, i, (group, column.label)))
                elif margin.node in latents and column.label not in latents:
                    mean = float(np.average(channels[c].design[:, j], weights=weights))
                    terms.append((i, mean))
                    columns[j] = replace(column, shift=column.shift + mean)
            if margin.node in latents:
                means.append(((group, margin.node), tuple(terms)))
                shifted |= {margin.node} if terms else set()
        if margin.node in shifted:
            channels[c] = replace(channels[c], columns=tuple(columns)).on(district.table)
    if not shifted:
        return none
    return Centring(
        district, replace(district, channels=tuple(channels)), tuple(means), tuple(moved)
    )
