"""PyMC variables whose values are correlated by a `Structure`.

    log p(y) = sum_i (log phi(w_i) - log sd_i) + log det W,  w = W (y - mean) / sd

for the standard normal density phi and the structure's whitening map W.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_psem.bayes.submodels.observed import log_jacobian
from bayes_psem.bayes.submodels.symbolic import double_precision
from bayes_psem.bayes.tensors import Tensor
from bayes_psem.compiler.district import Margin
from bayes_psem.numerics import Array, ops
from bayes_psem.structures import Structure


class Correlated:
    """`mean + sd * e` for correlated standard normals e; with a `margin`, on its response's
    scale.
    """

    def __init__(self, structure: Structure, margin: Margin | None = None) -> None:
        self.structure, self.margin = structure, margin
        self.logged = bool(margin and margin.family.logged)

    def logp(self, value: Tensor, mean: Tensor, sd: Tensor, *values: Tensor) -> Tensor:
        """The joint log density."""
        with double_precision():
            y = self.margin.response.apply(value) if self.margin else value
            y = pt.log(y) if self.logged else y
            white, log_det = self.structure.whiten(values, (y - mean) / sd)
            each = ops.log_normal_density(white) - pt.log(sd) + log_jacobian(y, value)
            return pt.sum(each) + log_det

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
        signature = "(n),(n)," + ",".join(f"(k{j})" for j in range(len(values))) + "->(n)"
        return pm.CustomDist(
            name, pt.as_tensor(mean * ones), sd * ones, *values, logp=self.logp, random=self.random,
            signature=signature, class_name=self.structure.kind, dims=dims, **options,
        )  # fmt: skip


class Whitened(Transform):
    """Sample correlated effects through the independent normals that make them."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, structure: Structure) -> None:
        self.structure, self._first = structure, -len(structure.extras)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.structure.whiten(inputs[self._first :], value / inputs[self._first - 1])[0]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[self._first - 1] * self.structure.colour(inputs[self._first :], value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (
            pt.log(inputs[self._first - 1]).sum()
            - self.structure.whiten(inputs[self._first :], value)[1]
        )
