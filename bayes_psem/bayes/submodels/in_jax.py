"""Our PyTensor operations for the samplers that run on JAX, which calls back for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from bayes_psem.bayes.submodels.matrix_roots import RootMap
from bayes_psem.bayes.submodels.symbolic import Kernel
from bayes_psem.numerics import kernels, matrix_roots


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


@jax_funcify.register(RootMap)
def _root(op: RootMap, **_: Any) -> Callable[..., Any]:
    name, sizes = f"{op.kernel}_slopes", RootMap(f"{op.kernel}_slopes", op.blocks).sizes

    def run(kernel: str, counts: tuple[int, int], *inputs: jax.Array) -> Any:
        out = _called_back(getattr(matrix_roots, kernel), (sum(counts),), jnp.concatenate(inputs))
        return out[: counts[0]], out[counts[0] :]

    @jax.custom_vjp
    def mapped(*inputs: jax.Array) -> Any:
        return run(op.kernel, op.sizes, *inputs)

    def forward(*inputs: jax.Array) -> Any:
        found = mapped(*inputs)
        return found, (*inputs, *found)

    def backward(known: Any, cotangents: Any) -> Any:
        return jnp.zeros_like(known[0]), *run(name, sizes, *known, cotangents[0])

    mapped.defvjp(forward, backward)
    return mapped
