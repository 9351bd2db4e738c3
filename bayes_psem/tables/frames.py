"""From rows to data frames, in the order and with the index that every table has."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.rows import Row
from bayes_psem.numerics import Array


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


def labelled(fitted: Fitted, found: pd.DataFrame) -> pd.DataFrame:
    """A table that says by which method its optimum was found, if it has one."""
    if fitted.method:
        found.attrs["method"] = fitted.method
    return found.assign(fitted_by="ifm") if fitted.method == "ifm" else found


def table(
    fitted: Fitted, rows: list[Row], columns: Sequence[str], index: str | None = None
) -> pd.DataFrame:
    """A `frame` of a result's rows, `labelled`."""
    return labelled(fitted, frame(fitted.problem, rows, columns, index))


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
