"""`Posterior`: a model's draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_psem.bayes import criteria
from bayes_psem.bayes.compat import convergence
from bayes_psem.bayes.criteria import Criterion
from bayes_psem.bayes.diagnostics import diagnose
from bayes_psem.bayes.export import to_idata
from bayes_psem.bayes.plan import Plan, plan_all
from bayes_psem.bayes.pointwise import log_likelihood
from bayes_psem.bayes.sampled import Sampled
from bayes_psem.bayes.settings import Settings
from bayes_psem.effects.draws import Draws
from bayes_psem.effects.r2 import bayesian_r2
from bayes_psem.errors import warn, whole
from bayes_psem.numerics import Array
from bayes_psem.results import tables
from bayes_psem.results.base import Result, quantiles
from bayes_psem.results.tables import Row

if TYPE_CHECKING:
    from bayes_psem.model import Model
    from bayes_psem.report.document import Summary

_SUMMARY = ("estimate", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat")


def sample(model: Model, settings: Settings, cores: int | None, progressbar: bool) -> Posterior:
    """Sample a model, and warn of whatever needs it."""
    from bayes_psem.bayes.sampling import available_cores, sample_districts

    cores = available_cores() if cores is None else whole("cores", cores)
    plans = plan_all(model._prepared.districts, model._priors)
    done: dict[Plan, Sampled] = {}
    sample_districts(plans, settings, cores, progressbar, done.__setitem__)
    posterior = Posterior(model, plans, [done[plan] for plan in plans], settings)
    for note in posterior._warnings:
        warn(note)
    return posterior


def summarise(values: Array, level: float) -> dict[str, Array]:
    """The mean, standard deviation and central interval over the first axis."""
    lower, upper = quantiles(values, level)
    constant = np.ptp(values, axis=0) == 0
    mean, sd = np.where(constant, values[0], values.mean(axis=0)), values.std(axis=0, ddof=1)
    return {"estimate": mean, "sd": sd * ~constant, "lower": lower, "upper": upper}


class Posterior(Result):
    """The result of `Model.sample`. Its tables give means and central intervals.

    Attributes:
        divergences: The number of divergent transitions, over all districts.
    """

    _COLUMNS: ClassVar = dict.fromkeys(("coefs", "parameters", "dependence"), _SUMMARY)

    def __init__(
        self, model: Model, plans: list[Plan], sampled: list[Sampled], settings: Settings
    ) -> None:
        self._plans, self._sampled, self._settings = plans, sampled, settings
        self._natural = [one.draws.district.natural(one.draws.theta) for one in sampled]
        self._convergence = [
            np.array([convergence(one.by_chain(column)) for column in values.T]).reshape(-1, 3)
            for one, values in zip(sampled, self._natural, strict=True)
        ]
        self.divergences = sum(one.divergences for one in sampled)
        self._warnings = [note for one in sampled for note in one.notes]
        for name, row in self.diagnostics().query("not ok").iterrows():
            self._warnings.append(f"'{name}': {row['problem']} {row['advice']}")
        super().__init__(model, self._warnings)

    @cached_property
    def _central(self) -> list[Draws]:
        return [one.draws for one in self._sampled]

    def _uncertain(self, count: int) -> list[Draws]:
        return [draws.thinned(count) for draws in self._central]

    def _parameter_rows(self, level: float) -> list[list[Row]]:
        found = []
        for draws, values, checks in zip(
            self._central, self._natural, self._convergence, strict=True
        ):
            columns = summarise(values, level) | dict(zip(_SUMMARY[4:], checks.T, strict=True))
            columns["free"] = draws.district.source >= 0
            found.append(
                [
                    {name: getattr(parameter, name) for name in ("label", "group", "kind", "owner")}
                    | {name: column[i] for name, column in columns.items()}
                    for i, parameter in enumerate(draws.district.parameters)
                ]
            )
        return found

    def _standardised(self, row: Row, slopes: Array, factors: Array, level: float) -> Array:
        return np.array([np.mean(slopes * factors), *quantiles(slopes * factors, level)])

    def _dependence_rows(self, level: float) -> list[Row]:
        rows = []
        for draws, values, own in zip(
            self._central, self._natural, self._parameter_rows(level), strict=True
        ):
            for found in tables.dependences(draws.district):
                tau = found.copula.sign * found.copula.family.tau(values[:, found.index]).mean()
                rows.append(found.row | own[found.index] | {"tau": tau})
        return rows

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, under the names of the variables in `Model.to_pymc`.

        The log likelihood is one variable, `rows`, over all districts' rows.
        """
        return to_idata(self._plans, self._sampled)

    def diagnostics(self) -> pd.DataFrame:
        """By district: the worst r_hat and ESS, divergences, what is wrong and what to try."""
        rows = map(diagnose, self._sampled, self._convergence)
        return pd.DataFrame(rows).set_index("district")

    def group_differences(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter in one group less the same in `other`, and the probability that is above
        0.
        """
        self._need_groups()
        rows, names = [], self._problem.group_values
        for draws, values in zip(self._central, self._natural, strict=True):
            district = draws.district
            for (i, one), (j, two) in combinations(enumerate(district.parameters), 2):
                if one.label == two.label and district.source[i] != district.source[j]:
                    change = values[:, j] - values[:, i]
                    row = {"label": one.label, "group": names[two.group], "other": names[one.group]}
                    found = {name: float(x) for name, x in summarise(change, level).items()}
                    rows.append(row | found | {"p_positive": np.mean(change > 0)})
        columns = ["label", "group", "other", *_SUMMARY[:4], "p_positive"]
        return pd.DataFrame(rows, columns=columns).set_index("label")

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of each level's effect."""
        frames = []
        for draws in self._central:
            columns = [summarise(values, level) for values in draws.effects]
            frames += tables.random_effect_rows(draws.district, columns)
        return tables.stacked(frames, "sd")

    def r2(self) -> pd.DataFrame:
        """Bayesian R² by response: `r2` with its interval, and `r2_conditional` if mixed."""
        rows = []
        for draws in self._central:
            for group, margin, inside in tables.by_group(self._problem, draws.district):
                marginal, conditional = bayesian_r2(draws.thinned(1000), margin, inside)
                lower, upper = quantiles(marginal, 0.95)
                row = {"group": group, "response": margin.node, "owner": margin.node}
                row |= {"r2": marginal.mean(), "r2_conditional": conditional.mean()}
                rows.append(row | {"method": "Bayesian", "lower": lower, "upper": upper})
        columns = ("r2", "r2_conditional", "method", "lower", "upper")
        return tables.frame(
            self._problem, tables.in_model_order(self._problem, rows), columns, "response"
        )

    def _by_row(self, points: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        frames = {}
        for k, district in enumerate(draws.district for draws in self._central):
            frame = points(k).set_axis(district.table.rows + 1)
            frames[district.name] = frame.assign(
                weight=1.0 if district.weights is None else district.weights
            )
        return pd.concat(frames, names=["district", "row"])

    def _efficiency(self, k: int) -> float:
        """The share of a district's draws that are effectively independent."""
        sizes = self._convergence[k][:, 0]
        return (
            min(float(np.nanmean(sizes)) / len(self._central[k]), 1.0)
            if np.isfinite(sizes).any()
            else 1.0
        )

    @cached_property
    def _loo(self) -> Criterion:
        points = self._by_row(
            lambda k: criteria.loo_points(log_likelihood(self._central[k]), self._efficiency(k))
        )
        return criteria.criterion("LOO", points, len(self._central[0]))

    @cached_property
    def _waic(self) -> Criterion:
        points = self._by_row(lambda k: criteria.waic_points(log_likelihood(self._central[k])))
        return criteria.criterion("WAIC", points, len(self._central[0]))

    def loo(self) -> Criterion:
        """Leave-one-out cross-validation, by Pareto-smoothed importance sampling."""
        return _warned(self._loo)

    def waic(self) -> Criterion:
        """The widely applicable information criterion, on the scale of the elpd."""
        return _warned(self._waic)

    def summary(self) -> Summary:
        """The verdict on fit, the sampler's health, the estimates, LOO and WAIC."""
        from bayes_psem.report.posterior import posterior_summary

        return posterior_summary(self)

    def to_dict(self) -> dict[str, Any]:
        """All results as JSON-ready values. What is missing or infinite is None."""
        from bayes_psem.report.posterior import posterior_record

        return posterior_record(self)

    def __repr__(self) -> str:
        chains, draws = self._settings.chains, self._settings.draws
        return f"Posterior({chains} chains of {draws} draws, {self.divergences} divergences)"


def _warned(result: Criterion) -> Criterion:
    for note in result.notes:
        warn(note)
    return result
