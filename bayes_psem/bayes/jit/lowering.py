"""Rewrite a PyTensor graph as a `Program`.

The graph is first evaluated at one point. That gives every shape, and the value of each part that
no parameter enters, which becomes data. An operation that only moves elements about is run on
their positions, and so becomes a `gather` or a `scatter`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort

from bayes_psem.bayes.jit.calls import kernel_function, root_function
from bayes_psem.bayes.jit.interpret import perform, root_value
from bayes_psem.bayes.jit.program import SLOPES, Domain, Node, Program, Unsupported, indices
from bayes_psem.bayes.tensors import Tensor, Tensors
from bayes_psem.numerics import Array

_RENAMED = {"truediv": "div", "switch": "where", "and": "mul"}
_RENAMED |= {f"arc{name}": f"a{name}" for name in ("sin", "tan", "sinh", "tanh")}
_DIRECT = {*SLOPES, "where", "lt", "gt", "le", "ge", "eq", "neq", "floor"}
_COMPOSED: dict[str, Callable[..., Node]] = {
    "identity": lambda f, x: x,
    "second": lambda f, a, b: b,
    "sign": lambda f, x: f("sub", f("gt", x, 0), f("lt", x, 0)),
    "ceil": lambda f, x: f("neg", f("floor", f("neg", x))),
    "sqr": lambda f, x: f("mul", x, x),
    "reciprocal": lambda f, x: f("div", 1, x),
    "or": lambda f, a, b: f("neq", f("add", a, b), 0),
    "invert": lambda f, x: f("eq", x, 0),
    "isnan": lambda f, x: f("neq", x, x),
    "isinf": lambda f, x: f("eq", f("abs", x), np.inf),
    "maximum": lambda f, a, b: f("where", f("lt", a, b), b, a),
    "minimum": lambda f, a, b: f("where", f("gt", a, b), b, a),
    "clip": lambda f, x, a, b: f("where", f("lt", x, a), a, f("where", f("gt", x, b), b, x)),
}
_UNCHANGED = ("SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "ViewOp", "Assert", "Reshape")
_SELECTING = ("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc")


def _single(variable: Tensor) -> bool:
    return all(getattr(variable.type, "broadcastable", ()))


def _inlined(apply: Apply) -> Any:
    """An operation's inner graph on its own inputs. PyTensor 3 freezes such graphs."""
    inputs = dict(zip(apply.op.inner_inputs, apply.inputs, strict=True))
    if hasattr(apply.op.fgraph, "bind"):
        return apply.op.fgraph.bind(inputs)
    return clone_replace(apply.op.inner_outputs, inputs)


