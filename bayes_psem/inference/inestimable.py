"""The rows of parameters that have no finite estimate."""

from __future__ import annotations

from itertools import compress

import numpy as np
from scipy import special

from bayes_psem.compiler.aliasing import alias_notes
from bayes_psem.compiler.district import District
from bayes_psem.effects.uncertainty import SamplingDistribution
from bayes_psem.errors import PsemError, listed
from bayes_psem.inference.rows import Row, tails
from bayes_psem.likelihood.infinite import profile
from bayes_psem.likelihood.infinite.thresholds import separation_of

_MISSING = dict.fromkeys(("estimate", "se", "sd", "df", "p", "lower", "upper"), np.nan)


def with_aliases(district: District, rows: list[Row]) -> list[Row]:
    """A row for each entry of `theta`, with those that were left out shown as missing."""
    notes = alias_notes(district)
    return [
        row | (_MISSING if aliased else {}) | ({"note": notes[i]} if i in notes else {})
        for i, (row, aliased) in enumerate(zip(rows, district.aliased, strict=True))
    ]


def held_by_priors(district: District) -> list[str]:
    """For MAP or a posterior, a note on the coefficients that only their priors keep finite."""
    with np.errstate(all="ignore"):
        separation = separation_of(district.complete)
    if separation is None:
        return []
    own = list(compress(district.parameters, separation.ends != 0))
    return [
        f"Separation: {separation.reason(own[0].owner)}. So the data set no limit on "
        f"{listed(own, 4)}, and the size shown is largely the prior's."
    ]


def separated_rows(uncertainty: SamplingDistribution, level: float) -> dict[int, Row]:
    """By position in `theta`, what to show of each parameter that separation leaves open."""
    optimum, found = uncertainty.optimum, {}
    if (separation := optimum.separation) is None:
        return {}
    for i in map(int, np.flatnonzero(separation.ends != 0)):
        reason = separation.reason(optimum.district.parameters[i].owner)
        if np.isnan(separation.ends[i]):
            found[i] = _MISSING | {"note": f"Not estimable: {reason}, whatever its value."}
        else:
            row = _infinite(uncertainty, i, level)
            found[i] = row | {"note": f"At its limit: {reason}. {row['note']}"}
    return found


def _infinite(uncertainty: SamplingDistribution, i: int, level: float) -> Row:
    optimum = uncertainty.optimum
    parameter, end = optimum.district.parameters[i], optimum.ends[i]
    row = _MISSING | {"estimate": parameter.link.inverse(end)}
    try:
        step = -np.sign(end) * np.linalg.norm(uncertainty.root[i])
        z = special.ndtri(tails(level)[1])
        bound = profile.finite_bound(optimum, i, uncertainty.centre[i], step, z)
        if parameter.is_coefficient:
            row["p"] = special.chdtrc(1, profile.deviance(optimum, i))
    except PsemError as error:
        return row | {"note": f"Its profile likelihood could not be followed. {error}"}
    lower, upper = parameter.link.inverse(np.sort([bound, end]))
    return row | {
        "lower": lower,
        "upper": upper,
        "note": "Its bound and p are the likelihood ratio's.",
    }
