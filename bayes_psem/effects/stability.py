"""Whether feedback through lags dies away or grows.

With A_k the slopes of the modelled variables on their values k steps before,

    y_t = (I - A_0)⁻¹ (A_1 y_{t-1} + ... + A_K y_{t-K})

A disturbance is in the end multiplied at each step by the largest modulus among the eigenvalues of
this system's companion matrix (Lütkepohl 2005). Each variable is taken on the scale of its own
predictor, so that a Gompertz model is linear. Slopes that vary are averaged over the rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from bayes_psem.compiler.problem import Problem
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.generation import EquationSystem, group_systems
from bayes_psem.effects.forward.noise import draw_noise
from bayes_psem.effects.forward.passes import feeds_back, stages
from bayes_psem.notes import Kind, Note

_ROWS, _LARGEST = 2000, 1500
"""The most rows that slopes are averaged over, and the largest companion matrix."""


def _slope(system: EquationSystem, column: str, source: str, node: str) -> float:
    """Of a variable's predictor, on that of the `source` whose values a column holds."""
    margin, x = system.margin(source), system.start[column]
    if margin.response.trials or margin.family.ordered or margin.levels:
        return 0.0  # it is bounded, so nothing can grow through it
    ends = [x + sign * 1e-6 * np.maximum(np.abs(x), 1e-3 * np.nanstd(x)) for sign in (-1, 1)]
    low, high = (system.params(node, {**system.start, column: end})["mu"].eta for end in ends)
    own = [margin.response.apply(end) for end in ends]
    before, after = (np.log(y) if margin.family.logged else margin.link.apply(y) for y in own)
    slopes = np.ravel((high - low) / (after - before))
    # At the end of a link's range, such as a count of 0, its own scale does not move the value.
    return float(np.mean(np.nan_to_num(slopes, posinf=0, neginf=0)[~np.isnan(x)]))


def _growth(problem: Problem, system: EquationSystem, stage: Sequence[str]) -> float:
    lags = problem.derived.delayed(stage)
    step = math.gcd(*(own.steps for own in lags.values()))
    order, count = max(own.steps for own in lags.values()) // step, len(stage)
    if order * count > _LARGEST:
        return math.nan
    slopes = np.zeros((order + 1, count, count))
    for i, node in enumerate(stage):
        for name in system.reads[node] & {*stage, *lags}:
            source, k = (
                (lags[name].variable, lags[name].steps // step) if name in lags else (name, 0)
            )
            slopes[k, i, stage.index(source)] = _slope(system, name, source, node)
    companion = np.eye(order * count, k=-count)
    companion[:count] = np.linalg.solve(np.eye(count) - slopes[0], np.hstack(list(slopes[1:])))
    return float(np.abs(np.linalg.eigvals(companion)).max() ** (1 / step))


def growth(problem: Problem, points: Sequence[Draws]) -> dict[str | None, float]:
    """By group, the factor by which a disturbance changes at each step. Empty with no feedback."""
    every = stages(problem, list(problem.first.equation_of)) if problem.derived.lags else []
    if not (loops := [stage for stage in every if feeds_back(problem, stage)]):
        return {}
    table, found = problem.table, {}
    # An even spread of the responses' values, whatever the order of the rows.
    order = np.argsort(table.values[loops[0][0]]) if len(table) > _ROWS else np.arange(len(table))
    table = table.take(order[:: len(table) // _ROWS + 1])
    noise = draw_noise(
        problem, points, table.values, lambda: np.zeros((1, len(table))), "existing", True
    )
    with np.errstate(all="ignore"):
        for _, system in group_systems(problem, points, table.values, noise):
            system.still = problem.derived.over_time()
            found[system.group] = float(np.max([_growth(problem, system, own) for own in loops]))
    return found


def stability_notes(factors: dict[str | None, float]) -> Iterator[Note]:
    """A sentence for each group. One of kind `UNSTABLE` calls for a warning."""
    for group, factor in factors.items():
        where = "" if group is None else f" in group '{group}'"
        if factor >= 1:
            text = (
                f"The system is unstable{where}: at the estimates, a disturbance is multiplied by "
                f"{factor:.3f} at each step, and never dies away. Simulations, forecasts and the "
                "response to a pulse run off with time. A trend that the model lacks can look so."
            )
            yield Note(Kind.UNSTABLE, "", text)
        elif factor < 1:
            rate = f"a disturbance is multiplied by {factor:.3f} at each step"
            text = f"The feedback{where} dies away: {rate}."
            yield Note(Kind.CONVENTION, "", text)
        else:
            yield Note(
                Kind.OTHER, "", f"The lags{where} are too long to judge whether feedback dies away."
            )
