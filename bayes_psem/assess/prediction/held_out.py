"""How well each equation predicts rows that it was not fitted to.

    log_density = sum over rows of log mean_s p(y | parents, theta_s)
    bias = mean(error),   rmse = sqrt(mean(error²)),   r2 = 1 - rmse² / var(y)

The theta_s are draws of the parameters, and a row's `error` is its predicted mean less y. All are
on the response's own scale, so a transformed response adds its Jacobian.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.response import measured
from bayes_psem.compiler.rows import weights_of
from bayes_psem.data.arithmetic import finite
from bayes_psem.data.table import Table
from bayes_psem.data.units import is_leader
from bayes_psem.draws import Draws
from bayes_psem.effects.estimator import Estimator
from bayes_psem.effects.forward.generation import group_systems
from bayes_psem.effects.forward.noise import draw_noise, independent
from bayes_psem.effects.prediction import unknown_rows
from bayes_psem.errors import DataError, warn
from bayes_psem.numerics import Array


def held_out(inference: Estimator, frame: pd.DataFrame) -> pd.DataFrame:
    """By response, given its observed parents, and allowing for the parameters' uncertainty."""
    problem, all_draws = inference.problem, inference.uncertain(1000)
    names = [*problem.columns(problem.first.equation_of), *filter(None, [problem.group])]
    whole = problem.recode(frame, [*names, *(n for s in problem.specs.values() for n in s.columns)])
    table = whole.complete(whole.values)
    if not len(table):
        raise DataError("The held-out data have no complete row.")
    if len(table) < len(whole):
        why = "missing values" + " or lags" * bool(problem.derived.lags)
        warn(f"{len(whole) - len(table):,} held-out rows were dropped for {why}.")
    for margin in (margin for draws in all_draws for margin in draws.district.margins):
        y, trials = (
            finite(margin.response.transform, table),
            margin.response.trials_in(table.values),
        )
        if (bad := ~margin.family.supports(y, trials)).any():
            raise DataError(
                f"'{margin.node}' takes {margin.family.support}, but not in {table.where(bad)}."
            )
    rng, size = np.random.default_rng(0), max(1, 500_000 // len(all_draws[0]))
    parts = [
        _rows(problem, all_draws, table.take(np.arange(first, min(first + size, len(table)))), rng)
        for first in range(0, len(table), size)
    ]
    rows, unknown = {}, unknown_rows(inference, table, (), "existing", False)
    for node, equation in problem.first.equation_of.items():
        density, error, covered = np.hstack([part[node] for part in parts])
        weights, y = weights_of(equation, table), table.values[node]
        weights = weights * (is_leader(table.values, equation.level) if equation.level else 1)
        weights = weights * ~unknown.get(node, np.zeros(len(table), dtype=bool))
        if not weights.any():
            rows[node] = {"n": 0.0}
            continue
        spread = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
        square = np.average(error**2, weights=weights)
        rows[node] = {
            "n": weights.sum(),
            "log_density": density @ weights,
            "bias": np.average(error, weights=weights),
            "rmse": np.sqrt(square),
            "r2": 1 - square / spread if spread else np.nan,
            "coverage": np.average(covered, weights=weights),
        }
        if node in inference.categories:
            rows[node] = {name: rows[node][name] for name in ("n", "log_density")}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("response")


def _rows(
    problem: Problem, all_draws: Sequence[Draws], table: Table, rng: np.random.Generator
) -> dict[str, Array]:
    """Each row's log predictive density, error, and whether its 95% interval holds it."""
    count = len(all_draws[0])
    normal = independent(rng, count, len(table))
    noise = draw_noise(problem, all_draws, table.values, normal, "existing", apart=True)
    found = {node: np.zeros((3, len(table))) for node in noise.scores}
    for rows, system in group_systems(problem, all_draws, table.values, noise):
        for node in system.order:
            margin, raw = system.margin(node), system.start[node]
            with np.errstate(all="ignore"):
                p = system.params(node, system.start)
                recorded = {**p, **margin.known(system.start)}
                density = margin.family.logpdf(margin.response.apply(raw), recorded)
                density = logsumexp(np.nan_to_num(density, nan=-np.inf), axis=0) - np.log(count)
                low, high = np.nanquantile(system.draw(node, p), [0.025, 0.975], axis=0)
                error = np.nanmean(system.mean(node, p), axis=0) - raw
            density = density + margin.response.log_jacobian(raw) * measured(
                margin.response.known_in(system.start)
            )
            found[node][:, rows] = density, error, (low <= raw) & (raw <= high)
    return found
