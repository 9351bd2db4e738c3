"""A PyMC model's free variables as one vector, on the scale where each can take any value.

The model's own transformations are interpreted here, so nothing rests on compiled code.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pymc as pm
from pymc.logprob.transforms import Transform

from bayes_psem.bayes.jit.interpret import Interpreted, compute
from bayes_psem.bayes.tensors import Tensor
from bayes_psem.numerics import Array


class Unconstrained:
    """The variables lie end to end. The first `top` numbers are those that `start` gives.

    The others start at zero. Every variable that is no scalar must have dims.
    """

    def __init__(self, model: pm.Model, start: Mapping[str, Array]) -> None:
        self.model = model
        self.shapes = {
            v.name: tuple(len(model.coords[d]) for d in model.named_vars_to_dims.get(v.name, ()))
            for v in model.free_RVs
        }
        self._ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])
        known = self.vector({name: x for name, x in start.items() if name in self.shapes})
        self.top, self.size = len(known), int(self._ends[-1])
        self.start = np.concatenate([known, np.zeros(self.size - self.top)])

    def split(self, vectors: Array) -> dict[str, Array]:
        """The last axis cut into the variables, by name."""
        parts = zip(self.shapes.items(), np.split(vectors, self._ends[:-1], axis=-1), strict=True)
        return {name: x.reshape((*x.shape[:-1], *shape)) for (name, shape), x in parts}

    @cached_property
    def _transforms(self) -> dict[Tensor, Transform]:
        return {v: own for v in self.model.free_RVs if (own := self.model.rvs_to_transforms[v])}

    @cached_property
    def _forward(self) -> dict[Tensor, Tensor]:
        moved = {v: own.forward(v, *v.owner.inputs) for v, own in self._transforms.items()}
        return {v: moved.get(v, v) for v in self.model.free_RVs}

    @cached_property
    def backward(self) -> dict[Tensor, Tensor]:
        """Each variable as a graph of its unconstrained value and the earlier variables."""
        x = self.model.rvs_to_values
        moved = {v: own.backward(x[v], *v.owner.inputs) for v, own in self._transforms.items()}
        return {v: moved.get(v, x[v]) for v in self.model.free_RVs}

    @cached_property
    def log_slopes(self) -> dict[Tensor, Tensor]:
        """For each transformed variable, a graph whose sum is the log Jacobian of `backward`."""
        x = self.model.rvs_to_values
        return {v: own.log_jac_det(x[v], *v.owner.inputs) for v, own in self._transforms.items()}

    def vector(self, values: Mapping[str, Array]) -> Array:
        """The variables in `values`, end to end on the unconstrained scale."""
        given = {v: np.asarray(values[v.name], float) for v in self._forward if v.name in values}
        found = compute([self._forward[v] for v in given], given)
        return np.concatenate([np.zeros(0), *(value.ravel() for value in found)])

    @cached_property
    def _steps(self) -> list[Interpreted]:
        """For each variable, its value and log slopes from the earlier values and its own x."""
        variables, x = self.model.free_RVs, self.model.rvs_to_values
        return [
            Interpreted(
                [self.backward[v], *([self.log_slopes[v]] if v in self.log_slopes else [])],
                [*variables[:k], x[v]],
            )
            for k, v in enumerate(variables)
        ]

    def values(self, vector: Array) -> tuple[Array, float]:
        """The variables on their own scales, end to end, and that map's log Jacobian."""
        found, log_jacobian = list[Array](), 0.0
        for step, x in zip(self._steps, self.split(vector).values(), strict=True):
            value, *log_slopes = step([*found, x])
            found.append(value)
            log_jacobian += float(np.sum(log_slopes))
        return np.concatenate([x.ravel() for x in found]), log_jacobian
