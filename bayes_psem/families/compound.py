"""Families that put some probability on their ends, and leave the rest to another family."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

from bayes_psem.families.base import Family, Params
from bayes_psem.numerics import Array

Quantile = Callable[[Family, Array, Params], Array]


class Compound(Family):
    """Its quantiles are made from those of `rest`, which may have a quicker way to them."""

    rest: ClassVar[Family]

    @abstractmethod
    def quantile_by(self, of_rest: Quantile, z: Array, p: Params) -> Array:
        """`quantile`, with a function that gives any family's."""

    def quantile(self, z: Array, p: Params) -> Array:
        return self.quantile_by(lambda rest, *given: rest.quantile(*given), z, p)
