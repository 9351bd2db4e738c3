"""A PyMC model's log density as machine code, in coordinates where the posterior is round."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayes_psem.bayes.jit.interpret import compute
from bayes_psem.bayes.jit.lowering import lower
from bayes_psem.bayes.jit.machine import Writer, compiled
from bayes_psem.bayes.jit.program import Domain, Node, Program
from bayes_psem.numerics import Array

_MOST_DENSE = 400
_LEAST_CURVATURE = 0.04


_LOGP = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_size_t, *[ctypes.c_void_p] * 4)


class Density:
    """The two callbacks that nutpie needs, `logp` and `expand`, and the `table` that they read.

    The free variables lie end to end on their unconstrained scale, and a position is a step from
    `start`. After `whiten`, the step is in units of the posterior's spread.
    """

    def __init__(self, model: Any, start: Mapping[str, Array]) -> None:
        """`start` gives the top-level variables' values; the others start at zero."""
        variables = model.free_RVs
        self._shapes = {
            v.name: tuple(len(model.coords[d]) for d in model.named_vars_to_dims.get(v.name, ()))
            for v in variables
        }
        top = [variable for variable in variables if variable.name in start]
        forward = [model.rvs_to_transforms[v].forward(v, *v.owner.inputs) for v in top]
        found = compute(forward, {v: np.asarray(start[v.name], dtype=float) for v in top})
        known = np.concatenate([np.zeros(0), *(value.ravel() for value in found)])
        self._ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes.values()])
        self.top, self.size = len(known), int(self._ends[-1])
        self.start = np.concatenate([known, np.zeros(self.size - self.top)])
        self._compile(model)

    def _compile(self, model: Any) -> None:
        program, everything = Program(), Domain(self.size)
        f, step = program.apply, Node("argument", (), everything, payload="%x", moving=True)
        self._head = program.data([], kind=np.int64)
        self._columns, self._plain = program.data([]), program.data(np.ones(self.size))
        assert self._head.domain
        axes = self._head.domain, everything
        turned = program.product(program.gather(step, self._head), self._columns, axes, left=True)
        x = f("add", f("add", program.data(self.start), turned), f("mul", self._plain, step))
        given, places = {}, []
        for v, own in zip(
            model.free_RVs, np.split(np.arange(self.size), self._ends[:-1]), strict=True
        ):
            places.append(program.data(own, not self._shapes[v.name], np.int64))
            example = self.start[own].reshape(self._shapes[v.name])
            given[model.rvs_to_values[v]] = program.gather(x, places[-1]), example
        wanted = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
        logp, *values = lower(program, wanted, given)
        slopes, expanded = program.gradient(logp, step), program.number(0)
        for value, place in zip(values, places, strict=True):
            expanded = f("add", expanded, program.scatter(value, place, everything))
        writer = Writer()
        writer.function(
            "@logp(i64 %n, ptr %x, ptr %slopes, ptr %value, ptr %table)",
            {"%slopes": program.put(slopes, everything), "%value": program.put(logp, None)},
            check=f("add", logp, program.total(slopes, everything)),
        )
        writer.function(
            "@expand(i64 %n, i64 %m, ptr %x, ptr %values, ptr %table)",
            {"%values": program.put(expanded, everything)},
            count=True,
        )
        engine, self._sources = compiled(writer.text), writer.table
        self.logp, self.expand = map(engine.get_function_address, ("logp", "expand"))
        self.table, self._call = self._sources.filled(), _LOGP(self.logp)

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log density and its gradient."""
        arrays = np.ascontiguousarray(position), np.zeros(self.size), np.zeros(1), self.table
        self._call(self.size, *(array.ctypes.data for array in arrays))
        return float(arrays[2][0]), arrays[1]

    def split(self, expanded: Array) -> dict[str, Array]:
        """The free variables by name, from draws by what `expand` gave."""
        parts = zip(self._shapes.items(), np.split(expanded, self._ends[:-1], axis=1), strict=True)
        return {name: values.reshape(-1, *shape) for (name, shape), values in parts}

    def whiten(self) -> None:
        """Change to coordinates in which the posterior is about a standard normal."""
        columns = np.ascontiguousarray(self._whitening().T)
        assert self._head.domain
        self._head.domain.root.size, self._head.payload = len(columns), np.arange(len(columns))
        self._columns.payload = columns
        self._plain.payload[: len(columns)] = 0.0
        self.table = self._sources.filled()

    def _bend(self, direction: Array) -> Array:
        """Minus the Hessian at the start, times a direction."""
        step = 1e-5 / (np.abs(direction).max() or 1.0)
        ahead, behind = (self(s * direction)[1] for s in (step, -step))
        return np.nan_to_num((behind - ahead) / (2 * step))

    def _whitening(self) -> Array:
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
