"""Parametric-bootstrap p-values: where a statistic falls among those of the model's own data.

    p = (1 + the number of T_b >= T) / (1 + B)

T is the observed statistic, and the T_b (`null`) are those of the B simulated data sets that could
be fitted (Davison & Hinkley 1997).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from bayes_psem import parallel
from bayes_psem.assess.goodness.bartlett import Correction
from bayes_psem.assess.goodness.chi_square import METHOD_NOTES, ChiSquare, chi_square, corrected
from bayes_psem.assess.independence.claims import Choices
from bayes_psem.assess.independence.msep import MSep, msep
from bayes_psem.assess.resampling import Resample, Resampler
from bayes_psem.compiler.build import compile_all
from bayes_psem.compiler.problem import Problem
from bayes_psem.draws import Draws
from bayes_psem.errors import FitError, PsemError
from bayes_psem.graph.causal import CausalGraph
from bayes_psem.likelihood.estimate import estimate_all
from bayes_psem.likelihood.prior.defaults import PriorChoices
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array

Test = TypeVar("Test", ChiSquare, MSep)

_TOTAL_DF = 200
"""Replicates times df, at which a simulated mean is known to a tenth."""


@dataclass(frozen=True)
class ChiSquareOf:
    """The statistic in another data set, found in the same way as `observed`."""

    problem: Problem
    saturated: str | Problem | None
    observed: ChiSquare
    priors: PriorChoices

    def __call__(self, data: Resample) -> float:
        problem, own = data.of(self.problem), self.saturated
        against = data.of(own) if isinstance(own, Problem) else self.observed.saturated
        method = self.observed.method
        optima = estimate_all(compile_all(problem), method, self.priors, with_errors=False)
        found = chi_square(problem, optima, against, self.observed.test, correct=False)[0]
        if (found.saturated, found.method) != (self.observed.saturated, method):
            raise FitError("The joint fit was not available.")
        return found.statistic


@dataclass(frozen=True)
class FishersCOf:
    """The same for the m-sep test."""

    problem: Problem
    graphs: Mapping[str | None, CausalGraph]
    options: Choices

    def __call__(self, data: Resample) -> float:
        found = msep(data.of(self.problem), self.graphs, self.options, adjust=False)
        if failures := [t.note(o) for t in found.tested for o in t.outcomes if o.failed]:
            raise FitError(failures[0])
        return found.statistic


def _under_null(
    statistic: Callable[[Resample], float],
    resampler: Resampler,
    points: Sequence[Draws],
    rng: np.random.Generator,
) -> float:
    return statistic(resampler.simulated(points, rng))


def _simulated(
    statistic: ChiSquareOf | FishersCOf,
    points: Sequence[Draws],
    count: int,
    seed: int,
    workers: parallel.Workers,
    title: str,
) -> tuple[Array, list[str]]:
    """The statistics of the data sets that could be fitted, and a note on any others."""
    job = partial(_under_null, statistic, Resampler(statistic.problem), points)
    found = parallel.replicate(job, count, seed, workers, title)
    null = np.array([x for x in found if not isinstance(x, parallel.Failure)])
    return null, parallel.explain(found)


def with_simulated_mean(
    statistic: ChiSquareOf, points: Sequence[Draws], workers: parallel.Workers
) -> ChiSquare:
    """The observed test, with Bartlett's correction from a few data sets and a fixed seed."""
    test, title = statistic.observed, "small-sample correction"
    count = int(np.clip(_TOTAL_DF / test.df, 20, 60))
    try:
        null, failures = _simulated(statistic, points, count, 0, workers, title)
    except PsemError as error:
        null, failures = np.zeros(0), [str(error)]
    if len(null) < count / 2:
        text = (
            "The chi-square's adjusted p is from a formula that may correct it too little, "
            f"because the model could not be simulated. {failures[0]}"
        )
        return replace(test, notes=(*test.notes, Note(Kind.FALLBACK, "", text)))
    notes = (f"For the chi-square's correction, {failure}" for failure in failures)
    test = corrected(test, Correction(max(null.mean() / test.df, 1e-9), replicates=len(null)))
    return replace(test, notes=(*test.notes, *notes))


def calibrate(
    test: Test,
    statistic: ChiSquareOf | FishersCOf,
    points: Sequence[Draws],
    count: int,
    seed: int,
    workers: parallel.Workers,
) -> Test:
    """The test with its p-value from `count` data sets simulated at `points`."""
    if not test.df or np.isnan(test.statistic):
        return test
    notes: list[str]
    null, notes = _simulated(statistic, points, count, seed, workers, "bootstrap")
    if not len(null):
        raise FitError(f"The bootstrap gave no result. {notes[0]}")
    p = float((np.sum(null >= test.statistic) + 1) / (len(null) + 1))
    if isinstance(test, ChiSquare) and test.method == "ifm":
        # The replicates are fitted in two stages too, so the caution no longer applies.
        test = replace(test, notes=tuple(n for n in test.notes if n != METHOD_NOTES["ifm"]))
    return replace(
        test,
        p=p,
        p_adjusted=p,
        p_asymptotic=test.p,
        bootstrap=len(null),
        notes=(*test.notes, *notes),
    )
