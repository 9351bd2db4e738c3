"""Our PyTensor operations for the samplers that run on JAX, which calls back for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from bayes_psem.bayes.submodels.spatial import SpatialMap
from bayes_psem.bayes.submodels.symbolic import Kernel
from bayes_psem.numerics import kernels


def _called_back(function: Callable[..., Any], shape: tuple[int, ...], *inputs: jax.Array) -> Any:
    def call(*arrays: jax.Array) -> Any:
        return function(*(np.array(x, dtype=float) for x in arrays))

    out = jax.ShapeDtypeStruct(shape, jnp.float64)
    return jax.pure_callback(call, out, *inputs, vmap_method="sequential")


@jax_funcify.register(Kernel)
def _kernel(op: Kernel, **_: Any) -> Callable[..., Any]:
    @jax.custom_jvp
    def kernel(arguments: jax.Array) -> Any:
        count, rows = arguments.shape
        out = _called_back(getattr(kernels, op.kernel), (count + 1, rows), arguments)
        return out[0], out[1:]

    @kernel.defjvp
    def tangent(primals: Any, tangents: Any) -> Any:
        value, slopes = kernel(*primals)
        return (value, slopes), ((slopes * tangents[0]).sum(axis=0), jnp.zeros_like(slopes))

    return kernel


@jax_funcify.register(SpatialMap)
def _spatial(op: SpatialMap, **_: Any) -> Callable[..., Any]:
    def mapped(x: jax.Array, values: jax.Array, distances: jax.Array) -> Any:
        n = op.points
        near = (1 - values[1]) * jnp.exp(-distances.reshape(n, n) / values[0])
        root = jnp.linalg.cholesky(jnp.where(jnp.eye(n, dtype=bool), 1.0, near))
        solve = jax.scipy.linalg.solve_triangular
        y = root @ x if op.kernel == "colour" else solve(root, x, lower=True)
        return jnp.append(y, -jnp.log(root.diagonal()).sum()), root.ravel()

    return mapped
