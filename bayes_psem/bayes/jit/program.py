"""A small language of flat arrays, and its reverse-mode derivative.

Every value is a float or a flat array of floats, and truth is 0 or 1. All indexing, joining and
broadcasting is `gather` or `scatter` with a fixed index. Sizes and data are no part of a program's
structure, so one compiled function serves every district of a kind.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_psem.numerics import Array


class Unsupported(Exception):
    """A graph cannot be turned into machine code that is safe to run."""


class Domain:
    """The length of some arrays. Domains merge when their arrays meet in arithmetic."""

    def __init__(self, size: int) -> None:
        self.size, self._parent = size, self

    @property
    def root(self) -> Domain:
        """The domain that stands for all those merged with this one."""
        while self._parent._parent is not self._parent:
            self._parent = self._parent._parent
        return self._parent

    def merge(self, other: Domain) -> None:
        """Record that the two are always equally long."""
        if self.size != other.size:
            raise Unsupported(f"arrays of {self.size} and {other.size} numbers meet")
        other.root._parent = self.root


@dataclass(eq=False, repr=False)
class Node:
    """An operation. With no `domain` its value is one number, which broadcasts.

    `over` is what its loop runs over, and `moving` says that derivatives pass through it.
    """

    op: str
    args: tuple[Node, ...] = ()
    domain: Domain | None = None
    over: Domain | None = None
    payload: Any = None
    moving: bool = False


def ordered(outputs: Iterable[Node]) -> list[Node]:
    """The outputs and all that they need, each after its arguments."""
    done: dict[Node, None] = {}
    stack = list(outputs)[::-1]
    while stack:
        if waiting := [arg for arg in stack[-1].args if arg not in done]:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


_TWO_OVER_ROOT_PI = 2 / np.sqrt(np.pi)

# Each rule takes the program's `apply`, the result and the arguments, and gives the slopes.
SLOPES: dict[str, Callable[..., Sequence[Any]]] = {
    "add": lambda f, y, a, b: (1, 1),
    "sub": lambda f, y, a, b: (1, -1),
    "mul": lambda f, y, a, b: (b, a),
    "div": lambda f, y, a, b: (f("div", 1, b), f("neg", f("div", y, b))),
    "pow": lambda f, y, a, b: (
        f("where", f("eq", a, 0), f("eq", b, 1), f("div", f("mul", b, y), a)),
        f("times", y, f("log", a)),
    ),
    "neg": lambda f, y, x: (-1,),
    "abs": lambda f, y, x: (f("where", f("lt", x, 0), -1, 1),),
    "sqrt": lambda f, y, x: (f("div", 0.5, y),),
    "exp": lambda f, y, x: (y,),
    "expm1": lambda f, y, x: (f("add", y, 1),),
    "log": lambda f, y, x: (f("div", 1, x),),
    "log1p": lambda f, y, x: (f("div", 1, f("add", 1, x)),),
    "sigmoid": lambda f, y, x: (f("mul", y, f("sigmoid", f("neg", x))),),
    "softplus": lambda f, y, x: (f("sigmoid", x),),
    "log1mexp": lambda f, y, x: (f("neg", f("exp", f("sub", x, y))),),
    "sin": lambda f, y, x: (f("cos", x),),
    "cos": lambda f, y, x: (f("neg", f("sin", x)),),
    "tan": lambda f, y, x: (f("add", 1, f("mul", y, y)),),
    "tanh": lambda f, y, x: (f("sub", 1, f("mul", y, y)),),
    "sinh": lambda f, y, x: (f("sqrt", f("add", 1, f("mul", y, y))),),
    "asin": lambda f, y, x: (f("div", 1, f("cos", y)),),
    "atan": lambda f, y, x: (f("div", 1, f("add", 1, f("mul", x, x))),),
    "asinh": lambda f, y, x: (f("div", 1, f("sqrt", f("add", 1, f("mul", x, x)))),),
    "atanh": lambda f, y, x: (f("div", 1, f("sub", 1, f("mul", x, x))),),
    "erf": lambda f, y, x: (f("mul", _TWO_OVER_ROOT_PI, f("exp", f("neg", f("mul", x, x)))),),
    "erfc": lambda f, y, x: (f("mul", -_TWO_OVER_ROOT_PI, f("exp", f("neg", f("mul", x, x)))),),
    "erfcx": lambda f, y, x: (f("sub", f("mul", 2, f("mul", x, y)), _TWO_OVER_ROOT_PI),),
    "gammaln": lambda f, y, x: (f("psi", x),),
}
_NEUTRAL = {"add": 0.0, "mul": 1.0, "times": 1.0}


def _check_index(index: Node, domain: Domain) -> None:
    """Compiled code checks no bounds."""
    if index.payload.size and not 0 <= index.payload.min() <= index.payload.max() < domain.size:
        raise Unsupported("an index lies outside its array")


class Program:
    """Makes nodes, and makes none twice."""

    def __init__(self) -> None:
        self._made: dict[Any, Node] = {}

    def number(self, value: float) -> Node:
        """A number that is written into the code."""
        return self._made.setdefault(repr(float(value)), Node("number", payload=float(value)))

    def data(self, values: Any, single: bool = False, kind: type = float) -> Node:
        """An array that the code reads from memory, or a `single` number."""
        flat: Array = np.array(values, dtype=kind, order="C", copy=None).ravel()
        return Node("data", (), None if single else Domain(flat.size), payload=flat)

    def apply(self, op: str, *arguments: Node | float) -> Node:
        """Arithmetic, element by element. `times` is a product that is 0 if its first part is."""
        args = tuple(a if isinstance(a, Node) else self.number(a) for a in arguments)
        if (simpler := self._simplified(op, args)) is not None:
            return simpler
        if (op, args) not in self._made:
            domains = [arg.domain for arg in args if arg.domain]
            for other in domains[1:]:
                domains[0].merge(other)
            domain = next(iter(domains), None)
            moving = (op in SLOPES or op == "where") and any(arg.moving for arg in args)
            self._made[op, args] = Node(op, args, domain, domain, moving=moving)
        return self._made[op, args]

    def _simplified(self, op: str, args: tuple[Node, ...]) -> Node | None:
        """Identities that save work, or that keep a log probability finite."""
        f, x = self.apply, args[0]
        numbers = [arg.payload if arg.op == "number" else None for arg in args]
        if op in _NEUTRAL and _NEUTRAL[op] in numbers:
            return args[1 - numbers.index(_NEUTRAL[op])]
        if op == "where" and numbers[0] is not None:
            return args[1 if numbers[0] else 2]
        if op == "pow" and numbers[1] in (2, -1):
            return f("mul", x, x) if numbers[1] == 2 else f("div", 1, x)
        if (op, x.op) in (("log", "exp"), ("neg", "neg")):
            return x.args[0]
        if (op, x.op) == ("log", "sigmoid"):
            return f("neg", f("softplus", f("neg", x.args[0])))
        if (op, x.op) == ("log1p", "neg") and x.args[0].op == "sigmoid":
            return f("neg", f("softplus", x.args[0].args[0]))
        if op == "sub" and numbers[0] == 1 and args[1].op == "sigmoid":
            return f("sigmoid", f("neg", args[1].args[0]))
        return None

    def put(self, x: Node, domain: Domain | None) -> Node:
        """A copy of `x` in memory of its own."""
        if x.domain and domain:
            x.domain.merge(domain)
        return Node("put", (x,), domain, domain, moving=x.moving)

    def total(self, x: Node, over: Domain) -> Node:
        """The sum over a domain."""
        if x.domain:
            x.domain.merge(over)
        return Node("total", (x,), None, over, moving=x.moving)

    def gather(self, x: Node, index: Node) -> Node:
        """`x[index]`."""
        domain = index.domain
        if x.domain:
            _check_index(index, x.domain)
        return Node("gather", (x, index), domain, domain, moving=x.moving) if x.domain else x

    def scatter(self, x: Node, index: Node, domain: Domain, op: str = "scatter") -> Node:
        """Sums of `x` by `index`; with `op="highest"`, maxima."""
        _check_index(index, domain)
        if x.domain and index.domain:
            x.domain.merge(index.domain)
        return Node(op, (x, index), domain, index.domain, moving=x.moving)

    def product(self, x: Node, matrix: Node, axes: tuple[Domain, Domain], left: bool) -> Node:
        """`x @ matrix` if `x` is on the `left`, otherwise `matrix @ x`."""
        inner, outer = axes if left else axes[::-1]
        args = (self.put(x, inner), matrix)
        return Node("product", args, outer, payload=(axes, left), moving=x.moving)

    def call(
        self, function: Any, inputs: Sequence[Node], outputs: Sequence[Domain | None]
    ) -> list[Node]:
        """Call a ctypes `function(inputs, outputs, size)` on arrays that lie end to end.

        `inputs` come from `put`, and `size` is their total length. It returns 0 if it fails.
        """
        node = Node("call", tuple(inputs), payload=(function, outputs))
        return [Node("part", (node,), domain, payload=k) for k, domain in enumerate(outputs)]

    def custom(
        self, value: Node, inputs: Sequence[Node], pullback: Callable[[Node], Sequence[Node]]
    ) -> Node:
        """`value`, with a derivative of its own with respect to `inputs`."""
        moving = any(x.moving for x in inputs)
        return Node("same", (value,), value.domain, value.domain, (inputs, pullback), moving)

    def _shares(self, node: Node, adjoint: Node) -> Iterable[tuple[Node, Node]]:
        f, x = self.apply, node.args[0]
        if node.op == "same":
            return zip(node.payload[0], node.payload[1](adjoint), strict=True)
        if node.op == "product":
            return [(x, self.product(adjoint, node.args[1], node.payload[0], not node.payload[1]))]
        if node.op == "gather":
            assert x.domain
            return [(x, self.scatter(adjoint, node.args[1], x.domain))]
        if node.op in ("scatter", "highest"):
            share = self.gather(adjoint, node.args[1])
            if node.op == "highest":
                share = f("mul", share, f("eq", x, self.gather(node, node.args[1])))
            return [(x, share)]
        if node.op in ("put", "total"):
            return [(x, adjoint)]
        if node.op == "where":
            return [
                (node.args[1], f("where", x, adjoint, 0)),
                (node.args[2], f("where", x, 0, adjoint)),
            ]
        slopes = SLOPES[node.op](f, node, *node.args)
        return [(arg, f("times", adjoint, s)) for arg, s in zip(node.args, slopes, strict=True)]

    def gradient(self, total: Node, position: Node) -> Node:
        """The slopes of a number in an array."""
        adjoints = {total: self.number(1)}
        for node in reversed(ordered([total])):
            if node.moving and node.args and node in adjoints:
                for arg, share in self._shares(node, adjoints[node]):
                    if not arg.moving:
                        continue
                    if node.over and not arg.domain and node.op != "same":
                        share = self.total(share, node.over)
                    adjoints[arg] = self.apply("add", adjoints.get(arg, 0), share)
        return adjoints.get(position, self.number(0))


def indices(shape: tuple[int, ...]) -> Array:
    """Each element's place in the flat array."""
    return np.arange(int(np.prod(shape))).reshape(shape)
