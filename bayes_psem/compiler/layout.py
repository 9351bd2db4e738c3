"""Collect a district's channels and parameters as they are compiled."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_psem.compiler.parameters import Parameter
from bayes_psem.compiler.row_parts import Channel
from bayes_psem.compiler.rows import Rows
from bayes_psem.compiler.shrunk_terms import Smooth
from bayes_psem.data.arithmetic import finite, freeze
from bayes_psem.data.design import aliased_columns, anchored, expand, matrix
from bayes_psem.data.pieces import Column
from bayes_psem.data.table import Table
from bayes_psem.families.base import Extra
from bayes_psem.families.links import LINKS
from bayes_psem.numerics import Array
from bayes_psem.spec import Formula
from bayes_psem.spec.derived import own_names


@dataclass
class Layout:
    """A district under construction."""

    rows: Rows
    channels: list[Channel] = field(default_factory=list)
    parameters: list[Parameter] = field(default_factory=list)
    smooths: list[Smooth] = field(default_factory=list)

    @property
    def table(self) -> Table:
        """The data in its rows."""
        return self.rows.table

    def add(self, parameters: Sequence[Parameter]) -> Array:
        """Append parameters, and return their positions."""
        self.parameters += parameters
        return np.arange(len(self.parameters) - len(parameters), len(self.parameters))

    def constant(
        self,
        owner: str,
        name: str,
        label: str,
        kind: str,
        extra: Extra | None,
        groups: Sequence[str | None] | None = None,
    ) -> int:
        """A channel with one parameter for each group, or for each of `groups`."""
        link = LINKS[extra.link if extra else "identity"]
        groups = list(self.rows.groups) if groups is None else groups
        columns = tuple(Column(within=self.rows.groups[group]) for group in groups)
        index = self.add([Parameter(label, group, kind, owner, link) for group in groups])
        design = matrix(columns, self.table)
        self.channels.append(Channel(owner, name, columns, design, index, extra=extra))
        return len(self.channels) - 1

    def predicted(
        self,
        owner: str,
        name: str,
        formulas: Mapping[str | None, Formula],
        kind: Callable[[Column], str],
        head: str,
        extra: Extra | None = None,
        centred: Collection[str] = (),
    ) -> int:
        """A channel with each group's formula. `head` starts its labels.

        If the owner is among the `centred`, so is each of its columns that reads none of those.
        """
        columns = tuple(c for group, f in formulas.items() for c in self._columns(f, group))
        if owner in centred:
            columns = tuple(self._centred(column, centred) for column in columns)

        def parameter(column: Column) -> Parameter:
            own_kind = "smooth" if column.penalised else kind(column)
            return Parameter(f"{head} ~ {column.label}", column.group, own_kind, owner)

        index = self.add([parameter(column) for column in columns])
        members: dict[tuple[str | None, str, str | None], list[int]] = {}
        for column, i in zip(columns, index, strict=True):
            if column.penalised:
                members.setdefault((column.smooth, column.bends, column.group), []).append(i)
        for (smooth, bends, group), own in members.items():
            label, link = f"sd({head} ~ {bends})", LINKS["fold"]
            (sd,) = self.add([Parameter(label, group, "smoothness", owner, link)])
            straight = [
                (c.smooth, c.group, c.penalised, c.added_for) == (smooth, group, False, None)
                for c in columns
            ]
            at = len(self.channels), np.array(own), int(sd), index[straight]
            self.smooths.append(Smooth(f"{head} ~ {smooth}", group, *at))
        written = next(iter(formulas.values())).offsets
        offsets = tuple(freeze(offset, self.table, self.rows.weights) for offset in written)
        offset = sum((finite(offset, self.table) for offset in offsets), np.float64(0))
        design = matrix(columns, self.table)
        self.channels.append(Channel(owner, name, columns, design, index, offsets, offset, extra))
        return len(self.channels) - 1

    def _centred(self, column: Column, unseen: Collection[str]) -> Column:
        names = [name for piece in column.pieces for name in piece.expr.names]
        if not names or any(name in unseen for name in names):
            return column
        values = Column(column.pieces).evaluate(self.table.values)
        return replace(column, shift=float(np.average(values, weights=self.rows.weights)))

    def _columns(self, formula: Formula, group: str | None) -> list[Column]:
        within = self.rows.groups[group]
        own = expand(formula.terms, formula.intercept, self.table, self.rows.weights)
        columns = [replace(column, within=within) for column in own] if within else own
        if not formula.added:
            return columns
        rows = self.rows.inside(group) * self.rows.weights
        for expr in formula.added:
            if any(np.ptp(self.table.values[name]) == 0 for name in own_names(expr)):
                continue
            for column in expand([(expr,)], True, self.table, self.rows.weights)[1:]:
                # With no intercept to absorb it, a variable's origin would change the test.
                mean = np.average(column.evaluate(self.table.values), weights=rows)
                shift = 0.0 if formula.intercept else float(mean)
                columns.append(Column(column.pieces, shift, within, expr.names[0]))
        aliased = aliased_columns(anchored(columns, matrix(columns, self.table)))
        return [c for j, c in enumerate(columns) if j not in aliased or c.added_for is None]
