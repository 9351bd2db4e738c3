"""`Fit`: a model at its optimum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem.assess.goodness import modification
from bayes_psem.assess.goodness.bootstrap_p import ChiSquareOf, calibrate
from bayes_psem.assess.goodness.chi_square import ChiSquare, chi_square
from bayes_psem.assess.goodness.comparable import check_comparable
from bayes_psem.assess.goodness.copula_choice import compare_copulas
from bayes_psem.assess.joint import term_tests
from bayes_psem.assess.joint.hypotheses import Hypothesis
from bayes_psem.assess.resampling import check_same_rows
from bayes_psem.compiler.build import compile_all
from bayes_psem.compiler.problem import Problem
from bayes_psem.draws import Draws
from bayes_psem.effects.evidence import Evidence
from bayes_psem.effects.r2 import is_mixed, point_r2
from bayes_psem.effects.uncertainty import Uncertainty
from bayes_psem.errors import SpecError, choose, listed, warn, whole
from bayes_psem.fronts.result import Result
from bayes_psem.likelihood.estimate import METHODS, estimate_all
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array
from bayes_psem.report.verdict import Tests
from bayes_psem.seeds import read_seed
from bayes_psem.tables import frames, inestimable, wald
from bayes_psem.tables.frames import Row

if TYPE_CHECKING:
    from bayes_psem.fronts.bootstrap import Bootstrap
    from bayes_psem.fronts.model import Model
    from bayes_psem.report.document import Summary


def fit(model: Model, method: str, workers: Any = None) -> Fit:
    """Fit a model, and warn of whatever needs it."""
    choose("method", method, METHODS)
    result = Fit(
        model, estimate_all(model._prepared.districts, method, model._priors, True, workers), method
    )
    for note in result._warnings:
        warn(note)
    return result


class Fit(Result):
    """The result of `Model.fit`.

    Attributes:
        method: `ml`, `map`, `reml` or `ifm`. It is `ifm` too if a district fell back to that.
        converged: Whether every district reached the optimum that was asked for.
        loglik, n_params, n_obs, aic, aicc, bic: Totals over the districts.
    """

    _COLUMNS: ClassVar = {
        "coefs": ("estimate", "se", "df", "p", "lower", "upper"),
        "parameters": ("estimate", "se", "lower", "upper"),
        "dependence": ("estimate", "se", "p", "lower", "upper"),
    }

    def __init__(self, model: Model, optima: list[Optimum], method: str) -> None:
        self._optima, self._asked = optima, method
        two_stage = [o.district.name for o in optima if o.method == "ifm"]
        self.converged = method == "ifm" or not two_stage
        self.method = "ifm" if two_stage else method
        shares = [criteria(optimum) for optimum in optima]
        self.loglik, self.aic, self.aicc, self.bic = (
            float(sum(share[name] for share in shares)) for name in ("loglik", "aic", "aicc", "bic")
        )
        self.n_params = sum(share["n_params"] for share in shares)
        self._shares = shares
        self._separated: dict[tuple[int, float], dict[int, Row]] = {}
        self._warnings = [str(note) for optimum in optima for note in optimum.notes]
        if two_stage:
            cause = "" if self.converged else "The joint optimum was not found. "
            self._warnings.append(
                f"{cause}The estimates for {listed(two_stage)} are two-stage (IFM): their standard "
                "errors need the bootstrap, and their tests reject too often."
            )
        if short := [s["district"] for s in shares if np.isinf(s["aicc"])]:
            self._warnings.append(
                f"AICc is infinite, because {listed(short)} has too few rows for its parameters "
                "(n is at most K + 1)."
            )
        if method == "reml" and (others := [o.district.name for o in optima if o.method == "ml"]):
            self._warnings.append(
                f"REML applies to linear Gaussian districts, so {listed(others)} used ML."
            )
        notes = [*self._warnings, *_METHOD_NOTES.get(method, ())]
        for optimum in optima if method == "map" else ():
            notes += inestimable.held_by_priors(optimum.district)
        super().__init__(model, notes)

    @cached_property
    def _central(self) -> list[Draws]:
        return [wald.point(optimum) for optimum in self._optima]

    @cached_property
    def _spreads(self) -> list[Uncertainty]:
        return [Uncertainty(optimum) for optimum in self._optima]

    @property
    def _finite(self) -> list[Draws]:
        return [spread.around(spread.centre[None]) for spread in self._spreads]

    def _estimated(self, point: Draws) -> Array:
        return next(o.ends == 0 for o in self._optima if o.district is point.district)

    def _evidence(self, level: float, levels: bool = False) -> Evidence:
        found = super()._evidence(level)
        if any(optimum.separation for optimum in self._optima):
            found = replace(found, finite=self._finite, ends=[o.ends for o in self._optima])
        return replace(found, uncertain=self._uncertain_levels) if levels else found

    def _uncertain_levels(self, count: int) -> list[Draws]:
        rng, pairs = (
            np.random.default_rng(1),
            zip(self._spreads, self._uncertain(count), strict=True),
        )
        return [spread.with_levels(draws, rng) for spread, draws in pairs]

    def _uncertain(self, count: int) -> list[Draws]:
        rng = np.random.default_rng(0)
        found = [spread.draws(count, rng) for spread in self._spreads]
        if bent := [node for draws in found for node in wald.bent_curves(draws)]:
            warn(
                f"The parameters of the curve for {listed(bent)} are too uncertain for a normal "
                "approximation, so intervals that rest on them are unreliable. Use sample()."
            )
        return found

    def _parameter_rows(self, level: float) -> list[list[Row]]:
        found = []
        for k, spread in enumerate(self._spreads):
            rows = self._estimated_rows(k, level)
            if (k, level) not in self._separated:
                self._separated[k, level] = inestimable.separated_rows(spread, level)
            rows = inestimable.with_aliases(spread.optimum.district, rows)
            found.append([row | self._separated[k, level].get(i, {}) for i, row in enumerate(rows)])
        return found

    def _estimated_rows(self, k: int, level: float) -> list[Row]:
        """District `k`'s rows, as if every parameter had a finite estimate."""
        return wald.parameter_rows(self._optima[k], level)

    def _standardised(self, row: Row, slopes: Array, factors: Array, level: float) -> Array:
        return factors[0] * np.array([row["estimate"], row["lower"], row["upper"]])

    def _dependence_rows(self, level: float) -> list[Row]:
        pairs = zip(self._optima, self._parameter_rows(level), strict=True)
        return [row for optimum, own in pairs for row in wald.dependence_rows(optimum, own)]

    def _joint_test(self, k: int, hypothesis: Hypothesis) -> Row:
        return term_tests.joint_test(self._optima[k], hypothesis)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["method"] = self.method
        return table.assign(fitted_by="ifm") if self.method == "ifm" else table

    @property
    def districts(self) -> pd.DataFrame:
        """Each district's share of the likelihood and the criteria."""
        return pd.DataFrame(self._shares).set_index("district")

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each level's conditional mode, with its standard deviation given the parameters."""
        low, high = special.ndtri(frames.tails(level))
        parts = []
        for optimum in self._optima:
            columns = [
                {"estimate": b, "se": sd, "lower": b + low * sd, "upper": b + high * sd}
                for b, sd in zip(optimum.effects, optimum.effect_sds, strict=True)
            ]
            parts += frames.random_effect_rows(optimum.district, columns)
        return self._labelled(frames.stacked(parts, "se"))

    def smooths(self) -> pd.DataFrame:
        """Each smooth's basis size, effective degrees of freedom and approximate p-value."""
        rows = [row for optimum in self._optima for row in wald.smooth_rows(optimum)]
        return self._labelled(frames.frame(self._problem, rows, ("k", "edf", "p"), "label"))

    def r2(self) -> pd.DataFrame:
        """By response: `r2` (marginal), `r2_conditional` (with random effects) and `method`."""
        rows, columns = [], ("r2", "r2_conditional", "method")
        evidence = self._evidence(0.95)
        for point, finite in zip(self._central, self._finite, strict=True):
            for group, margin, inside in frames.by_group(self._problem, point.district):
                # At the limit a predictor's variance is infinite, and that is all Nakagawa's sees.
                if is_mixed(point.district, margin) and evidence.separated(margin.node):
                    *both, method = point_r2(finite, margin, inside, self._problem, group)
                    found = (both[0], both[1], f"{method}, Jeffreys")
                else:
                    found = point_r2(point, margin, inside, self._problem, group)
                head = {"group": group, "response": margin.node, "owner": margin.node}
                rows.append(head | dict(zip(columns, found, strict=True)))
        rows = frames.in_model_order(self._problem, rows)
        return self._labelled(frames.frame(self._problem, rows, columns, "response"))

    def chi_square(
        self,
        saturated: str | Model | None = None,
        bootstrap: int = 0,
        *,
        random_seed: Any = None,
        workers: Any = None,
        progressbar: bool = True,
    ) -> ChiSquare:
        """The likelihood-ratio test against the saturated model.

        Args:
            saturated: None joins the unjoined modelled pairs by Gaussian copulas; `"directed"`
                adds arrows instead; a `Model` on the same rows is tested against as it is.
            bootstrap: The number of simulated data sets to take the p-value from.
            workers: A number of cores, a Dask client or a scheduler's address.
        """
        result = self._default_test if saturated is None else self._test(saturated)
        if whole("bootstrap", bootstrap, 0):
            problem, optima = self._on_equal_rows("ml" if self._asked == "reml" else self._asked)
            own = (
                None
                if saturated is None or isinstance(saturated, str)
                else saturated._prepared.problem
            )
            if own:
                check_same_rows(self._problem, own, "The saturated model")
            statistic, points = (
                ChiSquareOf(problem, own, result, self.model._priors),
                [*map(wald.point, optima)],
            )
            result = calibrate(
                result, statistic, points, bootstrap, read_seed(random_seed), workers, progressbar
            )
        for note in result.notes:
            warn(note)
        return result

    @cached_property
    def _default_test(self) -> ChiSquare:
        return self._test(None)

    @cached_property
    def _tests(self) -> Tests:
        return Tests.of(self)

    def _on_equal_rows(self, method: str = "ml") -> tuple[Problem, list[Optimum]]:
        """The model on its complete rows, and its optima there by `method`."""
        problem, complete = self._problem, self._problem.table.complete(self._problem.table.values)
        if len(complete) < len(problem.table):
            problem = replace(problem, table=complete)
        elif method == self._asked:
            return problem, self._optima
        return problem, estimate_all(compile_all(problem), method, self.model._priors)

    def _test(self, saturated: Any) -> ChiSquare:
        if any(graph.selections for graph in self.model._prepared.graphs.values()):
            raise SpecError(
                "There is no chi-square under selection, because the selected rows do not follow "
                "the equations' distributions. Use msep()."
            )
        if hasattr(saturated, "_prepared"):
            check_comparable({"the model": self.model, "the saturated model": saturated})
            saturated = saturated._prepared.problem
        elif saturated is not None:
            choose("saturated", saturated, ("copula", "directed"))
        problem, optima = self._on_equal_rows("ml" if self._asked == "reml" else self._asked)
        notes = []
        if problem is not self._problem:
            notes.append(f"The chi-square compares fits on the {len(problem.table)} complete rows.")
            if isinstance(saturated, Problem):
                rows = np.isin(saturated.table.rows, problem.table.rows)
                saturated = replace(saturated, table=saturated.table.take(rows))
        result = chi_square(problem, optima, saturated)
        return replace(result, notes=(*notes, *result.notes))

    @property
    def c_aic(self) -> float:
        """Fisher's C + 2K (Shipley 2013). It compares only the graphs, unlike `aic`."""
        if self._problem.constraints:
            raise SpecError("C + 2K cannot compare constraints. Use aic, from the likelihood.")
        return self.model.msep().statistic + 2 * self.n_params

    @property
    def c_aicc(self) -> float:
        """C + 2K n / (n - K - 1)."""
        k, n = self.n_params, self.n_obs
        return self.c_aic + (2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf)

    @property
    def c_bic(self) -> float:
        """C + K log n."""
        return float(self.c_aic + self.n_params * (np.log(self.n_obs) - 2))

    def bootstrap(
        self,
        n: int = 1000,
        kind: str | None = None,
        *,
        by: str | None = None,
        others: Mapping[str, Fit] | None = None,
        random_seed: Any = None,
        workers: Any = None,
        progressbar: bool = True,
    ) -> Bootstrap:
        """This fit, with all its errors and intervals taken from `n` refits.

        Args:
            kind: `"rows"`, `"clusters"` or `"parametric"`. The default is clusters if `by` names
            their
                column, parametric if the model makes rows dependent, and otherwise rows.
            others: Other fits by name. `ranking` then says how often each has the lowest AICc.
            workers: A number of cores, a Dask client or a scheduler's address.
        """
        from bayes_psem.fronts.bootstrap import bootstrap

        return bootstrap(
            self, whole("n", n, 2), kind, by, others, read_seed(random_seed), workers, progressbar
        )

    def modification_indices(self) -> pd.DataFrame:
        """The drop in chi-square from each missing arrow, missing `~~` and constraint, largest
        first.

        Each `statistic` and `estimate` is exact, from refitting the districts concerned by ML.
        """
        problem, optima = self._on_equal_rows()
        changes = [
            *modification.missing_edges(problem),
            *modification.constraints_freed(problem, optima),
        ]
        rows = [row for row in modification.test_changes(optima, changes) if row.get("df") != 0]
        table = frames.frame(
            problem, rows, ("kind", "statistic", "df", "p", "estimate", "note"), "label"
        )
        return _with_failures(table.sort_values("statistic", ascending=False, kind="stable"))

    def group_differences(self, correction: str = "fdr") -> pd.DataFrame:
        """For each path that is free to differ by group, the likelihood-ratio test that it does
        not.

        `p_adjusted` uses `correction`: `"fdr"`, `"bonferroni"` or `"none"`.
        """
        choose("correction", correction, ("fdr", "bonferroni", "none"))
        self._need_groups()
        problem, optima = self._on_equal_rows()
        rows = modification.test_changes(
            optima, list(modification.paths_equalised(problem, optima))
        )
        table = pd.DataFrame(rows, columns=["label", "statistic", "df", "p", "note"]).set_index(
            "label"
        )
        table.insert(
            3, "p_adjusted", modification.corrected(table["p"].to_numpy(float), correction)
        )
        return _with_failures(table)

    def compare_copulas(self, a: str, b: str) -> pd.DataFrame:
        """The district of two variables refitted by ML with each copula between them, by AIC."""
        return compare_copulas(self._problem, a, b)

    def summary(self) -> Summary:
        """The verdict on fit, both tests and the estimates; in a notebook, as HTML."""
        from bayes_psem.report.summaries import fit_summary

        return fit_summary(self)

    def to_dict(self) -> dict[str, Any]:
        """All results as JSON-ready values. What is missing or infinite is None."""
        from bayes_psem.report.records import fit_record

        return fit_record(self)

    def __repr__(self) -> str:
        return (
            f"Fit({self.method}: log-likelihood {self.loglik:.3f}, {self.n_params:.4g} parameters, "
            f"{self.n_obs:g} rows)"
        )


def _with_failures(table: pd.DataFrame) -> pd.DataFrame:
    if len(failed := table.index[table["statistic"].isna()]):
        warn(f"The refit failed for {listed(failed.get_level_values(-1))}; see the column 'note'.")
    return table


_METHOD_NOTES = {
    "map": (
        "The log-likelihood, AIC and BIC are those at the MAP estimate, not at their maximum.",
    ),
    "reml": (
        "The log-likelihood, AIC and BIC are REML's, and compare only models with the same fixed "
        "terms. The chi-square refits by ML.",
    ),
}


def criteria(optimum: Optimum) -> Row:
    """A district's share of the likelihood and of each criterion."""
    district = optimum.district
    k, n = optimum.n_params, district.rows.count
    aic = 2 * k - 2 * optimum.loglik
    return {
        "district": district.name,
        "n_obs": n,
        "n_params": k,
        "loglik": optimum.loglik,
        "aic": aic,
        "aicc": aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf,
        "bic": k * np.log(n) - 2 * optimum.loglik,
        "method": optimum.method,
    }
