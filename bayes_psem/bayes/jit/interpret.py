"""Evaluate a PyTensor graph node by node in Python, which needs no compiling."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort

from bayes_psem.bayes.tensors import Tensor, Tensors
from bayes_psem.numerics import Array

_MOST_OPERANDS = 31
"""From this many inputs on, PyTensor cannot run an elementwise operation in Python."""


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """One node's outputs."""
    if len(inputs) >= _MOST_OPERANDS and hasattr(node.op, "scalar_op"):
        # Only sums, products and the like take so many, and they can be taken two at a time.
        function = getattr(np, node.op.scalar_op.nfunc_spec[0])
        with np.errstate(all="ignore"):
            return [
                np.asarray(
                    reduce(function, inputs[1:], np.asarray(inputs[0], node.outputs[0].dtype))
                )
            ]
    node.op.prepare_node(node, None, None, "py")
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def root_value(variable: Tensor) -> Any:
    """The value of a constant or a shared variable."""
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


def _function_of(node: Apply) -> Callable[[Sequence[Any]], Sequence[Any]]:
    """As `perform`, but straight to NumPy's own function where that gives the same."""
    name, count, _ = getattr(getattr(node.op, "scalar_op", None), "nfunc_spec", None) or ("", 0, 0)
    floats = all(x.dtype == "float64" for x in node.outputs) if name else False
    if (
        floats
        and count == len(node.inputs)
        and isinstance(function := getattr(np, name, 0), np.ufunc)
    ):
        return lambda inputs: [np.asarray(function(*inputs, dtype=float))]
    return partial(perform, node)


class Interpreted:
    """A graph as a function of some `inputs`. What depends on none of them is computed once."""

    def __init__(self, outputs: Tensors, inputs: Tensors) -> None:
        self._outputs, self._inputs, self._steps = outputs, inputs, list[Any]()
        self._fixed: dict[Tensor, Any] = {}
        moving = set(inputs)
        for node in toposort(outputs, blockers=list(inputs)):
            for x in (x for x in node.inputs if x not in moving and x not in self._fixed):
                self._fixed[x] = root_value(x)
            if moving.isdisjoint(node.inputs):
                found = perform(node, [self._fixed[x] for x in node.inputs])
                self._fixed.update(zip(node.outputs, found, strict=True))
            else:
                moving.update(node.outputs)
                self._steps.append((node, _function_of(node)))

    def __call__(self, values: Sequence[Array]) -> list[Array]:
        """The outputs' values."""
        known = self._fixed | dict(zip(self._inputs, values, strict=True))
        with np.errstate(all="ignore"):
            for node, function in self._steps:
                found = function([known[x] for x in node.inputs])
                known.update(zip(node.outputs, found, strict=True))
        return [np.asarray(known[x] if x in known else root_value(x)) for x in self._outputs]


def compute(outputs: Tensors, given: Mapping[Tensor, Array] | None = None) -> list[Array]:
    """The outputs' values."""
    given = given or {}
    return Interpreted(outputs, list(given))(list(given.values()))
