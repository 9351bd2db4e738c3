"""The parts of result tables that do not depend on how the model was fitted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem.compiler.district import District, Margin
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.rows import weights_of
from bayes_psem.copulas.pairs import PairCopula
from bayes_psem.copulas.vine import Vine
from bayes_psem.errors import SpecError
from bayes_psem.numerics import Array
from bayes_psem.spec import Tie

Row = dict[str, Any]


def tails(level: float) -> Array:
    """The two probabilities that bound an interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise SpecError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return np.array([1 - level, 1 + level]) / 2


def frame(
    problem: Problem, rows: list[Row], columns: Sequence[str], index: str | None = None
) -> pd.DataFrame:
    """A table. In a multigroup model it is sorted by group, which leads its index or columns."""
    names = [*([index] if index else []), *columns]
    if problem.group is None:
        table = pd.DataFrame(rows, columns=names)
        return table.set_index(index) if index else table
    order = [*problem.specs, None]
    rows = sorted(rows, key=lambda row: order.index(row["group"]))
    rows = [row | {"group": problem.group_values[row["group"]]} for row in rows]
    table = pd.DataFrame(rows, columns=["group", *names])
    return table.set_index(["group", index]) if index else table


def in_model_order(problem: Problem, rows: list[Row]) -> list[Row]:
    """Rows sorted by their `owner`'s place in the text."""
    place = {node: i for i, node in enumerate(problem.first.equation_of)}
    return sorted(rows, key=lambda row: place[row["owner"]])


def by_group(problem: Problem, district: District) -> Iterator[tuple[str | None, Margin, Array]]:
    """Each margin in each group, with the group's indicator."""
    for group, member in problem.members.items():
        inside = member.evaluate(district.table.values) if member else np.ones(len(district.table))
        for margin in district.margins:
            yield group, margin, inside


@dataclass(frozen=True)
class Dependence:
    """Where one `~~` of one group lies in `theta`, and the row that describes it."""

    row: Row
    copula: PairCopula
    index: int


def dependences(district: District) -> Iterator[Dependence]:
    """A district's `~~`."""
    for joint in district.joints:
        nodes = [district.nodes[member] for member in joint.members]
        for tie, channels in zip(joint.ties, joint.channels, strict=True):
            held: tuple[int, ...] = ()
            if isinstance(joint.copula, Vine):
                held = joint.copula.given(nodes.index(tie.a), nodes.index(tie.b))
            row = {"a": tie.a, "b": tie.b, "copula": tie.copula_text}
            row["given"] = tuple(sorted(nodes[k] for k in held))  # type: ignore[assignment]
            for i in district.channels[channels[0]].index:
                group = {"group": district.parameters[i].group}
                yield Dependence(row | group, PairCopula(tie.copula, tie.rotation), int(i))


def given_correlations(problem: Problem, level: float) -> Iterator[Row]:
    """Pearson's correlation for each `~~` between given variables, which is not a parameter."""
    for group, spec in problem.specs.items():
        for tie in (tie for tie in spec.ties if tie.a not in spec.equation_of):
            row = {
                "group": group,
                "a": tie.a,
                "b": tie.b,
                "copula": "none (both given)",
                "given": (),
            }
            yield row | _pearson(problem, group, tie, level)


def _pearson(problem: Problem, group: str | None, tie: Tie, level: float) -> Row:
    equation, member = problem.specs[group].equations[0], problem.members[group]
    shared = all(e.weights == equation.weights for e in problem.specs[group].equations)
    counted = equation.weights.names if equation.weights and shared else ()
    table = problem.table.complete([tie.a, tie.b, *counted])
    table = table.take(member.evaluate(table.values) > 0) if member else table
    if any(len(table.levels.get(name, ())) > 2 for name in tie.pair):
        return {}
    weights = weights_of(equation, table) if counted else np.ones(len(table))
    n = weights.sum()
    with np.errstate(all="ignore"):
        covariance = np.cov(table.values[tie.a], table.values[tie.b], aweights=weights)
        r = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
        se = np.sqrt((1 - r * r) / (n - 2))
        lower, upper = np.tanh(np.arctanh(r) + special.ndtri(tails(level)) / np.sqrt(n - 3))
        p = 2 * special.stdtr(n - 2, -abs(r) / se)
    tau = 2 / np.pi * np.arcsin(r)
    return {"estimate": r, "se": se, "sd": se, "p": p, "lower": lower, "upper": upper, "tau": tau}


def random_effect_rows(
    district: District, columns: Sequence[dict[str, Array]]
) -> list[pd.DataFrame]:
    """One frame for each effect. `columns` holds, for each term, arrays of levels by effects."""
    return [
        pd.DataFrame(
            {
                "response": district.channels[effect.channel].owner,
                "label": effect.label,
                "factor": term.name,
                "level": term.levels,
            }
            | {name: values[:, j] for name, values in own.items()}
        )
        for term, own in zip(district.random, columns, strict=True)
        for j, effect in enumerate(term.effects)
    ]


def stacked(frames: list[pd.DataFrame], spread: str) -> pd.DataFrame:
    """The frames of `random_effect_rows` as one."""
    columns = ["response", "label", "factor", "level", "estimate", spread, "lower", "upper"]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)
