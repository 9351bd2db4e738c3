"""Residuals, partial residuals and their correlations.

A partial correlation r has Fisher's interval, tanh(artanh r ± z / sqrt(n - s - 2)), where n counts
the rows and s the slopes of its equation.
"""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem.compiler.labels import Labels
from bayes_psem.effects import residuals
from bayes_psem.errors import SpecError, choose
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.rows import dependences, tails
from bayes_psem.seeds import Seed, read_seed, stream
from bayes_psem.spec.statements import Role
from bayes_psem.tables import frames


def by_response(fitted: Fitted, kind: str, random_seed: Seed) -> pd.DataFrame:
    """Residuals, as rows by responses."""
    choose("kind", kind, ("quantile", "response", "pearson"))
    rng, found = stream(read_seed(random_seed), "residuals"), {}
    for node in fitted.problem.first.equation_of:
        point, margin = residuals.draws_and_margin(fitted.points, node)
        if margin.role not in (Role.COMPOSITE, Role.RECORD):
            own = pd.Series(
                residuals.residuals(point, margin, kind, rng), point.district.table.rows
            )
            gaps = point.district.hidden.get(node)
            found[node] = own if gaps is None or margin.unobserved else own.mask(gaps)
    table = pd.DataFrame(found)
    return table.set_axis(fitted.model.frame.index[table.index])


def partial_residuals(fitted: Fitted, label: str | tuple[Any, str]) -> pd.DataFrame:
    """A term and its response, each less the other terms."""
    labels = Labels(p for point in fitted.points for p in point.district.parameters)
    own = labels.find(label, "partial_residuals")
    point, margin = residuals.draws_and_margin(fitted.points, own[0].owner)
    index = [point.district.parameters.index(p) for p in own]
    if not (index := [i for i in index if fitted.estimated(point)[i]]):
        raise SpecError(f"'{own[0].label}' has no finite estimate, so no partial residuals.")
    if not own[0].is_path or index[0] not in point.district.channels[margin.channels["mu"]].index:
        raise SpecError(
            f"'{own[0].label}' is not a slope of a mean, so it has no partial residuals."
        )
    rows, x, y = residuals.added_variable(point, margin, index)
    return pd.DataFrame({"x": x, "y": y}, index=fitted.model.frame.index[rows])


def partial_correlations(fitted: Fitted, level: float) -> pd.DataFrame:
    """Of the partial residuals for each slope, and of the Pearson residuals for each `~~`."""
    rows, z = [], special.ndtri(tails(level))
    for point in fitted.points:
        district, pairs = point.district, {}
        for margin in district.margins:
            for i in district.channels[margin.channels["mu"]].index:
                own = district.parameters[i].is_path and margin.role is not Role.COMPOSITE
                if own and fitted.estimated(point)[i]:
                    pairs[i] = residuals.added_variable(point, margin, [i])
        for found in dependences(district):
            inside = district.rows.inside(found.row["group"])
            homes = (residuals.draws_and_margin([point], found.row[end]) for end in "ab")
            left = (residuals.residuals(*home, "pearson", stream(0))[inside] for home in homes)
            pairs[found.index] = (district.table.rows[inside], *left)  # type: ignore[assignment]
        for i, (used, x, y) in pairs.items():
            p, weights = district.parameters[i], district.rows.weights
            weights = weights[np.isin(district.table.rows, used)]
            (xx, xy), (_, yy) = np.cov(x, y, aweights=weights)
            held = sum(
                q.is_path and (q.owner, q.group) == (p.owner, p.group)
                for q in compress(district.parameters, ~district.aliased)
            )
            n = weights.sum() - held - 2
            r = xy / np.sqrt(xx * yy)
            lower, upper = np.tanh(np.arctanh(r) + z / np.sqrt(max(n, 1e-9)))
            row = {"label": p.label, "group": p.group}
            rows.append(row | {"estimate": r, "lower": lower, "upper": upper})
    return frames.table(fitted, rows, ("estimate", "lower", "upper"), "label")
