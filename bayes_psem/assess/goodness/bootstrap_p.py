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
from bayes_psem.assess.goodness.chi_square import METHOD_NOTES, ChiSquare, chi_square
from bayes_psem.assess.independence.claims import Pair, Pairs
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
        method = self.observed.method
        optima = estimate_all(compile_all(problem), method, self.priors, with_errors=False)
        found = chi_square(problem, optima, against)
        if (found.saturated, found.method) != (self.observed.saturated, method):
            raise FitError("The joint fit was not available.")
        return found.statistic


@dataclass(frozen=True)
class FishersCOf:
    """The same for the m-sep test. `options` are its test, direction, drop and p_values."""

    problem: Problem
    graphs: Mapping[str | None, CausalGraph]
    options: tuple[str, Pairs, Pairs, Mapping[Pair, float] | None]

    def __call__(self, data: Resample) -> float:
        found = msep(data.of(self.problem), self.graphs, *self.options)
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


def calibrate(
    test: Test,
    statistic: ChiSquareOf | FishersCOf,
    points: Sequence[Draws],
    count: int,
    seed: int,
    workers: parallel.Workers,
    shown: bool,
) -> Test:
    """The test with its p-value from `count` data sets simulated at `points`."""
    if not test.df or np.isnan(test.statistic):
        return test
    job = partial(_under_null, statistic, Resampler(statistic.problem), points)
    found = parallel.replicate(job, count, seed, workers, "bootstrap" if shown else None)
    null = np.array([x for x in found if not isinstance(x, parallel.Failure)])
    notes: list[str] = parallel.explain(found)
    if not len(null):
        raise FitError(f"The bootstrap gave no result. {notes[0]}")
    p = float((np.sum(null >= test.statistic) + 1) / (len(null) + 1))
    if isinstance(test, MSep):
        test = replace(test, p_adjusted=p)
    elif test.method == "ifm":
        # The replicates are fitted in two stages too, so the caution no longer applies.
        test = replace(test, notes=tuple(n for n in test.notes if n != METHOD_NOTES["ifm"]))
    return replace(test, p=p, p_asymptotic=test.p, bootstrap=len(null), notes=(*test.notes, *notes))