class _Lowering:
    def __init__(self, program: Program, given: Mapping[Tensor, tuple[Node, Array]]) -> None:
        self.program, self.f = program, program.apply
        self.nodes = {variable: node for variable, (node, _) in given.items()}
        self.values: dict[Tensor, Any] = {variable: value for variable, (_, value) in given.items()}
        self.moving = set(given)
        self.literal: set[Tensor] = set()

    def value(self, variable: Tensor) -> Any:
        if variable not in self.values:
            self.values[variable] = root_value(variable)
            if isinstance(variable, Constant) and _single(variable):
                self.literal.add(variable)
        return self.values[variable]

    def shape(self, variable: Tensor) -> tuple[int, ...]:
        return np.shape(self.value(variable))

    def node(self, variable: Tensor) -> Node:
        if variable not in self.nodes:
            value = np.asarray(self.value(variable))
            written = variable in self.literal and _single(variable)
            self.nodes[variable] = (
                self.program.number(value.item())
                if written
                else self.program.data(value, _single(variable))
            )
        return self.nodes[variable]

    def domain(self, variable: Tensor) -> Domain | None:
        return None if _single(variable) else Domain(int(np.prod(self.shape(variable))))

    def index(self, positions: Any, like: Tensor) -> Node:
        return self.program.data(positions, _single(like), np.int64)

    def equate(self, variable: Tensor, known: Tensor) -> None:
        self.values[variable], self.nodes[variable] = self.value(known), self.node(known)
        self.moving |= {variable} if known in self.moving else set()

    def run(self, outputs: Tensors) -> None:
        for apply in toposort(outputs, blockers=list(self.values)):
            if hasattr(apply.op, "inner_outputs") and not hasattr(apply.op, "info"):
                inner = _inlined(apply)
                self.run(inner)
                for outer, own in zip(apply.outputs, inner, strict=True):
                    self.equate(outer, own)
                continue
            kind, inputs = type(apply.op).__name__, [*map(self.value, apply.inputs)]
            checks = kind == "CheckParameterValue"
            found = inputs[:1] if checks else perform(apply, inputs)
            self.values.update(zip(apply.outputs, found, strict=True))
            if self.literal.issuperset(apply.inputs):
                self.literal.update(apply.outputs)
            elif self.moving.intersection(apply.inputs) and kind not in ("Shape", "Shape_i"):
                self.moving.update(apply.outputs)
                if (node := self._rewrite(kind, apply)) is None:
                    self._in_python(apply)
                else:
                    self.nodes[apply.outputs[0]] = node

    def _rewrite(self, kind: str, apply: Apply) -> Node | None:
        program, op, (x, *rest), out = self.program, apply.op, apply.inputs, apply.outputs[0]
        fixed_rest = self.moving.isdisjoint(rest)
        if kind == "Elemwise":
            return self._elementwise(apply)
        if kind == "CheckParameterValue":
            valid = reduce(lambda a, b: self.f("mul", a, b), map(self.node, rest))
            value = self.node(x)
            if not value.domain:
                return self.f("where", valid, value, -np.inf)
            return program.custom(self.f("where", valid, value, -np.inf), [value], lambda a: [a])
        if kind == "Kernel":
            return self._kernel(apply)
        if kind == "RootMap":
            return self._root(apply)
        kept = kind in _UNCHANGED or (
            kind == "DimShuffle" and sorted(op.shuffle) == list(op.shuffle)
        )
        if kept and (not _single(out) or not self.node(x).domain):
            return self.node(x)
        if kept or (kind in _SELECTING and fixed_rest):
            places = perform(apply, [indices(self.shape(x)), *map(self.value, rest)])[0]
            return program.gather(self.node(x), self.index(places, out))
        if kind in ("Sum", "All", "Any", "Max"):
            return self._reduce(kind, apply)
        if kind in ("Join", "MakeVector"):
            return self._join(apply)
        if kind.startswith("AdvancedIncSubtensor") and not op.set_instead_of_inc and len(rest) == 2:
            domain = self.domain(out)
            if domain and (x.ndim, rest[1].ndim) == (1, 1) and rest[1] not in self.moving:
                index = self.index(indices(self.shape(x))[self.value(rest[1])], rest[1])
                return self.f(
                    "add", self.node(x), program.scatter(self.node(rest[0]), index, domain)
                )
        return self._product(apply) if kind == "Dot" else None

    def _elementwise(self, apply: Apply) -> Node | None:
        name, out = (
            type(apply.op.scalar_op).__name__.lower().removeprefix("scalar"),
            apply.outputs[0],
        )
        name, args = _RENAMED.get(name, name), []
        for x in apply.inputs:
            if _single(x) or x.type.broadcastable == out.type.broadcastable:
                args.append(self.node(x))
            elif x in self.moving:
                places = np.broadcast_to(indices(self.shape(x)), self.shape(out))
                args.append(self.program.gather(self.node(x), self.index(places, out)))
            else:
                args.append(self.program.data(np.broadcast_to(self.value(x), self.shape(out))))
        if name == "cast" and (out.dtype == "float64" or apply.inputs[0].dtype != "float64"):
            return self.f("neq", args[0], 0) if out.dtype == "bool" else args[0]
        if name in ("add", "mul"):
            return reduce(lambda a, b: self.f(name, a, b), args)
        if name in _COMPOSED:
            return _COMPOSED[name](self.f, *args)
        return self.f(name, *args) if name in _DIRECT else None

    def _reduce(self, kind: str, apply: Apply) -> Node | None:
        (x,), out, program = apply.inputs, apply.outputs[0], self.program
        node, over, domain = self.node(x), self.domain(x), self.domain(out)
        if over is None:
            return node
        if kind in ("All", "Any"):
            node = self.f("eq" if kind == "All" else "neq", node, 0)
        if domain:
            places = np.expand_dims(indices(self.shape(out)), apply.op.axis)
            index = self.index(np.broadcast_to(places, self.shape(x)), x)
            found = program.scatter(node, index, domain, "highest" if kind == "Max" else "scatter")
        elif kind == "Max":
            return None
        else:
            found = program.total(node, over)
        return (
            self.f("eq" if kind == "All" else "neq", found, 0) if kind in ("All", "Any") else found
        )

    def _join(self, apply: Apply) -> Node | None:
        out, total = apply.outputs[0], self.program.number(0)
        parts = [x for x in apply.inputs if x.ndim or type(apply.op).__name__ == "MakeVector"]
        if (domain := self.domain(out)) is None:
            return self.node(parts[0])
        sizes = np.cumsum([0, *(np.prod(self.shape(x), dtype=int) for x in parts)])
        numbered = [indices(self.shape(x)) + first for x, first in zip(parts, sizes, strict=False)]
        axis = [self.value(x) for x in apply.inputs[: len(apply.inputs) - len(parts)]]
        places = (
            np.argsort(perform(apply, [*axis, *numbered])[0].ravel())
            if parts[0].ndim
            else sizes[:-1]
        )
        for x, own in zip(parts, numbered, strict=True):
            total = self.f(
                "add", total, self.program.scatter(self.node(x), self.index(places[own], x), domain)
            )
        return total

    def _product(self, apply: Apply) -> Node | None:
        left = apply.inputs[0] in self.moving
        vector, matrix = apply.inputs if left else apply.inputs[::-1]
        if matrix in self.moving or matrix.ndim != 2 or _single(apply.outputs[0]):
            return None
        if vector.ndim == 2 and not vector.type.broadcastable[0 if left else 1]:
            return None
        rows, columns = map(Domain, self.shape(matrix))
        data = self.program.data(self.value(matrix))
        return self.program.product(self.node(vector), data, (rows, columns), left)

    def _kernel(self, apply: Apply) -> Node:
        program, (stacked,) = self.program, apply.inputs
        joined = type(stacked.owner.op).__name__ == "Join"
        rows = [x for x in stacked.owner.inputs if x.ndim] if joined else [stacked]
        domain = self.domain(apply.outputs[0])
        inputs = [program.put(self.node(row), domain) for row in rows]
        function = kernel_function(apply.op.kernel, len(rows))
        value, *slopes = program.call(function, inputs, [domain] * (len(rows) + 1))
        return program.custom(value, inputs, lambda a: [self.f("times", a, s) for s in slopes])

    def _root(self, apply: Apply) -> Node:
        program, op = self.program, apply.op
        given = [(self.node(x), self.domain(x)) for x in apply.inputs]
        domains = [*map(self.domain, apply.outputs)]
        inputs = [program.put(*own) for own in given]
        found = program.call(root_function(op.kernel), inputs, domains)

        def pullback(adjoint: Node) -> list[Node]:
            known = [*given, *zip(found, domains, strict=True), (adjoint, domains[0])]
            function = root_function(f"{op.kernel}_slopes")
            wanted = [x.domain for x in inputs[1:]]
            return program.call(function, [program.put(*own) for own in known], wanted)

        return program.custom(found[0], inputs[1:], pullback)

    def _in_python(self, apply: Apply) -> None:
        """Refuse an operation that only Python could run, one chain at a time."""
        raise Unsupported(f"the operation {apply.op} has no compiled form")


def lower(
    program: Program,
    outputs: Tensors,
    given: Mapping[Tensor, tuple[Node, Array]],
    defined: Mapping[Tensor, Tensor],
) -> list[Node]:
    """The outputs as nodes.

    `given` has each input's node, and a value that it could have. `defined` has the graph that
    stands for each random variable, which may read the earlier ones.
    """
    lowering = _Lowering(program, given)
    for variable, graph in defined.items():
        lowering.run([graph])
        lowering.equate(variable, graph)
    lowering.run(outputs)
    return [lowering.node(output) for output in outputs]
