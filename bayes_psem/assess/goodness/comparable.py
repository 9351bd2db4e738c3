"""Likelihoods can be compared only on the same rows of the same variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.errors import DataError, SpecError, listed
from bayes_psem.families.base import Family
from bayes_psem.numerics import Array
from bayes_psem.spec.measurement import Record
from bayes_psem.spec.tokens import quote


class Recorded(NamedTuple):
    """A response in the rows where it was observed."""

    rows: Array
    values: Array
    weights: Array
    family: Family

    def sample(self) -> Array:
        """Its distinct values, and how often each occurs."""
        values, inverse = np.unique(self.values, return_inverse=True)
        return np.array([values, np.bincount(inverse, self.weights)])


def recorded(districts: Sequence[District]) -> dict[str, Recorded]:
    """What a model's likelihood is that of, by the columns' names."""
    found = {}
    for district in districts:
        for margin in (margin for margin in district.margins if not margin.unobserved):
            seen = ~district.hidden.get(margin.node, np.zeros(len(district.table), dtype=bool))
            own = district.table.rows, district.table.values[margin.node], district.rows.weights
            name = margin.node.variable if isinstance(margin.node, Record) else margin.node
            found[name] = Recorded(own[0][seen], own[1][seen], own[2][seen], margin.family)
    return found


def check_comparable(models: Mapping[str, Sequence[District]]) -> None:
    """Refuse models, given as their districts, of different variables or rows."""
    homes = {name: recorded(districts) for name, districts in models.items()}
    everything = list(dict.fromkeys(node for home in homes.values() for node in home))
    for name, home in homes.items():
        if lacking := [node for node in everything if node not in home]:
            lines = "; ".join(f"{quote(node)} ~ 1" for node in lacking)
            raise SpecError(
                f"The models explain different variables, so their likelihoods cannot be compared. "
                f"'{name}' has no equation for {listed(lacking)}. Add: {lines}"
            )
    (first_name, first), *others = homes.items()
    for name, home in others:
        for node in everything:
            one, two = first[node], home[node]
            if not np.array_equal(one.sample(), two.sample()):
                raise DataError(
                    f"'{first_name}' and '{name}' use different rows or values of '{node}' "
                    f"({one.weights.sum():g} and {two.weights.sum():g} rows), so they cannot be "
                    "compared. Give every model the same data, after dropping the rows with a gap "
                    "in any model's columns."
                )
            families = one.family, two.family
            kinds = {(family.discrete, family.atoms) for family in families}
            if len(kinds) > 1:
                raise SpecError(
                    f"'{node}' is discrete in one of '{first_name}' and '{name}' and continuous in "
                    "the other, and a probability cannot be compared with a density. Use families "
                    "of one kind."
                )
