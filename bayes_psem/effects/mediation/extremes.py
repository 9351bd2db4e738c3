"""Whether a mean rests on a few simulated mediators beyond the data.

A count or a skewed mediator under a log link can leave the outcome no finite mean. A simulation
then gives whatever its most extreme draw does. To find that out, the mean is taken over rows that
reach far into the tails, once as the model has it (`free`) and once with the mediators `held`:

    rare_share = E[|free - held|, in the rows where that is largest] / E|free|

Those rows have a probability of `RARE` in all. A share above `TOO_MUCH` calls for holding.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from bayes_psem.data.table import Table
from bayes_psem.effects.estimator import Estimator
from bayes_psem.effects.forward.generation import group_systems
from bayes_psem.effects.forward.noise import dimensions, draw_noise, preset
from bayes_psem.effects.mediation.g_computation import expected
from bayes_psem.effects.mediation.simulated_rows import tail_sample
from bayes_psem.errors import warn
from bayes_psem.numerics import Array

RARE = 5e-4
"""The probability of what counts as a few draws."""
TOO_MUCH = 0.1
"""The part of an estimate that they may not make. A lognormal mean reaches it at a sigma of 2."""


def rare_share(free: Array, held: Array, weights: Array) -> Array:
    """The part of the mean of |`free`| that holding takes from the rows that it changes most,
    up to a probability of `RARE`. Simulated rows run along the last axis.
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


def is_dominated(values: Array) -> bool:
    """Whether, in simulations by rows, some row's mean is lost or made by a single simulation."""
    with np.errstate(all="ignore"):
        size = np.abs(values[:, ~np.isnan(values).all(axis=0)])
        most = size.max(axis=0, initial=0) / np.maximum(size.sum(axis=0), 1e-300)
    return not np.all(most < max(2 * TOO_MUCH, 10 / len(values)))


def extreme_rows(
    inference: Estimator, table: Table, fixed: Collection[str], groups: str
) -> dict[str, Array]:
    """By variable, the rows whose prediction needs its mediators held. Each is judged alone."""
    problem, points = inference.problem, inference.points
    sample, count = tail_sample(1, dimensions(points), 1000), len(table)
    tiled = {name: np.repeat(x, len(sample)) for name, x in table.values.items()}
    noise = draw_noise(problem, points, tiled, preset(np.tile(sample.scores, count)), groups, True)
    nodes = [node for node in problem.first.equation_of if node not in fixed]
    means = {node: np.zeros((2, count * len(sample))) for node in nodes}
    with np.errstate(all="ignore"):
        for rows, system in group_systems(problem, points, tiled, noise):
            system.interpolating = True
            made = [node for node in system.order if node in means and system.descendants([node])]
            for k, own in enumerate((system, system.holding(made))):
                values = own.forward(own.start, made)
                for node in (node for node in means if system.needs[node]):
                    means[node][k, rows] = expected(own, node, values, made)[0]
    found = {
        node: rare_share(free, held, sample.weights) > TOO_MUCH
        for node, both in means.items()
        for free, held in [both.reshape(2, count, -1)]
    }
    for node in (node for node, rows in found.items() if rows.any()):
        warn(
            f"In some rows the mean of '{node}' is infinite, or rests on a few simulated values "
            "far beyond the data. There the mediators are held within their observed range."
        )
    return {node: rows for node, rows in found.items() if rows.any()}
