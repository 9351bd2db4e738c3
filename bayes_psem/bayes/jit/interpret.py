"""Evaluate a PyTensor graph node by node in Python, which needs no compiling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from bayes_psem.numerics import Array

_MOST_OPERANDS = 31
"""From this many inputs on, PyTensor cannot run an elementwise operation in Python."""


def perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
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


def root_value(variable: Any) -> Any:
    """The value of a constant or a shared variable."""
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


def compute(outputs: Sequence[Any], given: Mapping[Any, Array] | None = None) -> list[Array]:
    """The outputs' values."""
    known: dict[Any, Any] = dict(given or {})

    def value(variable: Any) -> Any:
        return known[variable] if variable in known else root_value(variable)

    for node in toposort(outputs, blockers=list(known)):
        known.update(zip(node.outputs, perform(node, [*map(value, node.inputs)]), strict=True))
    return [np.asarray(value(variable)) for variable in outputs]
