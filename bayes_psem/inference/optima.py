"""`Optima`: a model at each district's optimum, with its criteria and tests of fit.

With K parameters, n rows and log-likelihood L, a district has AIC = 2K - 2L,
AICc = AIC + 2K(K + 1) / (n - K - 1) and BIC = K log n - 2L. The model's are the districts' sums.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from bayes_psem.assess.goodness.chi_square import ChiSquare
from bayes_psem.assess.joint import term_tests
from bayes_psem.assess.joint.hypotheses import Hypothesis
from bayes_psem.assess.working.small_sample import adjusted, with_gaussian_df
from bayes_psem.compiler.build import compile_all
from bayes_psem.compiler.district import District
from bayes_psem.compiler.integration import with_points
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.draws import Draws
from bayes_psem.effects.estimator import Estimator
from bayes_psem.effects.measurement import with_plausible_values
from bayes_psem.effects.r2 import is_mixed, point_r2
from bayes_psem.effects.uncertainty import SamplingDistribution
from bayes_psem.errors import SpecError, choose, listed, warn, whole
from bayes_psem.inference import inestimable, wald
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.inference.rows import Row, tails
from bayes_psem.likelihood.estimate import METHODS, estimate_all
from bayes_psem.likelihood.hidden.values import completed
from bayes_psem.likelihood.laplace_error import method_notes, method_of
from bayes_psem.likelihood.marginal.quadrature import MOST_POINTS, points_for
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.own_fits import OwnFits, own_fits
from bayes_psem.notes import Kind, Note, merged
from bayes_psem.numerics import Array
from bayes_psem.parallel import Workers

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


def _loses_df(optimum: Optimum) -> bool:
    """Whether a Gaussian equation is fitted with others, and so has no df of its own."""
    margins = optimum.district.margins
    return (
        len(margins) > 1
        and optimum.method in ("ml", "ifm")
        and any(m.family.normal for m in margins)
    )


class Optima(Fitted):
    """`method` differs from the one `asked` for if a district fell back to two stages.

    `tested` keeps the chi-square tests that have been asked for.
    """

    COLUMNS: ClassVar = {
        "coefs": ("estimate", "se", "df", "p", "p_adjusted", "df_adjusted", "lower", "upper"),
        "parameters": ("estimate", "se", "lower", "upper"),
        "dependence": ("estimate", "se", "p", "p_adjusted", "lower", "upper"),
        "random_effects": ("estimate", "se", "lower", "upper"),
        "r2": ("r2", "r2_conditional", "method"),
    }

    def __init__(self, model: PreparedModel, optima: list[Optimum], method: str) -> None:
        self.optima = [
            replace(o, district=with_plausible_values(model.problem, wald.point(o))) for o in optima
        ]
        self.asked = method
        two_stage = [o.district.name for o in optima if o.method == "ifm"]
        self.converged = method == "ifm" or not two_stage
        self.method = "ifm" if two_stage else method
        self.shares = [criteria(optimum) for optimum in optima]
        self.loglik, self.aic, self.aicc, self.bic = (
            float(sum(share[name] for share in self.shares))
            for name in ("loglik", "aic", "aicc", "bic")
        )
        self.n_params = sum(share["n_params"] for share in self.shares)
        self._rows: dict[float, list[list[Row]]] = {}
        self.tested: dict[object, ChiSquare] = {}
        self.warnings: list[str] = [note for optimum in optima for note in optimum.notes]
        if two_stage:
            cause = "" if self.converged else "The joint optimum was not found. "
            text = (
                f"{cause}The estimates for {listed(two_stage)} are two-stage (IFM): their standard "
                "errors need the bootstrap, and their tests reject too often."
            )
            self.warnings.append(Note(Kind.NO_CONVERGENCE if cause else Kind.OTHER, "", text))
        if short := [s["district"] for s in self.shares if np.isinf(s["aicc"])]:
            self.warnings.append(
                f"AICc is infinite, because {listed(short)} has too few rows for its parameters "
                "(n is at most K + 1)."
            )
        if method == "reml" and (others := [o.district.name for o in optima if o.method == "ml"]):
            self.warnings.append(
                f"REML applies to linear Gaussian districts, so {listed(others)} used ML."
            )
        notes = [*self.warnings, *_METHOD_NOTES.get(method, ())]
        for optimum in optima if method == "map" else ():
            notes += inestimable.held_by_priors(optimum.district)
        super().__init__(model, notes)
        accurate = (o.district for o in optima if o.district.points > 1)
        if points := {node: d.points for d in accurate for node in d.nodes}:
            self.problem = replace(self.problem, points=points)

    @cached_property
    def central(self) -> list[Draws]:
        return [wald.point(optimum) for optimum in self.optima]

    @cached_property
    def adjusted(self) -> list[Optimum]:
        """Each optimum as `p_adjusted` takes it."""
        return [adjusted(optimum) for optimum in self.optima]

    @cached_property
    def classical(self) -> list[Optimum]:
        """Each optimum as `p` and the intervals take it: a Gaussian equation's tests are t."""
        return [
            with_gaussian_df(o, self.adjusted[k]) if _loses_df(o) else o
            for k, o in enumerate(self.optima)
        ]

    @property
    def curvatures(self) -> Sequence[Sequence[Optimum]]:
        return self.classical, self.adjusted

    @cached_property
    def spreads(self) -> list[SamplingDistribution]:
        """Each optimum's normal approximation."""
        return [SamplingDistribution(optimum) for optimum in self.classical]

    @cached_property
    def finite(self) -> list[Draws]:
        return [spread.around(spread.centre[None]) for spread in self.spreads]

    @cached_property
    def completed(self) -> list[Draws]:
        return [completed(point) for point in self.finite]

    def estimated(self, point: Draws) -> Array:
        return next(o.ends == 0 for o in self.optima if o.district is point.district)

    def estimator(self, level: float, levels: bool = False) -> Estimator:
        found = super().estimator(level)
        if any(optimum.separation for optimum in self.optima):
            found = replace(found, finite=self.finite, ends=[o.ends for o in self.optima])
        return replace(found, uncertain=self._uncertain_levels) if levels else found

    def _uncertain_levels(self, count: int) -> list[Draws]:
        rng = np.random.default_rng(1)
        pairs = zip(self.spreads, self.uncertain(count), strict=True)
        return [spread.with_levels(draws, rng) for spread, draws in pairs]

    def uncertain(self, count: int) -> list[Draws]:
        rng = np.random.default_rng(0)
        found = [spread.draws(count, rng) for spread in self.spreads]
        if bent := [node for draws in found for node in wald.bent_curves(draws)]:
            warn(
                f"The parameters of the curve for {listed(bent)} are too uncertain for a normal "
                "approximation, so intervals that rest on them are unreliable. Use sample()."
            )
        return found

    def parameter_rows(self, level: float) -> list[list[Row]]:
        tails(level)
        if level not in self._rows:
            self._rows[level] = [self._district_rows(k, level) for k in range(len(self.optima))]
        return self._rows[level]

    def _district_rows(self, k: int, level: float) -> list[Row]:
        rows = inestimable.with_aliases(self.optima[k].district, self._estimated_rows(k, level))
        separated = inestimable.separated_rows(self.spreads[k], level)
        return [row | separated.get(i, {}) for i, row in enumerate(rows)]

    def _estimated_rows(self, k: int, level: float) -> list[Row]:
        """District `k`'s rows, as if every parameter had a finite estimate."""
        return wald.parameter_rows(self.classical[k], level)

    def coefficient_rows(self, level: float) -> list[list[Row]]:
        pairs = zip(self.adjusted, self.parameter_rows(level), strict=True)
        return [wald.with_adjusted(small, rows) for small, rows in pairs]

    def dependence_rows(self, level: float) -> list[Row]:
        pairs = zip(self.optima, self.parameter_rows(level), strict=True)
        return [row for optimum, own in pairs for row in wald.dependence_rows(optimum, own)]

    def standardised(self, row: Row, slopes: Array, factors: Array, level: float) -> Array:
        return factors[0] * np.array([row["estimate"], row["lower"], row["upper"]])

    def joint_test(self, k: int, hypothesis: Hypothesis) -> Row:
        return term_tests.joint_test(self.classical[k], self.adjusted[k], hypothesis)

    def effect_columns(self, k: int, level: float) -> list[dict[str, Array]]:
        low, high = special.ndtri(tails(level))
        return [
            {"estimate": b, "se": sd, "lower": b + low * sd, "upper": b + high * sd}
            for b, sd in zip(self.optima[k].effects, self.optima[k].effect_sds, strict=True)
        ]

    def explained(self, k: int, margin: Margin, inside: Array, group: str | None) -> Row:
        point = self.central[k]
        # At the limit a predictor's variance is infinite, and that is all Nakagawa's sees.
        limit = is_mixed(point.district, margin) and self.estimator(0.95).separated(margin.node)
        if limit or point.district.hidden:
            point = self.completed[k]
            inside = 1.0 * point.district.rows.inside(group)
        r2, conditional, method = point_r2(point, margin, inside, self.problem, group)
        method += ", Jeffreys" if limit else ""
        return {"r2": r2, "r2_conditional": conditional, "method": method}

    def on_equal_rows(self, method: str | None = None) -> tuple[Problem, list[Optimum]]:
        """The model on its complete rows, and its optima there by `method`.

        By default that is the method asked for, except that REML cannot compare fixed terms.
        """
        method = method or ("ml" if self.asked == "reml" else self.asked)
        problem = self.problem
        complete = problem.table.complete(problem.table.values.keys() - problem.integrated)
        if len(complete) < len(problem.table):
            problem = replace(problem, table=complete)
        elif method == self.asked:
            return problem, self.optima
        return problem, estimate_all(compile_all(problem), method, self.model.priors)


