"""PyMC variables whose values are correlated by a `Structure`.

    log p(y) = sum_i (log phi(w_i) - log sd_i) + log det W,  w = W (y - mean) / sd

for the standard normal density phi and the structure's whitening map W.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_psem.bayes.submodels.observed import RowDistribution, log_jacobian
from bayes_psem.bayes.submodels.symbolic import double_precision
from bayes_psem.bayes.submodels.tabulated import Tabulated
from bayes_psem.bayes.tensors import Tensor
from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.data.arithmetic import Values
from bayes_psem.likelihood.generate import draw_responses
from bayes_psem.likelihood.marginal.row_density import joined_log_density
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.structures import Structure


class Correlated:
    """`mean + sd * e` for correlated standard normals e; with a `margin`, on its response's
    scale. A `table` gives the density of e.
    """

    def __init__(
        self, structure: Structure, margin: Margin | None = None, table: Tabulated | None = None
    ) -> None:
        self.structure, self.margin, self.table = structure, margin, table
        self.logged = bool(margin and margin.family.logged)

    def logp(self, value: Tensor, mean: Tensor, sd: Tensor, *values: Tensor) -> Tensor:
        """The joint log density."""
        with double_precision():
            y = self.margin.response.apply(value) if self.margin else value
            y = pt.log(y) if self.logged else y
            z, each = (y - mean) / sd, log_jacobian(y, value) - pt.log(sd)
            if self.table:
                return pt.sum(each) + self.table.log_density(values, z)
            white, log_det = self.structure.whiten(values, z)
            return pt.sum(each + ops.log_normal_density(white)) + log_det

    def random(
        self, mean: Array, sd: Array, *values: Array, rng: Any = None, size: Any = None
    ) -> Array:
        """One draw, or `size` of them."""
        shape = (*(size or ()), len(self.structure.keys))
        z = rng.standard_normal(shape).reshape(-1, shape[-1])
        own = [
            np.broadcast_to(v, (*shape[:-1], np.shape(v)[-1])).reshape(len(z), -1) for v in values
        ]
        y = mean + sd * self.structure.colour(own, z).reshape(shape)
        y = np.exp(y) if self.logged else y
        return self.margin.response.undo(y) if self.margin else y

    def variable(
        self, name: str, dims: str, mean: Tensor, sd: Tensor, values: list[Tensor], **options: Any
    ) -> Tensor:
        """In the current model."""
        ones = np.ones(len(self.structure.keys))
        values = [pt.atleast_1d(value) for value in values]
        signature = "(n),(n)" + "".join(f",(k{j})" for j in range(len(values))) + "->(n)"
        return pm.CustomDist(
            name, pt.as_tensor(mean * ones), sd * ones, *values, logp=self.logp, random=self.random,
            signature=signature, class_name=self.structure.kind, dims=dims, **options,
        )  # fmt: skip


class JoinedRows(RowDistribution):
    """A copula's responses, where some have correlated rows. `values` are their structures'.

    The variable has two parameters: the rows' own as a matrix, and the structures' end to end.
    """

    def __init__(
        self, part: District, values: Mapping[str, Sequence[Tensor]], ones: Tensor
    ) -> None:
        super().__init__(part)
        self._values, self._ones = values, ones

    def total(
        self,
        responses: Sequence[Tensor],
        packed: Sequence[Tensor],
        values: Mapping[str, Sequence[Tensor]],
    ) -> Tensor:
        """The joint log density."""
        etas, observed, jacobian = self._observed(responses, packed)
        total = joined_log_density(self.part, etas, observed, values) + pt.sum(jacobian)
        return pt.switch(pt.isnan(total), -np.inf, total)

    def _parted(self, rows: Value, flat: Value) -> tuple[list[Value], dict[str, list[Value]]]:
        values, first = {node: list[Value]() for node in self._values}, 0
        for node, own in values.items():
            structure = self.part.correlations[node]
            size = len(structure.keys) if len(structure.index) > 1 else 1
            for _ in structure.extras:
                one, first = flat[..., first : first + size], first + size
                own.append(pt.specify_shape(one, (size,)) if ops.is_symbolic(one) else one)
        return [rows[..., k] for k in range(self._count)], values

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        with double_precision():
            responses = [value[..., j] for j in range(len(self.part.margins))]
            return self.total(responses, *self._parted(*parameters[:2]))

    def random(self, *parameters: Array, rng: Any = None, size: Any = None) -> Array:
        lead, (rows, flat) = tuple(size or ()), parameters[:2]
        rows = np.broadcast_to(rows, (*lead, *rows.shape[-2:])).reshape(-1, *rows.shape[-2:])
        flat = np.broadcast_to(flat, (*lead, flat.shape[-1])).reshape(len(rows), -1)
        packed, values = self._parted(rows, flat)
        drawn = draw_responses(self.part, *self._unpack(packed), rows.shape[:2], rng, values)
        return np.stack(drawn, axis=-1).reshape(*lead, rows.shape[1], -1)

    def variable(
        self, name: str, dims: tuple[str, ...], data: Tensor, etas: Sequence[Value], values: Values
    ) -> Tensor:
        packed = [x * self._ones for x in self.pack(etas, values)]
        self._count, flat = len(packed), [v for own in self._values.values() for v in own]
        return pm.CustomDist(
            name, pt.stack(packed, axis=-1), pt.concatenate([*flat, pt.zeros(1)]),
            pt.zeros(len(self.part.margins)), logp=self.logp, random=self.random, observed=data,
            dims=dims, signature="(n,a),(b),(k)->(n,k)", class_name="Copula",
        )  # fmt: skip


class Whitened(Transform):
    """Sample correlated effects through the independent normals that make them."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    def _split(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        first = len(inputs) - len(self.structure.extras)
        return inputs[first - 1], inputs[first:]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        sd, values = self._split(inputs)
        return self.structure.whiten(values, value / sd)[0]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        sd, values = self._split(inputs)
        return sd * self.structure.colour(values, value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        sd, values = self._split(inputs)
        return pt.log(sd).sum() - self.structure.whiten(values, value)[1]
