"""A PyMC model's log density as machine code, in coordinates where the posterior is round."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.sparse.linalg import LinearOperator, cg

from bayes_psem.bayes.lift import compute, lift
from bayes_psem.bayes.native import compiled, table_for
from bayes_psem.numerics import Array

_MOST_DENSE = 400
_LEAST_CURVATURE = 0.04


class Density:
    """Positions hold the model's free variables one after another, on their unconstrained scale."""

    def __init__(self, model: Any, start: Mapping[str, Array]) -> None:
        """`start` gives the top-level variables' values; the others start at zero."""
        variables = model.free_RVs
        outputs = [model.logp(), *model.replace_rvs_by_values(variables)]
        lifted = lift(outputs, [model.rvs_to_values[variable] for variable in variables])
        self.function, self._data = compiled(lifted), lifted.data
        self._shapes = {
            v.name: tuple(len(model.coords[d]) for d in model.named_vars_to_dims.get(v.name, ()))
            for v in variables
        }
        sizes = [int(np.prod(shape)) for shape in self._shapes.values()]
        self.table, self._ends = table_for(sizes, self._data), np.cumsum(sizes)
        top = [variable for variable in variables if variable.name in start]
        forward = [
            model.rvs_to_transforms[v].forward(pt.as_tensor(start[v.name]), *v.owner.inputs)
            for v in top
        ]
        known = np.concatenate([np.zeros(0), *(value.ravel() for value in compute(forward))])
        self.top = len(known)
        self.start = np.concatenate([known, np.zeros(sum(sizes) - len(known))])

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log density and its gradient."""
        position, gradient = np.ascontiguousarray(position), np.zeros(len(position))
        arguments = position.ctypes.data, gradient.ctypes.data, 0, self.table.ctypes.data
        return self.function.ctypes(*arguments), gradient

    def values(self, positions: Array) -> dict[str, Array]:
        """The free variables on their own scales, for draws by positions."""
        positions = np.ascontiguousarray(positions)
        found, gradient = np.empty(positions.shape), np.empty(positions.shape[1])
        source, target, table = positions.ctypes.data, found.ctypes.data, self.table.ctypes.data
        call, scratch = self.function.ctypes, gradient.ctypes.data
        for offset in range(0, positions.nbytes, positions.strides[0]):
            call(source + offset, scratch, target + offset, table)
        parts = np.split(found, self._ends[:-1], axis=1)
        return {
            k: v.reshape(-1, *shape)
            for (k, shape), v in zip(self._shapes.items(), parts, strict=True)
        }

    def _bend(self, direction: Array) -> Array:
        """Minus the Hessian at the start, times a direction."""
        step = 1e-5 / (np.abs(direction).max() or 1.0)
        ahead, behind = (self(self.start + s * direction)[1] for s in (step, -step))
        return np.nan_to_num((behind - ahead) / (2 * step))

    def whitening(self) -> Array:
        """Columns that map the first standard normal coordinates to the posterior's spread.

        With many effects, only the top-level parameters get a column, which carries the effects
        along with them. The other coordinates are left as they are.
        """
        size = len(self.start)
        count = size if size <= _MOST_DENSE else self.top
        axes = np.eye(size, count)
        bends = np.array([self._bend(axis) for axis in axes.T]).reshape(count, size).T
        if count < size:

            def among_effects(v: Array) -> Array:
                return self._bend(np.concatenate([np.zeros(count), v]))[count:]

            operator = LinearOperator((size - count,) * 2, among_effects, dtype=float)
            for k in range(count):
                axes[count:, k] = -cg(operator, bends[count:, k], rtol=1e-4, maxiter=200)[0]
        curvature = np.nan_to_num(axes.T @ bends)
        scale = 1 / np.sqrt(np.maximum(np.abs(curvature.diagonal()), _LEAST_CURVATURE))
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * np.outer(scale, scale))
        # No direction may be wider than the priors allow, however flat it is at this point.
        floor = _LEAST_CURVATURE * (scale**2 @ vectors**2)
        root = (vectors / np.sqrt(np.maximum(np.abs(values), floor))) @ vectors.T
        return np.nan_to_num(axes) @ (scale[:, None] * root)
