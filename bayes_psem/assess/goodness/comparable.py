"""Likelihoods can be compared only on the same rows of the same variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.errors import DataError, SpecError, listed
from bayes_psem.numerics import Array
from bayes_psem.spec.tokens import quote


def _sample(district: District, node: str) -> Array:
    """A response's distinct values, and how often each occurs."""
    values, inverse = np.unique(district.table.values[node], return_inverse=True)
    return np.array([values, np.bincount(inverse, district.rows.weights)])


def check_comparable(models: Mapping[str, Sequence[District]]) -> None:
    """Refuse models, given as their districts, of different variables or rows."""
    homes = {
        name: {node: d for d in districts for node in d.nodes} for name, districts in models.items()
    }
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
            if not np.array_equal(_sample(one, node), _sample(two, node)):
                raise DataError(
                    f"'{first_name}' and '{name}' use different rows or values of '{node}' "
                    f"({one.rows.count:g} and {two.rows.count:g} rows), so they cannot be "
                    "compared. Give every model the same data, after dropping the rows with a gap "
                    "in any model's columns."
                )
            families = [d.margins[d.nodes.index(node)].family for d in (one, two)]
            kinds = {(family.discrete, family.atoms) for family in families}
            if len(kinds) > 1:
                raise SpecError(
                    f"'{node}' is discrete in one of '{first_name}' and '{name}' and continuous in "
                    "the other, and a probability cannot be compared with a density. Use families "
                    "of one kind."
                )
