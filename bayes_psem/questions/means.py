"""Marginal means, and their pairwise differences.

    mean(level) = the average over the fitted rows of E[y | factor = level, other parents]

The other parents stay as observed, and random effects are integrated out. In a linear equation
without interactions, that is the proportionally weighted mean of Searle, Speed & Milliken (1980).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from string import ascii_letters
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.compiler.problem import Problem
from bayes_psem.data.table import Table
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.effects.forward.noise import dimensions, draw_noise, preset
from bayes_psem.effects.forward.row_keys import in_key_order
from bayes_psem.effects.measurement import moments
from bayes_psem.effects.mediation.decomposition import (
    check_variables,
    has_levels,
    moderator_settings,
)
from bayes_psem.effects.mediation.population import Population, group_rows, moderated
from bayes_psem.effects.mediation.simulated_rows import even_sample, plain_sample
from bayes_psem.errors import SpecError, choose, listed, suggest
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.rows import Row
from bayes_psem.numerics import Array
from bayes_psem.questions.answers import ADJUSTMENTS, Answers, Test, ask
from bayes_psem.questions.hypotheses import answer_table, as_rows

MOST, FEW = 60, 12
"""The most means in one comparison, and the most values of a number that count as its levels."""
_SIMULATED, _CELLS = 16_384, 30_000_000
"""Rows that integrate random effects out, and about how many predictions the draws may take."""

Setting = dict[str, float]


def _read_by(problem: Problem, response: str, by: object) -> list[str]:
    """The variables whose levels are compared."""
    if not isinstance(response, str) or response not in problem.first.equation_of:
        choices = suggest(str(response), problem.first.equation_of)
        raise SpecError(f"'{response}' has no equation, so it has no marginal means. {choices}")
    equations = (spec.equation_of[response] for spec in problem.specs.values())
    parents = [
        *dict.fromkeys(n for e in equations for n in e.predictors),
        *filter(None, [problem.group]),
    ]
    if by is None:
        factors = [name for name in parents if has_levels(problem, name)]
        if len(factors) != 1:
            raise SpecError(
                f"Name the cause of '{response}' to compare, with by=. {suggest('', parents)}"
            )
        return factors
    names = [by] if isinstance(by, str) else by
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise SpecError(f"by takes a variable's name, or a list of them, not {by!r}.")
    check_variables(problem, "by", (name for name in names if name != problem.group))
    if others := [name for name in names if name not in parents]:
        raise SpecError(
            f"The equation of '{response}' does not use {listed(others)}, so its means would all "
            "be equal. effects() follows a cause through its mediators."
        )
    return list(dict.fromkeys(names))


def _levels(problem: Problem, name: str, at: Mapping[str, Any]) -> Sequence[float]:
    if name in at:
        return [own[name] for own in moderator_settings(problem, {name: at[name]})]
    if len(codes := problem.table.codes(name)) > FEW and not has_levels(problem, name):
        raise SpecError(f"'{name}' is a number. Choose its values, as in at={{'{name}': [0, 1]}}.")
    return list(codes)


def _on_scores(fitted: Fitted, table: Table, names: Sequence[str]) -> Table:
    """With each hidden cause's plausible values moved, so that they average as its scores do."""
    values, districts = dict(table.values), (point.district for point in fitted.points)
    normal = {m.node for d in districts for m in d.margins if m.node in d.hidden and m.additive}
    for name in (name for name in names if name in normal):
        rows, scores, _ = moments(
            next(d for d in fitted.completed if name in d.district.nodes), name
        )
        apart = pd.Series(scores, rows).reindex(table.rows).to_numpy() - values[name]
        if (drawn := ~(np.abs(apart) <= 1e-9 * values[name].std())).any():
            values[name] = values[name] + drawn * np.nanmean(apart[drawn])
    return replace(table, values=values)


