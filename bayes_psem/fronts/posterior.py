"""`Posterior`: a model's draws."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_psem.assess.prediction import criteria
from bayes_psem.assess.prediction.criteria import Criterion
from bayes_psem.assess.prediction.cross_validation import Units
from bayes_psem.assess.prediction.prior_checks import sensitivity_rows
from bayes_psem.bayes.compat import convergence
from bayes_psem.bayes.pointwise import log_likelihood
from bayes_psem.bayes.samplers.diagnostics import diagnose
from bayes_psem.bayes.samplers.sampled import Sampled
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.data.frames import group_labels
from bayes_psem.draws import Draws
from bayes_psem.effects.r2 import bayesian_r2
from bayes_psem.errors import SpecError, choose, warn
from bayes_psem.numerics import Array
from bayes_psem.tables import arviz_data, frames
from bayes_psem.tables.estimates import quantiles
from bayes_psem.tables.frames import Row
from bayes_psem.tables.inestimable import held_by_priors, with_aliases
from bayes_psem.tables.replicating import Replicating

if TYPE_CHECKING:
    from bayes_psem.fronts.model import Model
    from bayes_psem.report.document import Summary

_SUMMARY = ("estimate", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat")


def summarise(values: Array, level: float) -> dict[str, Array]:
    """The mean, standard deviation and central interval over the first axis."""
    lower, upper = quantiles(values, level)
    constant = np.ptp(values, axis=0) == 0
    mean, sd = np.where(constant, values[0], values.mean(axis=0)), values.std(axis=0, ddof=1)
    return {"estimate": mean, "sd": sd * ~constant, "lower": lower, "upper": upper}


class Posterior(Replicating):
    """The result of `Model.sample`. Its tables give means and central intervals.

    Attributes:
        divergences: The number of divergent transitions, over all districts.
    """

    _COLUMNS: ClassVar = dict.fromkeys(("coefs", "parameters", "dependence"), _SUMMARY)

    _AVERAGED = True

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
        notes = [
            f"LOO, WAIC, R2 and standardised values of '{plan.district.name}' use its "
            f"{len(plan.district.complete.table)} complete rows."
            for plan in plans
            if plan.district.gaps
        ]
        notes += [note for plan in plans for note in held_by_priors(plan.district)]
        super().__init__(model, self._warnings + notes)

    @cached_property
    def _central(self) -> list[Draws]:
        return [one.draws for one in self._sampled]

    @property
    def n_obs(self) -> float:
        """The number of rows used, weights counted; the largest, if the districts differ."""
        return max(plan.district.rows.count for plan in self._plans)

    def _uncertain(self, count: int) -> list[Draws]:
        return [draws.thinned(count) for draws in self._central]

    def _parameter_rows(self, level: float) -> list[list[Row]]:
        found = []
        for draws, values, checks in zip(
            self._central, self._natural, self._convergence, strict=True
        ):
            columns = summarise(values, level) | dict(zip(_SUMMARY[4:], checks.T, strict=True))
            columns["free"] = draws.district.source >= 0
            rows = [
                {name: getattr(parameter, name) for name in ("label", "group", "kind", "owner")}
                | {name: column[i] for name, column in columns.items()}
                for i, parameter in enumerate(draws.district.parameters)
            ]
            found.append(with_aliases(draws.district, rows))
        return found

    def _standardised(self, row: Row, slopes: Array, factors: Array, level: float) -> Array:
        return np.array([np.mean(slopes * factors), *quantiles(slopes * factors, level)])

    def _dependence_rows(self, level: float) -> list[Row]:
        rows = []
        for draws, values, own in zip(
            self._central, self._natural, self._parameter_rows(level), strict=True
        ):
            for found in frames.dependences(draws.district):
                tau = found.copula.sign * found.copula.family.tau(values[:, found.index]).mean()
                rows.append(found.row | own[found.index] | {"tau": tau})
        return rows

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, under the names of the variables in `Model.to_pymc`.

        The log likelihood is one variable, `rows`, over all districts' rows.
        """
        return arviz_data.to_idata(self._plans, self._sampled)

    def to_arviz(self, response: str, random_seed: Any = None) -> Any:
        """One response's log likelihood, data and replicates under its name, for ArviZ.

        They describe the response given its observed parents and random effects, on the data's own
        scale and on the rows that `loo` uses. A response with a `~~` is taken without its copula.

        Parameters
        ----------
        response : str
            A modelled variable.
        random_seed : int or numpy.random.Generator, optional
            For the replicates. By default it is the seed of the sampling.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ takes, with `log_likelihood`, `observed_data` and
            `posterior_predictive`, and the `posterior` and `sample_stats` of the response's
            district.

        See Also
        --------
        idata : The whole model.
        """
        homes = {node: k for k, plan in enumerate(self._plans) for node in plan.district.nodes}
        k = homes[choose("response", response, homes)]
        rng = self._stream(random_seed, f"replicates of {response}")
        return arviz_data.response_idata(self._plans[k], self._sampled[k], response, rng)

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
                if (
                    one.label == two.label
                    and one.kind != "smooth"
                    and district.source[i] != district.source[j]
                ):
                    change = values[:, j] - values[:, i]
                    row = {"label": one.label, "group": names[two.group], "other": names[one.group]}
                    # A difference that takes in an aliased coefficient is left missing.
                    if all(np.isclose(alias.step[i], alias.step[j]) for alias in district.aliases):
                        row |= {name: float(x) for name, x in summarise(change, level).items()}
                        row["p_positive"] = np.mean(change > 0)
                    rows.append(row)
        columns = ["label", "group", "other", *_SUMMARY[:4], "p_positive"]
        return pd.DataFrame(rows, columns=columns).set_index("label")

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of each level's effect."""
        parts = []
        for draws in self._central:
            columns = [summarise(values, level) for values in draws.effects]
            parts += frames.random_effect_rows(draws.district, columns)
        return frames.stacked(parts, "sd")

    def r2(self) -> pd.DataFrame:
        """Bayesian R² by response: `r2` with its interval, and `r2_conditional` if mixed."""
        rows = []
        for draws in self._central:
            for group, margin, inside in frames.by_group(self._problem, draws.district):
                marginal, conditional = bayesian_r2(draws.thinned(1000), margin, inside)
                lower, upper = quantiles(marginal, 0.95)
                row = {"group": group, "response": margin.node, "owner": margin.node}
                row |= {"r2": marginal.mean(), "r2_conditional": conditional.mean()}
                rows.append(row | {"method": "Bayesian", "lower": lower, "upper": upper})
        columns = ("r2", "r2_conditional", "method", "lower", "upper")
        return frames.frame(
            self._problem, frames.in_model_order(self._problem, rows), columns, "response"
        )

    def _stacked(self, frames: Iterable[pd.DataFrame], unit: str = "row") -> pd.DataFrame:
        names = [draws.district.name for draws in self._central]
        return pd.concat(dict(zip(names, frames, strict=True)), names=["district", unit])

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
        return self._cross_validated(None, False)

    def _cross_validated(self, by: str | None, refit: bool | str) -> Criterion:
        groups = (
            None if by is None else group_labels(self.model._frame, by, self._problem.table.rows)
        )
        frames: list[pd.DataFrame] = []
        notes: list[str] = []
        for k, (plan, draws) in enumerate(zip(self._plans, self._central, strict=True)):
            units = Units(plan, draws, self._settings, groups)
            points = units.points(self._efficiency(k))
            points, more = units.refitted(points, refit == "all") if refit else (points, [])
            frames, notes = [*frames, points], notes + more
        return criteria.criterion(
            "LOO", self._stacked(frames, by or "row"), len(self._central[0]), notes
        )

    @cached_property
    def _waic(self) -> Criterion:
        frames = (
            criteria.waic_points(log_likelihood(draws))
            .set_axis(draws.district.table.rows + 1)
            .assign(weight=draws.district.rows.weights)
            for draws in self._central
        )
        return criteria.criterion("WAIC", self._stacked(frames), len(self._central[0]))

    def loo(self, by: str | None = None, refit: bool | str = False) -> Criterion:
        """Leave-one-out cross-validation, by Pareto-smoothed importance sampling.

        Args:
            by: A column whose groups are left out whole, their own random effects integrated out.
            refit: Sample again without each unit whose Pareto k is too high; `"all"` for every
            unit.
        """
        if refit not in (False, True, "all"):
            raise SpecError(f"refit is True, False or 'all', not {refit!r}.")
        return _warned(self._cross_validated(by, refit) if by is not None or refit else self._loo)

    def waic(self) -> Criterion:
        """The widely applicable information criterion, on the scale of the elpd."""
        return _warned(self._waic)

    def imputed(self, level: float = 0.95) -> pd.DataFrame:
        """The posterior of each imputed value, by variable and row (from 1)."""
        frames = [
            pd.DataFrame({"variable": node, "row": rows} | summarise(one.imputed[node], level))
            for plan, one in zip(self._plans, self._sampled, strict=True)
            for node, (_, (_, rows)) in plan.gaps.items()
        ]
        empty = pd.DataFrame(columns=["variable", "row", *_SUMMARY[:4]])
        return pd.concat(frames or [empty]).set_index(["variable", "row"])

    def prior_sensitivity(self) -> pd.DataFrame:
        """How each parameter responds when the priors are raised to a power.

        `shift` is the change in its mean, in posterior standard deviations, per unit of power.
        `prior_share` is the rate at which its variance falls: for a normal posterior, the priors'
        share of its precision. `finding` flags either above 0.2.
        """
        pairs = zip(self._plans, self._central, strict=True)
        rows = [row for plan, draws in pairs for row in sensitivity_rows(plan, draws.theta)]
        rows = frames.in_model_order(self._problem, rows)
        return frames.frame(self._problem, rows, ("shift", "prior_share", "finding"), "label")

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
