"""A district's data as PyMC variables.

`Inputs` serves `Model.sample`, whose data never change. `OpenInputs` serves the models that users
get: all that varies by row is a `pm.Data`, behind checks that say what new values cannot mean.
The checks are part of the graph, so that they outlast `pm.do`.
"""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.bayes.submodels.symbolic import held
from bayes_psem.bayes.tensors import Tensor
from bayes_psem.errors import DataError, listed
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import number_text


def required(value: Tensor, condition: Tensor, message: str) -> Tensor:
    """`value`, whose evaluation raises a `DataError` unless `condition` holds throughout."""
    # PyTensor writes the message into C source as it stands.
    plain = message.encode("ascii", "replace").decode().translate(str.maketrans('"\\\n\r', "'/  "))
    return CheckAndRaise(DataError, plain)(value, pt.all(condition))


def has_gaps(data: Tensor, mask: Array) -> Tensor:
    """Whether a column holds NaN just where `mask` says. Their lengths may differ."""
    own = pt.as_tensor(np.append(mask, False))[pt.minimum(pt.arange(data.shape[0]), len(mask))]
    return pt.all(pt.eq(pt.isnan(data), own)) & pt.eq(pt.isnan(data).sum(), mask.sum())


class Inputs(dict[str, Tensor]):
    """The data's columns as `pm.Data`, each made when it is first read."""

    def __init__(self, model: pm.Model, plan: Plan) -> None:
        self.model, self.plan, self.district = model, plan, plan.district
        self.rows = plan.rows[0]

    def __missing__(self, column: str) -> Tensor:
        name = self.plan.names(f"{column}_data", self.rows)
        if name not in self.model.named_vars:
            pm.Data(name, self.district.table.values[column], dims=self.rows)
        return self.model[name]

    @property
    def count(self) -> Tensor:
        """The number of rows."""
        return self.model.dim_lengths[self.rows]

    def codes(self, k: int) -> Tensor:
        """Each row's level of a random term."""
        return held(self.district.random[k].codes)

    def tied_to_levels(self, k: int, value: Tensor) -> Tensor:
        """A value that was made for a random term's own levels."""
        return value

    def weights(self) -> Tensor:
        """Each row's weight."""
        return held(self.district.rows.weights)

    def impute(self, node: str, drawn: Tensor) -> None:
        """Put a variable in a column's gaps."""
        mask, column = self.district.gaps[node], self.district.table.values[node]
        self[node] = held(column * ~mask)[held(np.flatnonzero(mask))].inc(drawn)

    def responses(self, name: str, nodes: tuple[str, ...], dims: tuple[str, ...]) -> Tensor:
        """The data of an observed variable: a column, or with two `dims` one for each node."""
        y = np.column_stack([self.column(node) for node in nodes])
        return self._data(self.plan.names(f"{name}_observed"), y if dims[1:] else y[:, 0], dims)

    def column(self, node: str) -> Array:
        """A column's values, with NaN in its gaps."""
        values = self.district.table.values[node]
        return np.where(self.district.gaps.get(node, False), np.nan, values)

    def _data(self, name: str, values: Array, dims: tuple[str, ...] | None) -> Tensor:
        if name not in self.model.named_vars:
            # `pm.Data` refuses NaN, though its variable can hold it.
            data = pm.Data(name, np.nan_to_num(values), dims=dims)
            if np.isnan(values).any():
                data.set_value(values)
                self.model.gapped.add(name)
        return self.model[name]


class OpenInputs(Inputs):
    """Data that users may replace, in a `Submodel`."""

    def __init__(self, model: pm.Model, plan: Plan) -> None:
        super().__init__(model, plan)
        self._imputed: dict[str, Tensor] = {}
        columns = [column for channel in self.district.channels for column in channel.columns]
        columns += [effect.column for term in self.district.random for effect in term.effects]
        pieces = [p for column in columns for p in (*column.pieces, column.within) if p]
        self._factors = {p.expr.head for p in pieces if p.level is not None}

    def __missing__(self, column: str) -> Tensor:
        name, table = self.plan.names(f"{column}_data", self.rows), self.district.table
        data = self._by_row(self._data(name, self.column(column), (self.rows,)))
        if column in self._factors or column in table.levels:
            codes = {table.level(column, code): float(code) for code in table.codes(column)}
            self.model.factor_codes[name] = codes
        if column in self._factors:
            known = listed(f"{number_text(code)} for {level}" for level, code in codes.items())
            data = required(
                data,
                pt.any(pt.eq(data[:, None], held([*codes.values()])), axis=1),
                f"'{name}' holds a code that is no fitted level of the factor. Use {known}.",
            )
        if column in self._imputed:
            data = required(
                data,
                pt.all(~pt.isnan(data)) | has_gaps(data, self.district.gaps[column]),
                f"'{name}' has gaps other than those that are imputed. Fill them in.",
            )
            data = pt.switch(pt.isnan(data), self.stand_ins(column), data)
        self[column] = data
        return data

    @property
    def count(self) -> Tensor:
        count, structure = super().count, next(iter(self.district.correlations.values()), None)
        if structure is None:
            return count
        return required(
            count,
            pt.eq(count, len(structure.keys)),
            f"The {structure.kind} correlation of '{self.district.name}' is among its "
            f"{len(structure.keys)} fitted rows, so this model cannot take other rows. Its "
            "predictors may change in those rows.",
        )

    def _by_row(self, data: Tensor) -> Tensor:
        message = f"'{data.name}' needs one value for each '{self.rows}'. Set it with the others."
        return required(data, pt.eq(data.shape[0], self.count), message)

    def codes(self, k: int) -> Tensor:
        term, dim = self.district.random[k], self.plan.levels[k][0]
        name = self.plan.names(f"{dim}_index", self.rows, term.codes.tobytes())
        codes = self._by_row(self._data(name, term.codes, (self.rows,)))
        self.model.indexed_dims[name] = dim
        return required(
            codes,
            (codes >= 0) & (codes < self.tied_to_levels(k, self.model.dim_lengths[dim])),
            f"'{name}' holds a position that is no level of '{dim}'. Positions count from 0. To "
            f"predict for new levels, give '{dim}' new coordinates.",
        )

    def tied_to_levels(self, k: int, value: Tensor) -> Tensor:
        term, dim = self.district.random[k], self.plan.levels[k][0]
        if term.structure is None and len(term.sd) == 1:
            return value
        reason = "a place in the correlation" if term.structure else "its group's deviation"
        return required(
            value,
            pt.eq(self.model.dim_lengths[dim], len(term.levels)),
            f"'{dim}' must keep its {len(term.levels)} levels, because each has {reason}.",
        )

    def weights(self) -> Tensor:
        # With no dimension, so that predictions for new rows need no weights.
        name = self.plan.names(f"{'_'.join(self.district.nodes)}_weights")
        data = self._by_row(self._data(name, self.district.rows.weights.astype(float), None))
        return required(data, data >= 0, f"'{name}' holds a negative weight.")

    def impute(self, node: str, drawn: Tensor) -> None:
        self._imputed[node] = drawn

    def stand_ins(self, node: str) -> Tensor:
        """A possible value for each row, which in a gap that is imputed is its variable."""
        values = held(self.district.table.values[node])
        if node in self._imputed:
            mask = self.district.gaps[node]
            values = (values * held(~mask))[held(np.flatnonzero(mask))].inc(self._imputed[node])
        return values[pt.arange(self.count) % len(self.district.table)]
