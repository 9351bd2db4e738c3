"""Call a compiled kernel on numbers, on values that track derivatives, or on PyTensor's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayes_psem.numerics import Value
from bayes_psem.numerics.tape import Traced, plain

SYMBOLIC: dict[str, Callable[..., Value]] = {}
"""PyTensor's version of each function, by name. `bayes.symbolic` fills it in."""


def apply_kernel(name: str, *arguments: Value) -> Value:
    """Apply one of the compiled functions in `kernels`, which return their own derivatives."""
    if any(hasattr(x, "owner") for x in arguments):
        return SYMBOLIC["kernel"](name, *arguments)
    from bayes_psem.numerics import kernels

    values = [plain(x) for x in arguments]
    shape = np.broadcast_shapes(*(np.shape(x) for x in values))
    stacked = np.empty((len(values), *shape))
    for i, x in enumerate(values):
        stacked[i] = x
    out = getattr(kernels, name)(stacked.reshape(len(values), -1)).reshape(len(values) + 1, *shape)
    sources = [(x, out[i + 1]) for i, x in enumerate(arguments) if type(x) is Traced]
    return Traced(out[0], sources[0][0].tape, sources) if sources else out[0]
