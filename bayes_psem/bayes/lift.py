"""Split a model's log density into a graph of parameters and the arrays that feed it.

Every part of the graph that no parameter enters is computed once, and becomes an input. What is
left depends only on the *kind* of district, not on its data, terms or sizes, so one compiled
function serves every district of that kind.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from bayes_psem.numerics import Array


def compute(outputs: Sequence[Any], given: Mapping[Any, Array] | None = None) -> list[Array]:
    """Evaluate a graph node by node in Python, which needs no compiling."""
    known: dict[Any, Any] = dict(given or {})

    def value(variable: Any) -> Any:
        if variable in known:
            return known[variable]
        return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)

    with np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=list(known)):
            inputs = [value(variable) for variable in node.inputs]
            storage: list[list[Any]] = [[None] for _ in node.outputs]
            thunk = node.op.make_py_thunk(node, _cells(node, inputs, storage), None, [])
            thunk()
            known.update(zip(node.outputs, (cell[0] for cell in storage), strict=True))
    return [np.asarray(value(variable)) for variable in outputs]


def _cells(node: Any, inputs: list[Any], storage: list[list[Any]]) -> dict[Any, list[Any]]:
    node.op.prepare_node(node, None, None, "py")
    cells = {variable: [value] for variable, value in zip(node.inputs, inputs, strict=True)}
    return cells | dict(zip(node.outputs, storage, strict=True))


@dataclass(frozen=True, eq=False)
class Lifted:
    """`outputs` as a function of `parameters` and `inputs`, with the inputs' `data`."""

    parameters: list[Any]
    inputs: list[Any]
    data: list[Array]
    outputs: list[Any]
    key: str


def _stand_in(variable: Any) -> Any:
    """A new input of the same type, but of any length."""
    shape = tuple(1 if one else None for one in variable.type.broadcastable)
    return pt.tensor(dtype=variable.dtype, shape=shape)


def lift(outputs: Sequence[Any], parameters: Sequence[Any]) -> Lifted:
    """Rebuild a graph on new inputs. Graphs with one `key` compute the same function."""
    rebuilt = {parameter: _stand_in(parameter) for parameter in parameters}
    new_parameters, sources, inputs = list(rebuilt.values()), [], []
    number = {variable: k for k, variable in enumerate(new_parameters)}
    words = [str(variable.type) for variable in new_parameters]
    moving, data_bound, seen = set(parameters), set(), {}

    def is_data(variable: Any) -> bool:
        array = (
            isinstance(variable, Constant)
            and np.size(variable.data) > 1
            and variable.dtype == "float64"
        )
        return array or variable in data_bound or isinstance(variable, SharedVariable)

    def register(variable: Any, word: str) -> Any:
        number[variable] = len(number)
        words.append(word)
        return variable

    def feed(variable: Any) -> Any:
        if variable not in rebuilt:
            if is_data(variable) and isinstance(variable.type, pt.TensorType):
                sources.append(variable)
                inputs.append(_stand_in(variable))
                rebuilt[variable] = register(inputs[-1], str(inputs[-1].type))
            elif isinstance(variable, Constant):
                rebuilt[variable] = register(
                    variable.clone() if variable in number else variable,
                    f"{variable.type}{np.asarray(variable.data).tolist()}",
                )
            else:
                copy(variable.owner)
        return rebuilt[variable]

    def copy(node: Any) -> None:
        fed = [feed(variable) for variable in node.inputs]
        word = f"{_describe(node.op)}{[number[variable] for variable in fed]}"
        if word not in seen:
            made = node.op.make_node(*fed).outputs
            seen[word] = [register(variable, word) for variable in made]
        rebuilt.update(zip(node.outputs, seen[word], strict=True))

    for node in toposort(outputs):
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
            copy(node)
        elif any(map(is_data, node.inputs)):
            data_bound.update(node.outputs)
    results = [feed(output) for output in outputs]
    words.append(str([number[result] for result in results]))
    key = hashlib.sha256("\n".join(words).encode()).hexdigest()
    data = [
        np.array(v, dtype=s.dtype, order="C")
        for v, s in zip(compute(sources), sources, strict=True)
    ]
    return Lifted(new_parameters, inputs, data, results, key)


def _describe(op: Any) -> str:
    """All that distinguishes one operation from another."""
    properties = {name: getattr(op, name) for name in getattr(op, "__props__", ())}
    properties = {
        k: v if isinstance(v, tuple | int | str | None) else str(v) for k, v in properties.items()
    }
    return f"{type(op).__name__}:{op}:{properties}"
