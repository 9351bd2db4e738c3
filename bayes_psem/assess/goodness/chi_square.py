"""The test of a model against a saturated one, by their likelihood ratio or by the score.

    X² = 2 (log L of the saturated model - log L of the model)

If the model is right, X² is chi-square on as many df as the saturated model has more free
parameters (Shipley & Douma 2020; Douma & Shipley 2023 for dependent errors).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_psem.assess.goodness.bartlett import (
    Correction,
    by_counting,
    by_formula,
    by_swain,
    formula_holds,
    is_large,
)
from bayes_psem.assess.goodness.saturated import (
    closed_form,
    is_linear_normal,
    saturate,
    without_latents,
)
from bayes_psem.assess.goodness.score import score_statistic
from bayes_psem.compiler.build import compile_all
from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import FitError, PsemError, SpecError
from bayes_psem.likelihood.estimate import estimate, on_equal_terms
from bayes_psem.likelihood.marginal.quadrature import points_for
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.notes import Kind, Note, merged
from bayes_psem.numerics.tails import log_p_chi_square

_MOST_POINTS = 1000
"""In a kernel's block that a saturated model joins to other responses."""

_MOST_FIELD = 60**3 / 3
"""The work of a response's correlated effects, beside such a kernel."""

_NEGLIGIBLE = 1.08
"""A correction below this is smaller than the error of a short simulation."""

_PATHS_ONLY = (
    "This is no plain linear Gaussian model, so the chi-square tests only its paths, against the "
    "same measurement model with all paths free. modification_indices() tests the indicators."
)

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
        Twice the difference between the two log-likelihoods, or Rao's score statistic.
    df : int or float
        How many more free parameters the saturated model has. With smooths it need not be whole.
    p : float
        The classical p-value. It is NaN when `df` is 0, since such a model cannot be tested.
    p_adjusted : float
        The p-value with Bartlett's correction, which holds its level with few rows or sites.
    correction : float
        The statistic's mean in a true model of this size, over `df`.
    test : {"lr", "score"}
        Which statistic it is.
    saturated : {"copula", "directed", "own"}
        How the saturated model joins two modelled variables: by ``~~``, by an arrow, or as in a
        model that you gave.
    method : {"ml", "map", "ifm"}
        How the model's own likelihood was found.
    notes : tuple of str
        Anything that bears on how far the test can be trusted.
    bootstrap : int
        The number of replicates behind `p` and `p_adjusted`, or 0 if there was no bootstrap.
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
    p_adjusted: float = np.nan
    correction: float = 1.0
    test: str = "lr"

    @property
    def _labels(self) -> list[str]:
        labels = [f"{self.saturated} saturated model"] * (self.saturated != "copula")
        labels += ["score test"] * (self.test == "score")
        return labels + [self.method.upper()] * (self.method != "ml")

    def __repr__(self) -> str:
        if not self.df:
            return "chi-square: the model is saturated (0 df), so it cannot be tested"
        labels = [f"{self.p_adjusted:.3g} adjusted"] * (not self.bootstrap) + self._labels
        labels += [f"{self.bootstrap:,} bootstrap replicates"] * bool(self.bootstrap)
        suffix = f" ({', '.join(labels)})"
        return f"chi-square = {self.statistic:.3f} on {self.df:.4g} df, p = {self.p:.3g}{suffix}"


class _NoOptimum(FitError):
    """The search for a saturated model's optimum failed."""


class _Found(NamedTuple):
    """A statistic before its p-value. With a closed form, `sizes` takes the place of `larger`."""

    statistic: float
    df: float
    optima: Sequence[Optimum]
    larger: Sequence[District] | None = None
    notes: Sequence[str] = ()
    sizes: Mapping[str | None, tuple[float, int]] | None = None


def _against(loglik: float, count: float, optima: Sequence[Optimum]) -> tuple[float, float]:
    statistic = 2 * (loglik - sum(optimum.loglik for optimum in optima))
    return statistic, round(count - sum(optimum.n_params for optimum in optima), 6)


def _likelihood_ratio(
    larger: Sequence[District], optima: Sequence[Optimum], method: str, reuse: bool
) -> _Found:
    """With `reuse`, a district that gained no parameter is not fitted again."""
    optima = on_equal_terms(optima, larger)
    known = {key: value for optimum in optima for key, value in optimum.by_key.items()}
    done = {o.district.parameters: o for o in optima if reuse and o.method == "ml"}
    loglik, count, notes = 0.0, 0.0, []
    for district in larger:
        optimum = done.get(district.parameters)
        if optimum is None or not np.array_equal(district.source, optimum.district.source):
            # Without its latents, a model's estimates mean something else.
            lost = {n for o in optima for n in o.district.nodes} - {
                n for d in larger for n in d.nodes
            }
            start = None if method == "ifm" or lost else known
            optimum = estimate(district, method, known=start, with_errors=False)
            if not optimum.converged:
                raise _NoOptimum(str(optimum.failure))
        if optimum.failure:
            notes.append(
                "The saturated model peaks on the edge of its range, where the chi-square "
                "distribution is only approximate."
            )
        loglik, count = loglik + optimum.loglik, count + optimum.n_params
    return _Found(*_against(loglik, count, optima), optima, larger, notes)


def _is_costly(district: District) -> bool:
    """Whether every step of a fit would be a search through integrals of many dimensions."""
    return bool(district.random) and sum(m.family.censored for m in district.margins) >= 5


