"""The optimiser's coordinates: free parameters, whitened so that units cannot matter.

For a channel with design X on n rows and unit s, let R be the triangle of X / (s √n). Its
parameters move by R⁻¹ x, so a step of length 1 in x changes the channel by s in root mean square.
Channels that share a parameter are stacked, and have one R.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.data.design import anchored
from bayes_psem.numerics import Array, Value, triangle


class Coordinates:
    """`theta = origin + basis @ x`, where a step of 1 in x moves a channel by about its unit.

    The columns of `steps`, in the free parameters, replace the usual whitening.

    Attributes
    ----------
    active : list of int
        The channels that x or the random effects move.
    columns, designs : list of ndarray
        For each of them, its entries of x and its design in those.
    """

    def __init__(
        self, district: District, origin: Array, units: Array, steps: Array | None = None
    ) -> None:
        self.district, self.origin, self.units = district, origin, units
        random = {effect.channel for term in district.random for effect in term.effects}
        own = [district.source[channel.index] for channel in district.channels]
        self.active = [c for c, source in enumerate(own) if c in random or np.any(source >= 0)]
        if steps is None:
            steps = self._whitening([np.unique(s[s >= 0]) for s in own])
        self.basis = district.selection @ steps
        self.columns, self.designs = [], []
        for channel in (district.channels[c] for c in self.active):
            block = self.basis[channel.index]
            self.columns.append(np.flatnonzero(block.any(axis=0)))
            self.designs.append(channel.design @ block[:, self.columns[-1]])
        self._base = district.linear_etas(origin)

    def _whitening(self, free: Sequence[Array]) -> Array:
        district = self.district
        scale = np.eye(district.n_free)
        for term in district.random:
            sizes = np.sqrt(np.mean(term.centred_z**2, axis=1))
            sources = district.source[term.sd].T
            for effect, size, at in zip(term.effects, sizes, sources, strict=True):
                scale[at[at >= 0], at[at >= 0]] = self.units[effect.channel] / size
        block = np.arange(district.n_free)
        for own in (own for own in free if len(own)):
            block[(block[:, None] == block[own]).any(axis=1)] = block[own].min()
        stacks: dict[int, list[Array]] = {}
        for channel, own, unit in zip(district.channels, free, self.units, strict=True):
            if len(own):
                columns = np.flatnonzero(block == block[own[0]])
                design = anchored(channel.columns, channel.design)
                design = design @ district.selection[channel.index][:, columns]
                root = triangle(design) / (unit * np.sqrt(len(design)))
                stacks.setdefault(block[own[0]], []).append(root)
        for first, roots in stacks.items():
            columns = np.flatnonzero(block == first)
            root = roots[0] if len(roots) == 1 else triangle(np.vstack(roots))
            scale[np.ix_(columns, columns)] = np.linalg.inv(root)
        return scale

    def limited(
        self, district: District, rows: Array | slice, channels: Collection[int] | None
    ) -> Coordinates:
        """The same coordinates for a district on some of the `rows`, that reads only `channels`."""
        found = copy.copy(self)
        own = [k for k, c in enumerate(self.active) if channels is None or c in channels]
        found.district, found.active = district, [self.active[k] for k in own]
        found.columns = [self.columns[k] for k in own]
        found.designs = [d[rows] if len(d := self.designs[k]) > 1 else d for k in own]
        found._base = [eta[rows] if np.size(eta) > 1 else eta for eta in self._base]
        return found

    @property
    def size(self) -> int:
        """The length of x."""
        return self.basis.shape[1]

    def theta(self, x: Array) -> Array:
        """The full parameter vector."""
        return self.origin + self.basis @ x

    def locate(self, theta: Array) -> Array:
        """The x of a full parameter vector, or of each row of several."""
        first = self.district.representative
        return np.linalg.solve(self.basis[first], (theta - self.origin)[..., first].T).T

    def etas(self, x: Array) -> list[Value]:
        """Every channel's fixed part."""
        etas = list(self._base)
        for c, columns, design in zip(self.active, self.columns, self.designs, strict=True):
            if len(columns):
                etas[c] = etas[c] + design @ x[columns]
        return etas

    def gradient(self, slopes: Sequence[Array] | Array) -> Array:
        """The gradient in x, from the slopes in the active channels. An empty one is zero."""
        total = np.zeros(self.size)
        for slope, columns, design in zip(slopes, self.columns, self.designs, strict=True):
            if len(slope):
                total[columns] += slope @ design if len(design) > 1 else slope.sum() * design[0]
        return total

    def cross(self, k: int, m: int, weights: Array) -> Array:
        """Two active channels' designs, multiplied through row weights."""
        left, right = self.designs[k], self.designs[m]
        if len(left) == 1:
            return np.outer(left, weights @ right if len(right) > 1 else weights.sum() * right)
        return (left.T * weights) @ right if len(right) > 1 else np.outer(weights @ left, right)