def _with_quadrature(district: District, optimum: Optimum) -> Optimum:
    """An optimum with the notes of a quadrature that the user asked for."""
    if optimum.district.points == 1:
        return optimum
    notes = method_notes(district, optimum)
    if points_for(optimum.district) != optimum.district.points:
        text = (
            f"The random effects of {listed(district.nodes)} are too many or too entangled for "
            f"{optimum.district.points} points each, so its likelihood is by "
            f"{method_of(optimum.district)}."
        )
        notes.insert(0, Note(Kind.FALLBACK, district.name, text))
    return replace(optimum, notes=(*notes, *optimum.notes))


def find_optima(
    model: PreparedModel,
    method: str = "ml",
    workers: Workers = None,
    points: Mapping[str, int] | None = None,
) -> Optima:
    """Fit a model, and warn of whatever needs it.

    `points` gives each response's quadrature. Without it, Laplace's error decides.
    """
    choose("method", method, METHODS)
    districts = [
        with_points(district, max((points or {}).get(node, 1) for node in district.nodes))
        for district in model.districts
    ]
    shared = own_fits(model.problem) if method == "ml" and points is None else OwnFits()
    how = method, model.priors, True, workers
    shared.keep(optima := estimate_all(districts, *how, points is None, shared.take()))
    if points is not None:
        optima = [*map(_with_quadrature, model.districts, optima)]
    fit = Optima(model, optima, method)
    for note in merged(fit.warnings):
        warn(note)
    return fit


def read_quadrature(model: PreparedModel, quadrature: int | None) -> dict[str, int] | None:
    """`Model.fit`'s option, as `points`."""
    if quadrature is None:
        return None
    if whole("quadrature", quadrature) > MOST_POINTS[1]:
        raise SpecError(f"quadrature can be at most {MOST_POINTS[1]} points, not {quadrature}.")
    return dict.fromkeys(model.problem.first.equation_of, int(quadrature))