def _check_integrable(larger: Sequence[District]) -> None:
    for district in (d for d in larger if all(tie.added for j in d.joints for tie in j.ties)):
        own = (s for s in district.correlations.values() if s.symmetric and len(s.scan()))
        if (size := max((np.bincount(s.block_codes).max() for s in own), default=0)) > _MOST_POINTS:
            raise FitError(f"Each step would need the symmetric root of {size:,} points' matrix.")
        fields = (t for t in district.random if t.structure and t.structure.work > _MOST_FIELD)
        for term in fields if size else ():
            owner = district.channels[term.effects[0].channel].owner
            raise FitError(
                f"Each step would integrate out the correlated effects of '{owner}' many times."
            )
    for district in (d for d in larger if d.points > 1 and d.joints):
        if not points_for(district) or sum(len(term.effects) for term in district.random) > 2:
            raise FitError("Its random effects are too many to integrate out accurately.")


def _statistic(
    problem: Problem, optima: Sequence[Optimum], kind: str, own: Problem | None, test: str | None
) -> tuple[str, _Found]:
    """The test that was used, and what it gave."""
    method = "ifm" if any(optimum.method == "ifm" for optimum in optima) else "ml"
    wider = replace(own, points=problem.points) if own else saturate(problem, kind == "directed")
    larger, notes = compile_all(wider), []
    hidden = any(district.hidden for district in (*larger, *(o.district for o in optima)))
    if hidden and test == "score":
        raise SpecError("There is no score test with latents or integrated gaps. Use test='lr'.")
    if test is None and kind == "copula" and not hidden and any(map(_is_costly, larger)):
        test, text = (
            "score",
            (
                "The chi-square is Rao's score test, because a saturated model with random "
                "effects and five or more discrete responses takes long to fit. test='lr' fits it."
            ),
        )
        notes.append(Note(Kind.FALLBACK, "", text))
    if test != "score":
        if kind == "copula":
            _check_integrable(larger)
        return "lr", _likelihood_ratio(larger, optima, method, reuse=not own)
    df = sum(district.n_free for district in larger) - sum(o.district.n_free for o in optima)
    statistic = score_statistic(problem, optima, wider) if df > 0 else 0.0
    return "score", _Found(statistic, df, optima, larger, notes)


def _correction(problem: Problem, found: _Found, score: bool) -> tuple[Correction, bool]:
    """Bartlett's correction by formula, and whether that is good enough."""
    if not found.df or is_large(found.optima, len(problem.table.values)):
        return Correction(), True
    if found.sizes and not problem.constraints:
        return by_counting(found.optima, problem, found.sizes), True
    larger = found.larger or compile_all(saturate(problem, False), check=False)
    correction = by_formula(found.optima, larger, problem, score)
    return correction, correction.mean < _NEGLIGIBLE or formula_holds(found.optima, larger)


def chi_square(
    problem: Problem,
    optima: Sequence[Optimum],
    saturated: str | Problem | None = None,
    test: str | None = None,
    correct: bool = True,
) -> tuple[ChiSquare, bool]:
    """Test the model whose optima are given. Its rows must have no gaps.

    Also says whether `p_adjusted` is good enough as it is, or calls for a simulation.
    """
    methods = {optimum.method for optimum in optima}
    method = "ifm" if "ifm" in methods else "map" if "map" in methods else "ml"
    own, kind = (
        (saturated, "own") if isinstance(saturated, Problem) else (None, saturated or "copula")
    )
    whole = not own and bool(problem.first.unseen) and is_linear_normal(problem)
    base = without_latents(problem) if whole else problem
    exact = closed_form(base) if kind == "copula" and method != "ifm" and test != "score" else None
    try:
        if exact:
            test, found = (
                "lr",
                _Found(*_against(exact.loglik, exact.n_params, optima), optima, sizes=exact.sizes),
            )
        else:
            test, found = _statistic(base, optima, kind, own, test)
    except PsemError as error:
        if own or (kind == "directed" and test == "score"):
            raise
        if kind == "directed":
            raise FitError(f"The saturated model cannot be fitted. {error}") from None
        fallback, enough = chi_square(problem, optima, "directed", test, correct)
        text = (
            "The saturated model with '~~' could not be fitted, so arrows were added instead, "
            "and the statistic depends on their direction."
        )
        # A search's own words would read as advice on the user's model.
        text += "" if isinstance(error, _NoOptimum) else f" {str(error).splitlines()[-1]}"
        return replace(fallback, notes=(Note(Kind.FALLBACK, "", text), *fallback.notes)), enough
    statistic, df = found.statistic, found.df
    if own and (df <= 0 or (statistic < -1e-3 and method == "ml")):
        fault = "has no more parameters" if df <= 0 else "fits worse"
        raise SpecError(
            f"The model given as saturated {fault} than this one, so cannot contain it."
        )
    # With smooths it is the penalised likelihood that cannot fall.
    if statistic < (-1.0 if any(o.district.smooths for o in optima) else -1e-3) and method == "ml":
        raise FitError("The saturated model's optimum was not found: it fits worse than the model.")
    notes = [METHOD_NOTES[method]] if method in METHOD_NOTES and test == "lr" else []
    if not (own or whole) and any(equation.indicators for equation in problem.first.equations):
        notes.append(Note(Kind.CONVENTION, "", _PATHS_ONLY))
    statistic, df = max(statistic, 0.0) if df else 0.0, int(df) if df == int(df) else df
    correction, enough = Correction(), True
    if correct and whole:
        correction = by_swain(base, optima, df)
    elif correct:
        correction, enough = _correction(problem, found, test == "score")
    p = float(np.exp(log_p_chi_square(statistic, df))) if df else np.nan
    result = ChiSquare(statistic, df, p, kind, method, merged([*notes, *found.notes]), test=test)
    return corrected(result, correction), enough


def corrected(test: ChiSquare, correction: Correction) -> ChiSquare:
    """The test with its `p_adjusted`."""
    p = float(np.exp(correction.log_p(test.statistic, test.df))) if test.df else np.nan
    return replace(test, p_adjusted=p, correction=float(correction.mean))
