"""Effects as products of coefficients, where every step is linear (Wright 1934).

    total(x, y) = b(x, y) + sum over the parents p of y of b(p, y) total(x, p)

b is an arrow's `coefficient`, and the direct effect is b(x, y). Written out, the total is the sum
over the routes from x to y of the product of the coefficients along each.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from bayes_psem.data.arithmetic import evaluate
from bayes_psem.data.pieces import Piece
from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.numerics import Array

Route = tuple[tuple[str, ...], Array | None]
"""The variables along a chain of arrows, and each draw's product if it is linear."""


def _rise(system: EquationSystem, piece: Piece, cause: str, ends: Array | None) -> float | None:
    """What a change of the cause in every row does to a column; None if that varies."""
    if mean := piece.mean:
        inner = mean.args[0]
        if inner.names != (cause,) or not (piece.linear or (piece.share and ends is not None)):
            return None
        follows = (mean is piece.expr) != (mean.head in system.still)
        return follows * (
            1.0 if ends is None else float(np.diff(evaluate(inner, {cause: ends}))[0])
        )
    if not piece.plain or (piece.level is not None and ends is None):
        return None
    return 1.0 if ends is None else float(np.diff(piece.evaluate({cause: ends}))[0])


def coefficient(
    system: EquationSystem, cause: str, node: str, ends: Array | None = None
) -> Array | None:
    """Each draw's slope of `node` on `cause`, or contrast between `ends`; None if it varies."""
    (draws, margin), equation = system.by_response[node], system.spec.equation_of[node]
    if not margin.additive:
        return None
    channel = draws.district.channels[margin.channels["mu"]]
    random = [x for effects in equation.formula.random for term in effects.terms for x in term]
    if any(cause in expr.names for expr in (*channel.offsets, *random)):
        return None
    total = np.zeros(len(draws))
    for column, i in zip(channel.columns, channel.index, strict=True):
        if column.group != system.group or all(cause not in p.expr.names for p in column.pieces):
            continue
        piece = column.pieces[0]
        rise = _rise(system, piece, cause, ends) if len(column.pieces) == 1 else None
        if rise is None:
            return None
        total = total + rise * draws.theta[:, i]
    if structure := draws.district.correlation_of(margin):
        return np.ravel(structure.spilled(structure.values(draws.theta), total[:, None], {}))
    return total


def products(
    system: EquationSystem, cause: str, ends: Array | None, blocked: Collection[str] = ()
) -> dict[str, tuple[Array, Array]]:
    """The direct and total effect on each variable that the cause reaches only linearly.

    The total leaves out the routes that pass a `blocked` mediator.
    """
    found: dict[str, tuple[Array, Array]] = {}
    below = system.descendants([cause])
    for node in below:
        steps = {p: coefficient(system, p, node) for p in system.needs[node] if p in below}
        direct = coefficient(system, cause, node, ends)
        whole = not any("cens" in dict(system.spec.equation_of[p].known) for p in steps)
        known = all(b is not None and p in found for p, b in steps.items())
        if direct is not None and whole and known:
            open_ = ((p, b) for p, b in steps.items() if p not in blocked)
            indirect = sum(b * found[p][1] for p, b in open_ if b is not None)
            found[node] = direct, direct + indirect
    return found


def routes(system: EquationSystem, cause: str, ends: Array | None) -> Iterator[Route]:
    """Each chain of arrows from the cause."""

    def extend(route: tuple[str, ...], value: Array | None) -> Iterator[Route]:
        for node in (node for node in system.order if route[-1] in system.spec.parents(node)):
            step = coefficient(system, route[-1], node, ends if len(route) == 1 else None)
            product = None if step is None or value is None else step * value
            yield (*route, node), product
            yield from extend((*route, node), product)

    return extend((cause,), np.ones(1))
