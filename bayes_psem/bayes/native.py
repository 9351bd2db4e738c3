"""Compile a lifted log density to a C function, once for each kind of district.

The function is `density(position, gradient, values, table) -> logp`. `table` lists the size of
each parameter, and then the address and shape of each input. `values` receives the graph's other
outputs unless it is null. Numba keeps the machine code on disk under the graph's key, so a later
process neither differentiates nor rewrites the graph.
"""

from __future__ import annotations

import importlib.util
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba import types
from numba.extending import intrinsic
from pytensor.graph import rewrite_graph

from bayes_psem.bayes.cache import cache_folder, source_digest
from bayes_psem.bayes.lift import Lifted
from bayes_psem.numerics import Array

SIGNATURE = types.float64(*[types.int64] * 4)
"""Addresses travel as integers."""

_COMPILED: dict[str, Any] = {}


@intrinsic
def pointer(_: Any, address: Any) -> tuple[Any, Callable[..., Any]]:
    """An integer address as a pointer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@intrinsic
def call(_: Any, function: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Callable[..., Any]]:
    """Call the density at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from llvmlite import ir

        kind = ir.FunctionType(ir.DoubleType(), [ir.IntType(64)] * 4)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.float64(*[types.int64] * 5), generate


def table_for(sizes: Iterable[int], data: Iterable[Array]) -> Array:
    """The `table` argument. The arrays must outlive it."""
    entries = [*sizes, *(n for array in data for n in (array.ctypes.data, *array.shape))]
    return np.array(entries, dtype=np.int64)


def _source(lifted: Lifted) -> str:
    """The wrapper's source. It is made from dimensions and types alone, never from names."""
    count = len(lifted.parameters)
    lines, arguments, slot = ["at0 = 0"], [], count
    for k, parameter in enumerate(lifted.parameters):
        shape = f"(table[{k}],)" if parameter.ndim else "()"
        arguments.append(f"carray(pointer(position + 8 * at{k}), {shape}, np.float64)")
        lines.append(f"at{k + 1} = at{k} + table[{k}]")
    for variable in lifted.inputs:
        shape = "".join(f"table[{slot + 1 + axis}], " for axis in range(variable.ndim))
        dtype = f"np.{np.dtype(variable.dtype).type.__name__.replace('bool', 'bool_')}"
        arguments.append(f"carray(pointer(table[{slot}]), ({shape}), {dtype})")
        slot += 1 + variable.ndim
    lines = [f"table = carray(pointer(address), {slot}, np.int64)", *lines]
    lines += [
        "try:",
        f"    found = graph({', '.join(arguments)})",
        "except Exception:",
        "    return np.nan",
    ]
    lines += [f"put(gradient + 8 * at{k}, found[{k + 1}])" for k in range(count)]
    lines += [
        "if values:",
        *(f"    put(values + 8 * at{k}, found[{count + k + 1}])" for k in range(count)),
    ]
    lines.append("return found[0].item()")
    return "def density(position, gradient, values, address):\n" + "".join(
        f"    {x}\n" for x in lines
    )


@numba.njit(cache=True)
def _put(address: int, values: Array) -> None:
    target = numba.carray(pointer(address), values.size, np.float64)
    for k, value in enumerate(values.flat):
        target[k] = value


def _graph_function(lifted: Lifted) -> Any:
    """The log density, its gradient and the other outputs, through PyTensor's Numba backend."""
    logp, *others = lifted.outputs
    logp = rewrite_graph(logp, include=("canonicalize", "stabilize"), clone=False)
    slopes = pt.grad(logp, lifted.parameters, disconnected_inputs="ignore")
    with pm.Model(model=None):
        function = pm.compile(
            [*lifted.parameters, *lifted.inputs], [logp, *slopes, *others], mode="NUMBA",
            on_unused_input="ignore",
        )  # fmt: skip
    return function.vm.jit_fn


def compiled(lifted: Lifted) -> Any:
    """The C function for a graph: from this process, from the disk, or newly compiled."""
    if lifted.key in _COMPILED:
        return _COMPILED[lifted.key]
    name = f"density_{source_digest()[:12]}_{lifted.key[:40]}"
    path = cache_folder() / f"{name}.py"
    if not path.exists():
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
            file.write(_source(lifted))
        os.replace(file.name, path)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    vars(module).update(np=np, carray=numba.carray, pointer=pointer, put=_put)
    spec.loader.exec_module(module)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        try:
            function = numba.cfunc(SIGNATURE, cache=True)(module.density)
        except numba.core.errors.NumbaError:
            # Nothing was on disk, and compiling stopped at the undefined name `graph`.
            vars(module)["graph"] = _graph_function(lifted)
            function = numba.cfunc(SIGNATURE, cache=True)(module.density)
    _COMPILED[lifted.key] = function
    return function
