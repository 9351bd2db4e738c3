"""What coefficients are measured against: responses' scales and events, and reference levels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.families import find_family


@dataclass(frozen=True)
class Scale:
    """How one response is modelled.

    Attributes
    ----------
    response, family, link : str
        The names of the variable, its family and its link.
    transformed : str
        The response as its equation transforms it, or "" if it does not.
    event : str
        For a binary response, the level whose probability is modelled.
    levels : tuple of str
        A binary, ordinal or categorical response's levels, from the first on.
    """

    response: str
    family: str
    link: str
    transformed: str
    event: str
    levels: tuple[str, ...]

    @property
    def nominal(self) -> bool:
        """Whether its levels have no order."""
        return bool((family := find_family(self.family)) and family.nominal)

    @property
    def fitted_as(self) -> str:
        """The function of the response that is modelled, or "" if it is the response itself."""
        if (family := find_family(self.family)) and family.logged:
            return f"log({self.transformed or self.response})"
        return self.transformed


def _scale(district: District, margin: Margin) -> Scale:
    node, table, binary = margin.node, district.table, margin.family.binary
    levels: tuple[str, ...] = ()
    if binary or margin.family.ordered or margin.family.nominal:
        y = district.observed[district.margins.index(margin)].y
        codes = table.values[node][np.unique(y, return_index=True)[1]]
        levels = tuple(table.level(node, code) for code in codes)
    written = "" if margin.response.label == node else margin.response.label
    event = levels[-1] if binary else ""
    return Scale(node, margin.family.name, margin.link.name, written, event, levels)


def response_scales(problem: Problem, districts: Iterable[District]) -> dict[str, Scale]:
    """Each response's scale, in the order of the model's text."""
    found = {m.node: _scale(district, m) for district in districts for m in district.margins}
    return {node: found[node] for node in problem.first.equation_of}


def reference_levels(districts: Iterable[District]) -> dict[str, dict[str, str]]:
    """For each factor that has contrasts, its reference level in each response's equation.

    They differ only where the equations use different rows.
    """
    found: dict[str, dict[str, str]] = {}
    for district in districts:
        for channel in district.channels:
            coded: dict[tuple[str, tuple[str, ...]], set[float]] = {}
            for column in channel.columns:
                term = tuple(piece.term for piece in column.pieces)
                for piece in column.pieces:
                    if piece.level is not None:
                        coded.setdefault((piece.expr.head, term), set()).add(piece.level)
            for (name, _), levels in coded.items():
                if left := set(district.table.codes(name)) - levels:
                    level = district.table.level(name, min(left))
                    found.setdefault(name, {})[channel.owner] = level
    return found
