"""The likelihood-ratio test of a model against a saturated one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_psem.assess.goodness.saturated import closed_form, saturate
from bayes_psem.compiler.build import compile_all
from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import FitError, PsemError, SpecError
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics.tails import log_p_chi_square


@dataclass(frozen=True, repr=False)
class ChiSquare:
    """The result of `Fit.chi_square`.

    Attributes:
        p: NaN when `df` is 0, since such a model cannot be tested.
        saturated: `copula`, `directed`, or `own` for a model that the user gave.
        method: How the model's own likelihood was found: `ml`, `map` or `ifm`.
        bootstrap: The number of replicates behind `p`, if it is a bootstrap's. `p_asymptotic` is
            then the one from the chi-square distribution.
    """

    statistic: float
    df: float
    p: float
    saturated: str
    method: str
    notes: tuple[str, ...] = ()
    bootstrap: int = 0
    p_asymptotic: float | None = None

    def __repr__(self) -> str:
        if not self.df:
            return "chi-square: the model is saturated (0 df), so it cannot be tested"
        labels = [f"{self.saturated} saturated model"] * (self.saturated != "copula")
        labels += [self.method.upper()] * (self.method != "ml")
        labels += [f"{self.bootstrap:,} bootstrap replicates"] * bool(self.bootstrap)
        suffix = f" ({', '.join(labels)})" if labels else ""
        return f"chi-square = {self.statistic:.3f} on {self.df:.4g} df, p = {self.p:.3g}{suffix}"


def _supremum(optimum: Optimum) -> Optimum:
    if not optimum.bounded:
        raise FitError(optimum.failure)
    return optimum


def _larger(
    problem: Problem, optima: Sequence[Optimum], method: str, reuse: bool = True
) -> tuple[float, float, list[str]]:
    """A larger model's log-likelihood, parameter count and notes, started from `optima`.

    With `reuse`, a district that gained no parameter is not fitted again.
    """
    known = {key: value for optimum in optima for key, value in optimum.by_key.items()}
    done = {o.district.parameters: o for o in optima if o.district.n_free == len(o.theta)}
    loglik, count, notes = 0.0, 0.0, []
    for district in compile_all(problem):
        optimum = done.get(district.parameters) if reuse else None
        if optimum is None or optimum.method != "ml" or district.n_free < len(optimum.theta):
            start = None if method == "ifm" else known
            optimum = _supremum(estimate(district, method, known=start, measure=False))
        if optimum.failure:
            notes.append(
                "The saturated model peaks on the edge of its range, where the chi-square "
                "distribution is only approximate."
            )
        loglik, count = loglik + optimum.loglik, count + optimum.n_params
    return loglik, count, notes


def chi_square(
    problem: Problem, optima: Sequence[Optimum], saturated: str | Problem | None = None
) -> ChiSquare:
    """Test the model whose optima are given. Its rows must have no gaps."""
    methods = {optimum.method for optimum in optima}
    method = "ifm" if "ifm" in methods else "map" if "map" in methods else "ml"
    kind = "own" if isinstance(saturated, Problem) else saturated or "copula"
    notes, by = [], "ifm" if method == "ifm" else "ml"
    if isinstance(saturated, Problem):
        loglik, count, found = _larger(saturated, optima, by, reuse=False)
    elif kind == "copula" and by == "ml" and (exact := closed_form(problem)):
        (loglik, count), found = exact, []
    else:
        try:
            loglik, count, found = _larger(saturate(problem, kind == "directed"), optima, by)
        except PsemError as error:
            if kind == "directed":
                raise FitError(f"The saturated model cannot be fitted. {error}") from None
            fallback = chi_square(problem, optima, "directed")
            note = (
                "The saturated model with '~~' could not be fitted, so arrows were added instead, "
                f"and the statistic depends on their direction. {str(error).splitlines()[-1]}"
            )
            return replace(fallback, notes=(note, *fallback.notes))
    statistic = 2 * (loglik - sum(optimum.loglik for optimum in optima))
    df = round(count - sum(optimum.n_params for optimum in optima), 6)
    if kind == "own" and (df <= 0 or (statistic < -1e-3 and method == "ml")):
        fault = "has no more parameters" if df <= 0 else "fits worse"
        raise SpecError(
            f"The model given as saturated {fault} than this one, so cannot contain it."
        )
    # With smooths it is the penalised likelihood that cannot fall.
    if statistic < (-1.0 if any(o.district.smooths for o in optima) else -1e-3) and method == "ml":
        raise FitError("The saturated model's optimum was not found: it fits worse than the model.")
    if method == "map":
        notes.append("This uses the likelihood at the MAP estimate, which the priors hold down.")
    if method == "ifm":
        notes.append("This uses two-stage (IFM) fits, whose tests reject 1.5 to 2 times too often.")
    statistic = max(statistic, 0.0) if df else 0.0
    p = float(np.exp(log_p_chi_square(statistic, df))) if df else np.nan
    df = int(df) if df == int(df) else df
    return ChiSquare(statistic, df, p, kind, method, tuple(dict.fromkeys(notes + found)))
