"""Posterior predictive checks of each margin, each missing edge and the user's own statistics.

    p = 2 min(P, 1 - P),   P = Pr(T(replicate) > T(data)) + Pr(they are equal) / 2

T is a check's statistic, and P (`above`) is a share of the draws (Gelman, Meng & Stern 1996).
Most compare normal scores under each draw. Those of a replicate are simply the noise that made it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.rows import unit_rows
from bayes_psem.data.new_rows import decoded
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.generation import group_systems
from bayes_psem.effects.forward.noise import draw_noise, independent
from bayes_psem.effects.forward.passes import replicates
from bayes_psem.effects.measurement import with_hidden
from bayes_psem.effects.residuals import normal_scores
from bayes_psem.effects.simulated_data import as_columns, as_observed
from bayes_psem.errors import SpecError
from bayes_psem.likelihood.hidden.values import restored
from bayes_psem.numerics import Array

Row = dict[str, object]
Statistic = Callable[[pd.DataFrame], float]
_MARGINS: dict[str, Callable[[Array], Array]] = {
    "spread": lambda z: np.nanstd(z, axis=1),
    "lower tail": lambda z: np.nanmin(z, axis=1),
    "upper tail": lambda z: np.nanmax(z, axis=1),
}


def _row(check: str, of: str, observed: Array | float, replicated: Array) -> Row:
    above = np.mean(replicated > observed) + np.mean(replicated == observed) / 2
    lower, upper = np.quantile(replicated, [0.025, 0.975])
    row = {"check": check, "of": of, "observed": np.mean(observed), "expected": replicated.mean()}
    return row | {"lower": lower, "upper": upper, "p": 2 * min(above, 1 - above)}


def _correlation(z: Array, other: Array, factor: bool) -> Array:
    """By draw. For a factor it is the correlation ratio."""
    z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
    if factor:
        levels = other[0][:, None] == np.unique(other[0])
        return np.sqrt(np.sum((z @ levels) ** 2 / levels.sum(axis=0), axis=1) / z.shape[1])
    other = other - other.mean(axis=1, keepdims=True)
    return np.mean(z * other, axis=1) / (other.std(axis=1) + 1e-300)


def standard_checks(
    problem: Problem, all_draws: Sequence[Draws], rng: np.random.Generator
) -> Iterator[Row]:
    """Spread, tails and zeros of each response, and the dependence left in each unjoined pair."""
    table = unit_rows(problem)
    normal = independent(rng, len(all_draws[0]), len(table))
    noise = draw_noise(problem, all_draws, table.values, normal, "existing")
    hidden = with_hidden(problem, [restored(draws, rng) for draws in all_draws])
    places = np.searchsorted(problem.table.rows, table.rows)
    for inside, system in group_systems(problem, all_draws, table.values, noise):
        spec, pairs, head = system.spec, {}, {"group": system.group}
        causes = {**system.start, **{node: x[:, places[inside]] for node, x in hidden.items()}}
        for node in (node for node in spec.equation_of if node not in spec.hidden):
            margin, raw = system.margin(node), system.start[node]
            with np.errstate(all="ignore"):
                p = system.params(node, causes)
                recorded = {**p, **margin.known(system.start)}
                seen = normal_scores(margin.family, margin.response.apply(raw), recorded, rng)
            kept = ~np.isnan(raw + p["mu"].eta[0])
            pairs[node] = [np.where(kept, z, np.nan) for z in (seen, system.noise.scores[node])]
            if margin.family.binary or margin.family.nominal:
                continue  # one trial has no shape to get wrong
            for check, statistic in _MARGINS.items():
                yield head | _row(check, node, *map(statistic, pairs[node]))
            if (margin.family.discrete or margin.family.atoms) and node not in table.levels:
                with np.errstate(all="ignore"):
                    zeros = np.mean(system.draw(node, p)[:, kept] == 0, axis=1)
                yield head | _row("zeros", node, np.mean(raw[kept] == 0), zeros)
        tied = {tie.pair for tie in spec.ties}
        nodes = (node for node in spec.nodes if node not in spec.hidden)
        for a, b in combinations(sorted(nodes, key=pairs.__contains__), 2):
            if b not in pairs or a in spec.parents(b) or b in spec.parents(a) or {a, b} in tied:
                continue
            others = pairs.get(a, [system.start[a][None]] * 2)
            rows = ~np.isnan(others[0][0] + pairs[b][0][0])
            factor = a not in pairs and (a in table.levels or a in spec.factors)
            if rows.sum() > 2:
                found = [
                    _correlation(z[:, rows], x[:, rows], factor)
                    for z, x in zip(pairs[b], others, strict=True)
                ]
                yield head | _row("missing edge", f"{a}, {b}", found[0], found[1])


def own_checks(
    problem: Problem,
    all_draws: Sequence[Draws],
    statistics: Statistic | Mapping[str, Statistic],
    frame: pd.DataFrame,
    forward: bool,
    rng: np.random.Generator,
) -> Iterator[Row]:
    """Functions of a data frame, on the data and on each replicate."""
    if callable(statistics):
        statistics = {getattr(statistics, "__name__", "statistic").strip("<>"): statistics}
    if not isinstance(statistics, Mapping) or not all(map(callable, statistics.values())):
        raise SpecError("statistic is a function of a data frame, or a mapping of names to such.")
    table = unit_rows(problem)
    drawn = replicates(problem, all_draws, table, rng, "existing", forward)
    drawn = as_observed(problem, table, drawn)
    data, found = frame.iloc[table.rows], []
    each = [dict(zip(drawn, own, strict=True)) for own in zip(*drawn.values(), strict=True)]
    for values in [table.values, *each]:
        columns = {n: decoded(table, n, values[n] + 0 * table.values[n]) for n in drawn}
        columns = as_columns(problem, columns)
        found.append([float(of(data.assign(**columns))) for of in statistics.values()])
    for name, (observed, *replicated) in zip(statistics, np.array(found).T, strict=True):
        yield {"group": None} | _row("own", str(name), observed, np.array(replicated))
