"""The likelihood-ratio test of a model against a saturated one.

    X² = 2 (log L of the saturated model - log L of the model)

If the model is right, X² is chi-square on as many df as the saturated model has more free
parameters (Shipley & Douma 2020; Douma & Shipley 2023 for dependent errors).
"""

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

METHOD_NOTES = {
    "map": "This uses the likelihood at the MAP estimate, which the priors hold down.",
    "ifm": "This uses two-stage (IFM) fits, whose tests reject 1.5 to 2 times too often.",
}


@dataclass(frozen=True, repr=False)
class ChiSquare:
    """The chi-square test of a fitted model, as `Fit.chi_square` returns it.

    The model is compared with a saturated one, which joins every pair of variables that the graph
    leaves apart, and has no constraints. A small p-value says that the data need something that
    the model lacks.

    Attributes
    ----------
    statistic : float
        Twice the difference between the two log-likelihoods.
    df : int or float
        How many more free parameters the saturated model has. With smooths it need not be whole.
    p : float
        The p-value. It is NaN when `df` is 0, since such a model cannot be tested.
    saturated : {"copula", "directed", "own"}
        How the saturated model joins two modelled variables: by ``~~``, by an arrow, or as in a
        model that you gave.
    method : {"ml", "map", "ifm"}
        How the model's own likelihood was found.
    notes : tuple of str
        Anything that bears on how far the test can be trusted.
    bootstrap : int
        The number of replicates behind `p`, or 0 if there was no bootstrap.
    p_asymptotic : float or None
        After a bootstrap, the p-value from the chi-square distribution.

    See Also
    --------
    Model.msep : A test of the same graph, claim by claim.
    Fit.modification_indices : Which single change would lower the statistic most.

    Examples
    --------
    A chain lacks one arrow, from ``x`` to ``y``.

    >>> import bayes_psem as bp
    >>> data = {
    ...     "x": [1, 2, 3, 4, 5, 6, 7, 8],
    ...     "m": [2.1, 1.4, 3.9, 3.2, 5.8, 5.1, 6.6, 8.9],
    ...     "y": [1.3, 0.4, 1.6, 2.2, 3.1, 2.0, 3.6, 4.2],
    ... }
    >>> test = bp.Model("m ~ x; y ~ m", data).fit().chi_square()
    >>> test.df, test.p > 0.05
    (1, True)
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
            optimum = estimate(district, method, known=start, with_errors=False)
            if not optimum.converged:
                raise FitError(str(optimum.failure))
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
    by = "ifm" if method == "ifm" else "ml"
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
    notes = [METHOD_NOTES[method]] if method in METHOD_NOTES else []
    statistic = max(statistic, 0.0) if df else 0.0
    p = float(np.exp(log_p_chi_square(statistic, df))) if df else np.nan
    df = int(df) if df == int(df) else df
    return ChiSquare(statistic, df, p, kind, method, tuple(dict.fromkeys(notes + found)))
