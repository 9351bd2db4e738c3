"""Predictions for new rows and under interventions.

A prediction is the g-formula (Robins 1986), as a mean over `copies` of the row:

    E[y | x, do] = mean over c of E[y | x, m_c]

The mediators m_c are generated through the graph, with the variables of `do` `held`. Unless
`forward`, the row's own values of the parents stand in for them.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from bayes_psem import progress
from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.data.table import Table
from bayes_psem.draws import Draws
from bayes_psem.effects.estimator import MISSING, PENALISED, Estimator
from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.effects.forward.passes import is_linked, replicates, warn_undefined
from bayes_psem.effects.linked_means import linked_means
from bayes_psem.effects.mediation import extremes, simulation
from bayes_psem.effects.mediation.g_computation import expected
from bayes_psem.effects.mediation.population import Population
from bayes_psem.errors import warn
from bayes_psem.families.links import LINKS, Linked
from bayes_psem.numerics import Array, Value
from bayes_psem.spec.measurement import Record


def _forward(
    inference: Estimator, system: EquationSystem, nodes: Sequence[str]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Generated values, and each discrete variable's weights on them.

    One with independent errors keeps the values of the first draw, and the other draws weigh those
    by their probabilities. Drawn anew, they would change in steps too coarse for an interval.
    """
    values, weights = dict(system.start), {}
    for node in nodes:
        p, family = system.params(node, values), system.margin(node).family
        if family.discrete and not (system.is_tied(node) or inference.separated(node)):
            first = {
                name: Linked(v.link, v.eta[:1] if np.ndim(v.eta) == 2 else v.eta)
                for name, v in p.items()
            }
            values[node] = system.draw(node, first)
            weights[node] = np.exp(
                family.logpdf(values[node], p) - family.logpdf(values[node], first)
            )
        else:
            values[node] = system.draw(node, p)
    return values, weights