class _Cells:
    """One response's mean over some rows, under each of several settings."""

    def __init__(self, fitted: Fitted, response: str, table: Table, focus: int) -> None:
        self.response, self.problem = response, replace(fitted.filled, focus=focus)
        self.home = next(k for k, p in enumerate(fitted.points) if response in p.district.nodes)
        point, problem = fitted.points[self.home], self.problem
        margin = point.district.margins[point.district.nodes.index(response)]
        read = [name for name in problem.columns([response]) if name != response]
        self.table = in_key_order(
            problem, _on_scores(fitted, table.complete(read), read), response, response
        )
        count, size = len(self.table), dimensions([point])
        if point.district.random and not margin.additive:
            self.sample = even_sample(count, size, max(_SIMULATED, 2 * count))
        else:
            self.sample = plain_sample(count, size, count)
        rows = Population(fitted.estimator(0.95), self.table, {})
        self.weights = rows.weights(response, self.table)[self.sample.rows]
        self.medians: dict[str, bool] = {}

    def mean(self, draws: Draws, setting: Setting, group: str | None) -> Array:
        problem, table = self.problem, self.table
        whole = moderated(problem, table, setting).values
        values = {name: column[self.sample.rows] for name, column in whole.items()}
        if problem.group in setting:
            group = table.level(str(problem.group), setting[str(problem.group)])
        found, size = [], max(1, 200_000 // len(self.sample))
        for own in (draws.take(slice(k, k + size)) for k in range(0, len(draws), size)):
            noise = draw_noise(problem, [own], values, preset(self.sample.scores), "new", True)
            system = EquationSystem(problem, [own], group, values, noise)
            system.medians = self.medians
            each = system.mean(self.response, system.params(self.response, values))
            each = np.broadcast_to(each, (len(own), len(self.sample)))
            found.append(each @ self.weights / self.weights.sum())
        return np.concatenate(found)


@dataclass(frozen=True)
class _Family:
    """Means that are compared with each other. `head` holds what their rows share."""

    head: Row
    names: list[str]
    answers: Answers

    def pairs(self, adjust: str) -> list[Row]:
        """Each later mean less each earlier one."""
        count, eye = len(self.names), np.eye(len(self.names))
        if not (pairs := list(combinations(range(count), 2))):
            return []
        differences = self.answers.combined(np.array([eye[j] - eye[i] for i, j in pairs]).T)
        rows = as_rows(differences.columns(Test(0, count, adjust)))
        return [
            self.head | row | {"contrast": f"{self.names[j]} - {self.names[i]}", "pair": (i, j)}
            for (i, j), row in zip(pairs, rows, strict=True)
        ]

    def letters(self, rows: list[Row], level: float) -> list[str]:
        """Means share a letter unless they differ clearly. Letters rise with the means."""
        import networkx as nx

        alike = nx.empty_graph([k for k, row in enumerate(rows) if np.isfinite(row["estimate"])])
        unclear = (r["pair"] for r in self.pairs("tukey") if not r["p_adjusted"] < 1 - level)
        alike.add_edges_from(pair for pair in unclear if all(k in alike for k in pair))
        sets = sorted(
            nx.find_cliques(alike), key=lambda own: sorted(rows[k]["estimate"] for k in own)
        )
        named = list(zip(ascii_letters, sets, strict=False)) if len(sets) <= 52 else []
        return ["".join(letter for letter, own in named if k in own) for k in range(len(rows))]


def _families(
    fitted: Fitted, response: str, by: list[str], at: Mapping[str, Any] | None, level: float
) -> Iterator[_Family]:
    problem, table = fitted.filled, fitted.filled.table
    moderator_settings(problem, at)
    if response in (at := at or {}):
        raise SpecError("at sets causes, which cannot be the response.")
    cells = [
        dict(zip(by, own, strict=True)) for own in product(*(_levels(problem, n, at) for n in by))
    ]
    if len(cells) > MOST:
        raise SpecError(
            f"That makes {len(cells):,} means, and the limit is {MOST}. Choose some with at=."
        )
    names = [", ".join(table.level(*item) for item in cell.items()) for cell in cells]
    groups = [(None, table)] if problem.group in by else list(group_rows(problem))
    others = moderator_settings(problem, {k: v for k, v in at.items() if k not in by})
    categories = enumerate(fitted.estimator(level).categories.get(response, ("",)))
    for (group, rows), held, (focus, category) in product(groups, others, categories):
        own = _Cells(fitted, response, rows, focus)
        settings = [cell | held for cell in cells]

        def question(
            all_draws: Sequence[Draws],
            own: _Cells = own,
            each: list[Setting] = settings,
            group: str | None = group,
        ) -> Array:
            return np.column_stack([own.mean(all_draws[own.home], one, group) for one in each])

        draws = 2 * int(np.clip(_CELLS // (len(own.sample) * len(cells)), 400, 4000) // 2)
        answers = ask(fitted, question, [own.home], level, draws)
        setting = ", ".join(f"{name} = {table.level(name, code)}" for name, code in held.items())
        outcome = f"{response}[{category}]" if category else response
        yield _Family({"group": group, "at": setting, "outcome": outcome}, names, answers)


def _table(fitted: Fitted, rows: list[Row], by: list[str], index: str, *more: str) -> pd.DataFrame:
    shared = [name for name in ("at", "outcome") if len({row[name] for row in rows}) > 1]
    shared = ["at", *shared] if rows and rows[0]["at"] and "at" not in shared else shared
    table = answer_table(fitted, rows, index, *more, *shared)
    table = table[[*shared, *table.columns.drop(shared)]]
    return table.droplevel("group") if fitted.problem.group in by else table


def means(
    fitted: Fitted, response: str, by: object, at: Mapping[str, Any] | None, level: float
) -> pd.DataFrame:
    """A row for each level, within each group and each setting of `at`."""
    names, rows = _read_by(fitted.problem, response, by), []
    for family in _families(fitted, response, names, at, level):
        own = as_rows(family.answers.columns())
        for row, name, letters in zip(own, family.names, family.letters(own, level), strict=True):
            rows.append(family.head | row | {"level": name, "letters": letters})
    table, days = _table(fitted, rows, names, "level", "letters"), fitted.problem.table.days
    for name in ("estimate", "lower", "upper") if response in days else ():
        table[name] = pd.Series(days[response].restore(table[name].to_numpy(), name)).array
    return table


def contrasts(
    fitted: Fitted,
    response: str,
    by: object,
    at: Mapping[str, Any] | None,
    adjust: str,
    level: float,
) -> pd.DataFrame:
    """A row for each pair of those levels."""
    names, adjust = _read_by(fitted.problem, response, by), choose("adjust", adjust, ADJUSTMENTS)
    rows = [
        row for own in _families(fitted, response, names, at, level) for row in own.pairs(adjust)
    ]
    return _table(fitted, rows, names, "contrast")
