"""A rewrite that PyTensor 2 needs to finish a gradient. Importing this module installs it.

PyTensor 2 replaces 0 / x by zeros with the shape of that very quotient. The quotient so stays in
the graph, and is replaced again for ever. Such quotients arise when it expands a normal's
(value - 0) / sigma around a non-centred effect. PyTensor 3 takes the shape from the operands, as
the rewrite here does.
"""

from __future__ import annotations

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize


@node_rewriter([pt.true_div])
def bayes_psem_zero_quotient(fgraph: object, node: Apply) -> list[pt.TensorVariable] | None:
    """0 / x is zeros, in the shape of its operands."""
    numerator, denominator = node.inputs
    if not isinstance(numerator, Constant) or np.any(numerator.data):
        return None
    return [pt.second(denominator, pt.zeros_like(numerator, dtype=node.outputs[0].dtype))]


if int(pytensor.__version__.split(".")[0]) < 3:
    register_canonicalize(bayes_psem_zero_quotient, overwrite_existing=True)
