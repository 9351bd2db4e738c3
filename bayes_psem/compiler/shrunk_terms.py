"""Terms whose coefficients share a normal distribution: random effects and smooths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_psem.data.pieces import Column
from bayes_psem.numerics import Array
from bayes_psem.numerics.polar import polar_root
from bayes_psem.structures import Structure


class Effect(NamedTuple):
    """One column of a random term, and the channel that it adds to."""

    channel: int
    column: Column
    label: str


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Correlated effects for each level of a grouping factor.

    Attributes
    ----------
    keys : Array
        Levels by grouping columns: the values that define each level.
    codes : Array
        Each row's level.
    z : Array
        Effects by rows: the columns' values.
    stratum : Array
        Each level's row in `sd` and `cor`; levels of different groups may differ.
    sd, cor : Array
        Positions in `theta`. `cor` holds the angles whose sines are the partial correlations of
        each effect with each earlier one, given those before that.
    centring : Array | None
        The matrix that turns the effects of `centred_z`, which `sd` and `cor` describe, into those
        of `z`. None if they are the same.
    """

    factor: tuple[str, ...]
    levels: tuple[str, ...]
    keys: Array
    codes: Array
    effects: tuple[Effect, ...]
    z: Array
    stratum: Array
    sd: Array
    cor: Array
    structure: Structure | None = None
    centring: Array | None = None

    @property
    def name(self) -> str:
        """The grouping factor as text, or the kind of correlation among its levels."""
        return self.structure.kind if self.structure else ":".join(self.factor)

    @property
    def centred_z(self) -> Array:
        """The columns whose effects `theta` describes."""
        return self.z if self.centring is None else self.centring.T @ self.z

    @property
    def moved(self) -> Array:
        """Which effects centring changes: an intercept does, and the last slope does not."""
        if self.centring is None:
            return np.zeros(len(self.effects), dtype=bool)
        return np.count_nonzero(self.centring, axis=1) > 1

    @property
    def recoded(self) -> Array:
        """The positions in `theta` that differ from the user's parameters, through centring."""
        own = np.concatenate([self.sd[:, self.moved].ravel(), self.cor.ravel()])
        return own if self.moved.any() else own[:0]

    def centred_root(self, theta: Array) -> Array:
        """The centred effects' Cholesky factor, as (..., stratum, effect, effect)."""
        return polar_root(theta[..., self.sd], theta[..., self.cor])

    def root(self, theta: Array) -> Array:
        """A square root of the effects' covariance, as (..., stratum, effect, effect)."""
        root = self.centred_root(theta)
        return root if self.centring is None else self.centring @ root

    def centre(self, effects: Array) -> Array:
        """The centred effects, from (..., effect)."""
        return effects if self.centring is None else effects @ np.linalg.inv(self.centring).T

    def uncentre(self, effects: Array) -> Array:
        """The inverse of `centre`."""
        return effects if self.centring is None else effects @ self.centring.T


@dataclass(frozen=True, eq=False)
class Smooth:
    """One `s(x)`. The coefficients at `index` are normal around 0, with the deviation at `sd`.

    Those at `lines` are straight. A surface is several of these, with one `label`.
    """

    label: str
    group: str | None
    channel: int
    index: Array
    sd: int
    lines: Array
