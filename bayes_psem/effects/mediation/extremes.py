"""Whether a mean rests on a few simulated mediators beyond the data.

A count or a skewed mediator under a log link can leave the outcome no finite mean. A simulation
then gives whatever its most extreme draw does. To find that out, the mean is taken over cells that
reach far into the tails, once as the model has it and once with the mediators held in range.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from bayes_psem.data.table import Table
from bayes_psem.effects.evidence import Evidence
from bayes_psem.effects.forward.generation import Walk, walks
from bayes_psem.effects.forward.noise import dimensions, draw_noise, preset
from bayes_psem.effects.mediation.cells import far_cells
from bayes_psem.effects.mediation.g_computation import expected
from bayes_psem.errors import warn
from bayes_psem.numerics import Array, Value

RARE = 5e-4
"""The probability of what counts as a few draws."""
TOO_MUCH = 0.1
"""The part of an estimate that they may not make. A lognormal mean reaches it at a sigma of 2."""


def rare_share(free: Array, held: Array, weights: Array) -> Array:
    """The part of the mean of |`free`| that holding takes from the cells that it changes most,
    up to a probability of `RARE`. Cells run along the last axis.
    """
    weights = np.broadcast_to(weights / weights.sum(), free.shape)
    with np.errstate(all="ignore"):
        # What overflows has no bound. What is undefined is judged elsewhere.
        size, change = (np.nan_to_num(np.abs(x), posinf=1e290) for x in (free, free - held))
        order = np.argsort(-change, axis=-1)
        ranked = np.take_along_axis(weights, order, axis=-1)
        counted = np.clip(RARE - (np.cumsum(ranked, axis=-1) - ranked), 0, ranked)
        rare = np.sum(counted * np.take_along_axis(change, order, axis=-1), axis=-1)
        return np.nan_to_num(rare / np.sum(weights * size, axis=-1))


def strained_rows(
    evidence: Evidence, table: Table, fixed: Collection[str], groups: str
) -> dict[str, Array]:
    """By variable, the rows whose prediction needs its mediators held. Each is judged alone."""
    problem, points = evidence.problem, evidence.points
    cells, count = far_cells(1, dimensions(points), 1000), len(table)
    tiled = {name: np.repeat(x, len(cells)) for name, x in table.values.items()}
    noise = draw_noise(problem, points, tiled, preset(np.tile(cells.scores, count)), groups, True)
    means = {
        node: np.zeros((2, count * len(cells)))
        for node in problem.first.equation_of
        if node not in fixed
    }
    with np.errstate(all="ignore"):
        for rows, walk in walks(problem, points, tiled, noise):
            made = [node for node in walk.order if node in means and walk.below([node])]
            for k, own in enumerate((walk, walk.holding(made))):
                values = own.forward(own.start, made)
                for node in (node for node in means if walk.needs[node]):
                    means[node][k, rows] = expected(own, node, values, made)[0]
    found = {
        node: rare_share(free, held, cells.weights) > TOO_MUCH
        for node, both in means.items()
        for free, held in [both.reshape(2, count, -1)]
    }
    for node in (node for node, rows in found.items() if rows.any()):
        warn(
            f"In some rows the mean of '{node}' is infinite, or rests on a few simulated values "
            "far beyond the data. There the mediators are held within their observed range."
        )
    return {node: rows for node, rows in found.items() if rows.any()}


def passes(
    walk: Walk,
    mediators: Collection[str],
    nodes: Collection[str],
    strained: Mapping[str, Array],
    rows: Array,
) -> Iterator[tuple[Walk, dict[str, Value]]]:
    """The walks that predictions need, each with the cells in which it serves each variable.

    The second holds the mediators, and replaces the first in `strained` rows. `rows` gives each
    cell's row.
    """
    yield walk, dict.fromkeys(nodes, True)
    if strained:
        yield walk.holding(mediators), {node: own[rows] for node, own in strained.items()}
