"""One district's LOO units, which are rows or groups, with exact refits for the doubtful ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_psem.assess.prediction.criteria import k_limit, loo_points
from bayes_psem.assess.prediction.leave_groups import group_log_likelihood
from bayes_psem.bayes.pointwise import log_likelihood, log_likelihood_at
from bayes_psem.bayes.samplers.sampled import Sampled
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.compiler.rows import Rows
from bayes_psem.draws import Draws
from bayes_psem.errors import SpecError
from bayes_psem.numerics import Array
from bayes_psem.parallel import available_cores
from bayes_psem.seeds import stream

_MOST_CELLS = 1_000_000
"""Draws times rows above which the integrals over groups use fewer draws, down to 1,000."""


@dataclass
class Units:
    """`groups` gives, for each row of the user's data, its group; with None, each row is a unit."""

    plan: Plan
    draws: Draws
    settings: Settings
    groups: Array | None

    def _inside(self, rows: Rows, unit: object) -> Array:
        return np.array(rows.keys if self.groups is None else self.groups[rows.table.rows]) == unit

    def _density(self, draws: Draws, unit: object) -> Array:
        district = draws.district
        inside = self._inside(district.rows, unit)
        if self.groups is None:
            return log_likelihood_at(draws, np.flatnonzero(inside))[:, 0]
        if district.random and district.hidden:
            raise SpecError(
                f"loo(by=) cannot integrate out the random effects of '{district.name}' together "
                "with its hidden values. loo() leaves out one row at a time."
            )
        if district.random or district.correlated:
            draws = draws.thinned(max(1000, _MOST_CELLS // len(district.table)))
        return group_log_likelihood(draws, inside, stream(self.settings.seed, district.name, unit))

    def points(self, efficiency: float) -> pd.DataFrame:
        """Each unit's elpd, p, Pareto k and weight."""
        district = self.draws.district
        if self.groups is None:
            found = loo_points(log_likelihood(self.draws), efficiency).set_axis(district.rows.keys)
            return found.assign(weight=district.rows.weights)
        units = pd.unique(self.groups[district.table.rows])
        blocks = (self._density(self.draws, unit)[:, None] for unit in units)
        return loo_points(blocks, efficiency).set_axis(units).assign(weight=1.0)

    def refitted(self, points: pd.DataFrame, every: bool) -> tuple[pd.DataFrame, list[str]]:
        """`points`, with doubtful units (or `every` one) left out and sampled again; and notes."""
        from bayes_psem.bayes.samplers.jobs import sample_districts

        district, points, divergences = self.plan.district, points.copy(), 0
        weights = district.rows.weights
        units = points.index[every | (points["k"] > k_limit(len(self.draws)))]
        doubts: dict[str, None] = {}
        for unit in units:
            inside = self._inside(district.rows, unit)
            plan = self.plan.reweighted(
                np.maximum(weights - inside, 0) if self.groups is None else weights * ~inside
            )
            done: dict[Plan, Sampled] = {}
            sample_districts([plan], self.settings, available_cores(), done.__setitem__)
            draws, divergences = done[plan].draws, divergences + done[plan].divergences
            if why := done[plan].fallback:
                doubts[f"A refit of '{district.name}' fell back to PyMC's sampler ({why})."] = None
            if why := done[plan].doubt:
                doubts[f"A refit of '{district.name}' may be wrong, because {why}."] = None
            density = self._density(Draws(self.draws.district, draws.theta, draws.effects), unit)
            exact = logsumexp(density) - np.log(len(density))
            points.loc[unit, "p"] += points.loc[unit, "elpd"] - exact
            points.loc[unit, ["elpd", "k"]] = exact, np.nan
        note = f"The refits of '{district.name}' had {divergences} divergences."
        return points, [*doubts, *[note] * bool(divergences)]
