"""Expected values where rows depend on each other, through generated lags or means.

The whole data set is simulated `copies` times under each draw of the parameters, with the same
mirrored noise. That is exact if all is linear.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from bayes_psem.data.arithmetic import Values
from bayes_psem.data.table import Table
from bayes_psem.draws import CELLS, Draws
from bayes_psem.effects.estimator import Estimator
from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.effects.forward.noise import balanced, draw_noise, repeated
from bayes_psem.effects.forward.passes import LinkedPass
from bayes_psem.effects.mediation.extremes import is_dominated
from bayes_psem.effects.mediation.g_computation import expected
from bayes_psem.errors import warn
from bayes_psem.numerics import Array

_FINE, _COARSE = 2_000_000, 20_000
"""Copies times rows, at the estimates and under each further draw."""


def _copies(
    inference: Estimator,
    all_draws: Sequence[Draws],
    table: Table,
    copies: int,
    held: Collection[str],
    groups: str,
    bounded: bool,
) -> dict[str, Array]:
    """Each variable's expected value given its parents, as draws by copies by rows."""
    problem, made = inference.problem, [*inference.problem.first.equation_of.keys() - {*held}]

    def reading(system: EquationSystem, node: str, values: Values) -> Array:
        return expected(system, node, values, made)

    each, normal = repeated(
        all_draws, balanced(np.random.default_rng(0), copies, len(table)), copies
    )
    noise = draw_noise(problem, each, table.values, normal, groups)
    with np.errstate(all="ignore"):
        found = LinkedPass(problem, each, table.values, noise, held, bounded).run(reading)[1]
    return {node: x.reshape(-1, copies, len(table)) for node, x in found.items()}


def linked_means(
    inference: Estimator, table: Table, held: Collection[str], groups: str, curved: bool
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each variable's mean at the estimates, and more roughly under `stacked` draws."""
    fine, coarse = (
        2 * int(np.clip(cells // (2 * len(table)), least, most)) if curved else 2
        for cells, least, most in ((_FINE, 10, 2000), (_COARSE, 5, 100))
    )
    stacked = inference.stacked(200 if curved or len(table) > 2000 else 2000)
    size = max(1, 2 * CELLS // (coarse * len(table)))
    parts = [[d.take(slice(k, k + size)) for d in stacked] for k in range(0, len(stacked[0]), size)]
    for bounded in (False, True):
        how = held, groups, bounded
        exact = _copies(inference, inference.points, table, fine, *how)
        if curved and not bounded and any(is_dominated(x[0]) for x in exact.values()):
            continue
        each = [
            {n: x.mean(axis=1) for n, x in _copies(inference, own, table, coarse, *how).items()}
            for own in parts
        ]
        rough = {node: np.concatenate([part[node] for part in each]) for node in exact}
        if not (curved and inference.averaged and any(map(is_dominated, rough.values()))):
            break
    if bounded:
        warn(
            "Some simulations run far beyond the data, or out of what an equation can take, and "
            "would make the mean. So causes are held within their observed range."
        )
    return {node: x.mean(axis=1) for node, x in exact.items()}, rough
