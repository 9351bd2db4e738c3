"""Random-effect statements to `RandomTerm`s."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayes_psem.compiler.layout import Layout
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.compiler.shrunk_terms import Effect, RandomTerm
from bayes_psem.data.design import aliased_columns, expand
from bayes_psem.data.table import Table
from bayes_psem.families.links import LINKS
from bayes_psem.numerics import Array
from bayes_psem.spec import Equation
from bayes_psem.spec.statements import Random


def grouping(table: Table, factor: Sequence[str]) -> tuple[Array, Array]:
    """Each level's values in the grouping columns, and each row's level."""
    _, first, codes = np.unique(table.values[factor[0]], return_index=True, return_inverse=True)
    for name in factor[1:]:
        distinct, inverse = np.unique(table.values[name], return_inverse=True)
        _, first, codes = np.unique(
            codes * len(distinct) + inverse, return_index=True, return_inverse=True
        )
    return np.column_stack([table.values[name][first] for name in factor]), codes


def is_repeated(values: Array, codes: Array) -> bool:
    """Whether values are constant within each level, in too many rows for that to be chance."""
    one = np.zeros(codes.max() + 1)
    one[codes] = values
    return len(codes) > len(one) + 3 and np.array_equal(one[codes], values)


def effect_columns(effects: Sequence[Effect], table: Table) -> Array:
    """Effects by rows: what each effect is multiplied by."""
    return np.array([e.column.evaluate(table.values) * np.ones(len(table)) for e in effects])


def random_terms(
    equations: Sequence[Equation], margins: Sequence[Margin], layout: Layout
) -> tuple[RandomTerm, ...]:
    """The district's terms. Statements with one id make one term."""
    gathered: dict[object, tuple[Random, list[Effect]]] = {}
    seen: set[tuple[str, frozenset[str]]] = set()
    for equation, margin in zip(equations, margins, strict=True):
        for name, head, formula in margin.formulas(equation):
            for random in formula.random:
                columns = expand(random.terms, random.intercept, layout.table, layout.rows.weights)
                for column in columns:
                    effect = Effect(margin.channels[name], column, f"{head} ~ {column.label}")
                    if (effect.label, frozenset(random.factor)) in seen:
                        raise random.at.error(f"'{effect.label}' already varies over these groups.")
                    seen.add((effect.label, frozenset(random.factor)))
                    key = random.shared_id or (head, random, random.correlated or column)
                    first, effects = gathered.setdefault(key, (random, []))
                    if set(first.factor) != set(random.factor):
                        raise random.at.error(
                            f"The id '{random.shared_id}' is already used with "
                            f"'{':'.join(first.factor)}'. One id needs one grouping factor."
                        )
                    effects.append(effect)
    return tuple(_term(random, effects, margins, layout) for random, effects in gathered.values())


def _term(
    random: Random, effects: list[Effect], margins: Sequence[Margin], layout: Layout
) -> RandomTerm:
    table, name = layout.table, ":".join(random.factor)
    keys, codes = grouping(table, random.factor)
    z = effect_columns(effects, table)
    _check(random, effects, z, len(keys), margins, layout)
    groups, stratum = strata(codes, len(keys), layout)
    owners = [layout.channels[effect.channel].owner for effect in effects]
    sd, cor = [], []
    for group in groups:
        sds, cors = [], []
        for i, (effect, owner) in enumerate(zip(effects, owners, strict=True)):
            label = f"sd({effect.label} | {name})"
            sds.append(Parameter(label, group, "random", owner, LINKS["fold"]))
            for j, earlier in enumerate(effects[:i]):
                label = f"cor({earlier.label}, {effect.label} | {name})"
                cors.append(Parameter(label, group, "random", owner, LINKS["angle"], partial=j > 0))
        sd.append(layout.add(sds))
        cor.append(layout.add(cors))
    levels = tuple(":".join(map(table.level, random.factor, key)) for key in keys.tolist())
    return RandomTerm(
        random.factor, levels, keys, codes, tuple(effects), z, stratum, np.array(sd), np.array(cor)
    )


def strata(codes: Array, count: int, layout: Layout) -> tuple[list[str | None], Array]:
    """Each group has its own variances, unless some level spans groups."""
    stratum = np.full(count, -1)
    for k, group in enumerate(layout.rows.groups):
        levels = codes[layout.rows.inside(group)]
        if np.any(stratum[levels] >= 0):
            return [None], np.zeros(count, dtype=int)
        stratum[levels] = k
    return list(layout.rows.groups), stratum


def _check(
    random: Random,
    effects: list[Effect],
    z: Array,
    count: int,
    margins: Sequence[Margin],
    layout: Layout,
) -> None:
    name = ":".join(random.factor)
    if count == 1:
        raise random.at.data_error(
            f"'{name}' has one level in the rows used, so no variance among its levels can "
            "be estimated. Remove the random effect."
        )
    for margin in margins:
        own = [j for j, effect in enumerate(effects) if effect.channel == margin.channels["mu"]]
        spread = layout.channels[margin.channels["sigma"]] if margin.least_squares else None
        if (
            own
            and spread
            and len(spread.index)
            and not spread.offsets
            and layout.rows.count <= count
        ):
            raise random.at.data_error(
                f"'{name}' has one row for each of its {count} levels, so for the Gaussian "
                f"response '{margin.node}' its variance cannot be told from the residual "
                "variance. Remove the random effect."
            )
        slopes = any(effects[j].column.pieces for j in own)
        if slopes and (found := aliased_columns(z[own].T)):
            label = effects[own[min(found)]].label
            raise random.at.data_error(f"The random slope '{label}' is constant or collinear.")
