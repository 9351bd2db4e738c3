"""Effects as products of coefficients, where every step is linear."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayes_psem.effects.forward.generation import Walk
from bayes_psem.numerics import Array


def coefficient(walk: Walk, cause: str, node: str, ends: Array | None = None) -> Array | None:
    """Each draw's slope of `node` on `cause`, or contrast between `ends`; None if it is not
    constant.
    """
    (draws, margin), equation = walk.homes[node], walk.spec.equation_of[node]
    if not margin.additive:
        return None
    channel = draws.district.channels[margin.channels["mu"]]
    elsewhere = [
        *channel.offsets,
        *(x for r in equation.formula.random for t in r.terms for x in t),
    ]
    if any(cause in expr.names for expr in elsewhere):
        return None
    total = np.zeros(len(draws))
    for column, i in zip(channel.columns, channel.index, strict=True):
        if column.group != walk.group or all(cause not in p.expr.names for p in column.pieces):
            continue
        piece = column.pieces[0]
        if len(column.pieces) > 1 or not piece.plain or (piece.level is not None and ends is None):
            return None
        rise = 1.0 if ends is None else np.diff(piece.evaluate({cause: ends}))[0]
        total = total + rise * draws.theta[:, i]
    return total


def products(walk: Walk, cause: str, ends: Array | None) -> dict[str, tuple[Array, Array]]:
    """The direct and total effect on each variable that the cause reaches only linearly."""
    found: dict[str, tuple[Array, Array]] = {}
    below = walk.below([cause])
    for node in below:
        steps = {p: coefficient(walk, p, node) for p in walk.needs[node] if p in below}
        direct = coefficient(walk, cause, node, ends)
        if direct is not None and all(b is not None and p in found for p, b in steps.items()):
            found[node] = (
                direct,
                direct + sum(b * found[p][1] for p, b in steps.items() if b is not None),
            )
    return found


def routes(
    walk: Walk, cause: str, ends: Array | None
) -> Iterator[tuple[tuple[str, ...], Array | None]]:
    """Each chain of arrows from the cause, with its product if it is linear."""

    def extend(
        route: tuple[str, ...], value: Array | None
    ) -> Iterator[tuple[tuple[str, ...], Array | None]]:
        for node in (node for node in walk.order if route[-1] in walk.spec.parents(node)):
            step = coefficient(walk, route[-1], node, ends if len(route) == 1 else None)
            product = None if step is None or value is None else step * value
            yield (*route, node), product
            yield from extend((*route, node), product)

    return extend((cause,), np.ones(1))
