"""Parametric-bootstrap p-values: where a statistic falls among those of the model's own data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from bayes_psem import parallel
from bayes_psem.assess.goodness.chi_square import ChiSquare, chi_square
from bayes_psem.assess.independence.msep import MSep, msep
from bayes_psem.assess.resampling import Resample, Resampler
from bayes_psem.compiler.build import compile_all
from bayes_psem.compiler.problem import Problem
from bayes_psem.draws import Draws
from bayes_psem.errors import FitError
from bayes_psem.graph.causal import CausalGraph
from bayes_psem.likelihood.estimate import estimate_all
from bayes_psem.likelihood.prior.defaults import PriorChoices

Test = TypeVar("Test", ChiSquare, MSep)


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
        optima = estimate_all(
            compile_all(problem), self.observed.method, self.priors, measure=False
        )
        found = chi_square(problem, optima, against)
        if (found.saturated, found.method) != (self.observed.saturated, self.observed.method):
            raise FitError("The joint fit was not available.")
        return found.statistic


@dataclass(frozen=True)
class FishersCOf:
    """The same for the m-sep test. `options` are its test, direction, drop and p_values."""

    problem: Problem
    graphs: Mapping[str | None, CausalGraph]
    options: tuple[Any, ...]

    def __call__(self, data: Resample) -> float:
        found = msep(data.of(self.problem), self.graphs, *self.options)
        if np.isnan(found.statistic):
            raise FitError(next(note for note in found.notes if "could not" in note))
        return found.statistic


@dataclass(frozen=True)
class _Null:
    statistic: Callable[[Resample], float]
    resampler: Resampler
    points: Sequence[Draws]

    def __call__(self, rng: np.random.Generator) -> float:
        return self.statistic(self.resampler.simulated(self.points, rng))


def calibrate(
    test: Test,
    statistic: ChiSquareOf | FishersCOf,
    points: Sequence[Draws],
    count: int,
    seed: int,
    workers: Any,
    shown: bool,
) -> Test:
    """The test with its p-value from `count` data sets simulated at `points`."""
    if not test.df or np.isnan(test.statistic):
        return test
    job = _Null(statistic, Resampler(statistic.problem), points)
    found = parallel.replicate(job, count, seed, workers, "bootstrap" if shown else None)
    null = np.array([x for x in found if not isinstance(x, parallel.Failure)])
    notes: list[str] = parallel.explain(found)
    if not len(null):
        raise FitError(f"The bootstrap gave no result. {notes[0]}")
    p = float((np.sum(null >= test.statistic) + 1) / (len(null) + 1))
    kept: list[str] = [note for note in test.notes if "reject 1.5" not in note]
    found_test = replace(test, p=p, p_asymptotic=test.p, bootstrap=len(null), notes=(*kept, *notes))
    return replace(found_test, p_adjusted=p) if isinstance(found_test, MSep) else found_test