def _means(
    inference: Estimator,
    all_draws: Sequence[Draws],
    table: Table,
    copies: int,
    held: Collection[str],
    groups: str,
    forward: bool,
    extreme: Mapping[str, Array],
) -> dict[str, Array]:
    """Each variable's expected value, as draws by rows. Its `extreme` rows hold the mediators."""
    nodes = [node for node in inference.problem.first.equation_of if node not in held]
    found = {node: np.full((len(all_draws[0]), len(table)), np.nan) for node in nodes}
    simulated = {node: np.full(copies * len(table), np.nan) for node in nodes}
    with np.errstate(all="ignore"):
        copied = inference.copies(all_draws, table.values, len(table), copies, groups, alike=True)
        for cells, system in copied:
            rows, system.interpolating = cells[: len(cells) // copies], True
            made = [n for n in system.order if forward and n in found and system.descendants([n])]
            passes: list[tuple[EquationSystem, dict[str, Value]]] = [
                (system, dict.fromkeys(found, True))
            ]
            if extreme:
                passes.append((system.holding(made), {n: own[rows] for n, own in extreme.items()}))
            for own, chosen in passes:
                values, weights = _forward(inference, own, made)
                for node, here in chosen.items():
                    shares = [w for n, w in weights.items() if node in system.descendants([n])]
                    means = expected(own, node, values, made)
                    means = np.broadcast_to(means, (len(all_draws[0]), len(cells)))
                    mean = _weighted(means, math.prod(shares), copies)
                    found[node][:, rows] = np.where(here, mean, found[node][:, rows])
                    here = np.tile(np.broadcast_to(here, len(rows)), copies)
                    simulated[node][cells[here]] = means[0, here]
    if len(all_draws[0]) == 1:
        warn_undefined({n: x.reshape(copies, -1) for n, x in simulated.items()}, table)
    return found


def _weighted(values: Array, weights: Value, copies: int) -> Array:
    """The mean of each row's finite copies."""
    terms, weights = values * weights if np.ndim(weights) else values, weights * np.ones(1)
    terms, weights = (
        x.reshape(len(terms), copies, -1) for x in np.broadcast_arrays(terms, weights)
    )
    if np.isfinite(total := terms.sum(axis=1)).all():
        return np.asarray(total / weights.sum(axis=1))
    finite = np.isfinite(terms)
    return np.asarray(np.sum(terms, axis=1, where=finite) / np.sum(weights, axis=1, where=finite))


def _recentred(values: Array, exact: Array, margin: Margin) -> Array:
    """Rough values moved so that the first is `exact`, on a scale that keeps them in range."""
    family, link = margin.family, LINKS["identity"]
    if np.nanmin(values, initial=1) > 0 and not margin.additive:
        share = family.mean_range[1] == 1 and not (margin.response.trials or family.ordered)
        link = LINKS["logit" if share and np.nanmax(values, initial=0) < 1 else "log"]
    with np.errstate(all="ignore"):
        moved = link.apply(values) - link.apply(values[0]) + link.apply(exact)
        return np.asarray(link.inverse(moved))


def predict(
    inference: Estimator,
    table: Table,
    held: Collection[str],
    groups: str,
    forward: bool,
    observation: bool,
) -> tuple[dict[str, Array], list[str]]:
    """Columns of each variable's mean and the interval of that or of a new `observation`, and
    notes on those that rest on a missing or infinite coefficient.

    A categorical variable gets the probability of each level, with the interval of that.
    """
    found, notes = _predict(inference, table, held, groups, forward, observation)
    records = tuple(n for n in inference.problem.first.equation_of if isinstance(n, Record))
    found = {name: x for name, x in found.items() if not name.startswith(records)}
    levels = {node: own for node, own in inference.categories.items() if node not in held}
    count, ends = max(map(len, levels.values()), default=0), ("", "_lower", "_upper")
    each = [
        _predict(inference.focused(k), table, held, groups, forward, False)[0] for k in range(count)
    ]
    for node, own in levels.items():
        found = {name: x for name, x in found.items() if name not in (node + end for end in ends)}
        for level, columns in zip(own, each, strict=False):
            found |= {f"{node}[{level}]{end}": columns[node + end] for end in ends}
    return found, notes


def _predict(
    inference: Estimator,
    table: Table,
    held: Collection[str],
    groups: str,
    forward: bool,
    observation: bool,
) -> tuple[dict[str, Array], list[str]]:
    problem, parts, caveats = inference.problem, [], dict[str, list[Array]]()
    margins = {m.node: m for point in inference.points for m in point.district.margins}
    mediated = forward and any(
        p in margins and p not in held
        for s in problem.specs.values()
        for e in s.equations
        for p in e.columns
        if p != e.node
    )
    # Mirrored copies make linear means exact, so only the others need many.
    curved = not all(_is_linear(point.district) for point in inference.points)
    noisy = curved and (mediated or any(point.district.random for point in inference.points))
    fine, coarse = (4000, 200 if len(table) <= 50 else 60) if noisy else (2, 2)
    stacked = inference.stacked(
        400 if noisy or observation else 4000 if len(table) <= 2000 else 1000
    )
    rng, size = np.random.default_rng(0), 500 if observation or not noisy else 60
    if linked := forward and is_linked(problem, margins.keys() - {*held}):
        size = len(table)
    for first in progress.each("sets of rows", range(0, len(table), size)):
        own = table.take(np.arange(first, min(first + size, len(table))))
        if linked:
            exact, rough = linked_means(inference, own, held, groups, curved)
        else:
            far = extremes.extreme_rows(inference, own, held, groups) if curved and mediated else {}
            how = held, groups, forward, far
            exact = _means(inference, inference.points, own, fine, *how)
            rough = _means(inference, stacked, own, 2 if observation else coarse, *how)
        if observation:
            drawn = replicates(problem, inference.uncertain(2000), own, rng, groups, forward, held)
        columns: dict[str, Array] = {}
        for node, values in rough.items():
            found = inference.summarise(_recentred(values, exact[node][0], margins[node]))
            caveats.setdefault(node, []).append(np.array(inference.caveats(values)))
            ends = (
                inference.limits(drawn[node]) if observation else [found["lower"], found["upper"]]
            )
            missing, at_limit = caveats[node][-1]
            each = np.where(missing | np.isnan(exact[node][0]), np.nan, [found["estimate"], *ends])
            each[at_limit & (np.abs(each) < 1e-15) & margins[node].family.censored] = 0.0
            columns |= dict(zip((node, f"{node}_lower", f"{node}_upper"), each, strict=True))
        parts.append(columns)
    notes = [note for node, own in caveats.items() for note in _notes(node, table, *np.hstack(own))]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, notes


def _notes(node: str, table: Table, missing: Array, penalised: Array) -> Iterator[str]:
    if missing.any():
        yield f"In {table.where(missing)}, '{node}' {MISSING}, so it is missing."
    if penalised.any():
        yield f"In {table.where(penalised)}, the mean of '{node}' is {PENALISED}."


def unknown_rows(
    inference: Estimator, table: Table, held: Collection[str], groups: str, forward: bool
) -> dict[str, Array]:
    """By variable, the rows that need an aliased coefficient, with a warning if there are any."""
    if not any(point.district.aliases for point in inference.points):
        return {}
    if forward and is_linked(
        inference.problem, inference.problem.first.equation_of.keys() - {*held}
    ):
        means = linked_means(inference, table, held, groups, curved=False)[1]
    else:
        means = _means(inference, inference.stacked(20), table, 2, held, groups, forward, {})
    found = {node: inference.caveats(values)[0] for node, values in means.items()}
    for note in (n for node, rows in found.items() for n in _notes(node, table, rows, rows[:0])):
        warn(note)
    return {node: rows for node, rows in found.items() if rows.any()}


def _is_linear(district: District) -> bool:
    columns = [column for channel in district.channels for column in channel.columns]
    plain = all(len(c.pieces) <= 1 and all(piece.linear for piece in c.pieces) for c in columns)
    sloped = any(effect.column.pieces for term in district.random for effect in term.effects)
    offset = any(channel.offsets for channel in district.channels)
    return plain and not (sloped or offset) and all(margin.additive for margin in district.margins)


def response_curve(
    inference: Estimator, table: Table, cause: str, outcome: str, grid: Array
) -> dict[str, Array]:
    """The outcome's mean over one group's rows, with the cause set to each value in turn."""
    if levels := inference.categories.get(outcome):
        warn(f"The curve is the probability that '{outcome}' is '{levels[1]}'.")
    return simulation.response_curve(Population(inference, table, {}), cause, outcome, grid)
