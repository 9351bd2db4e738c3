"""The two tests of fit as users ask for them: with options, a bootstrap and warnings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from bayes_psem.assess.goodness.bootstrap_p import (
    ChiSquareOf,
    FishersCOf,
    calibrate,
    with_simulated_mean,
)
from bayes_psem.assess.goodness.chi_square import ChiSquare, chi_square
from bayes_psem.assess.goodness.comparable import check_comparable
from bayes_psem.assess.independence.claims import Choices
from bayes_psem.assess.independence.msep import MSep
from bayes_psem.assess.resampling import check_same_rows
from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import PsemError, SpecError, choose, suggest, warn, whole
from bayes_psem.inference import wald
from bayes_psem.inference.optima import Optima, find_optima
from bayes_psem.inference.prepared import PreparedModel, rereadable
from bayes_psem.notes import Kind, Note, merged
from bayes_psem.parallel import Workers
from bayes_psem.seeds import Seed, read_seed


@dataclass(frozen=True)
class Simulating:
    """How many data sets a test's p-value is to come from, and how they are run."""

    bootstrap: int = 0
    random_seed: Seed = None
    workers: Workers = None
    progressbar: bool = True


@dataclass(frozen=True)
class TestOptions:
    """All the keywords of `Model.msep`."""

    choices: Choices = field(default_factory=Choices)
    simulating: Simulating = field(default_factory=Simulating)
    _found: dict[PreparedModel, MSep] = field(default_factory=dict, compare=False)

    def result(self, model: PreparedModel) -> MSep:
        """The test. It is kept, so that outputs that share these options share one bootstrap."""
        if model not in self._found:
            self._found[model] = _msep(model, self)
        return self._found[model]

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> TestOptions:
        """From the keywords of `Model.msep`."""
        names = [[f.name for f in fields(part)] for part in (Choices, Simulating)]
        for name in options.keys() - {*names[0], *names[1]}:
            raise SpecError(f"No option '{name}'. {suggest(name, [*names[0], *names[1]])}")
        first, second = ({n: rereadable(options[n]) for n in own if n in options} for own in names)
        return cls(Choices(**first), Simulating(**second))


def _msep(model: PreparedModel, options: TestOptions) -> MSep:
    """The m-sep test, with any bootstrap."""
    choices, how = options.choices, options.simulating
    result = model.msep(choices, None if how.bootstrap else how.workers)
    if not whole("bootstrap", how.bootstrap, 0):
        return result
    if choices.p_values or model.has_selection:
        raise SpecError("The bootstrap can simulate neither selection nor supplied p-values.")
    fit = find_optima(model)
    statistic, seed = FishersCOf(fit.problem, model.graphs, choices), read_seed(how.random_seed)
    return calibrate(result, statistic, fit.points, how.bootstrap, seed, how.workers)


def msep_test(model: PreparedModel, options: TestOptions) -> MSep:
    """The m-sep test, with its warnings."""
    result = options.result(model)
    for note in result.warnings:
        warn(note)
    return result


def _larger(
    fit: Optima, saturated: str | PreparedModel | None, problem: Problem
) -> str | Problem | None:
    """The kind of saturated model, or the given one on the rows of `problem`."""
    if not isinstance(saturated, PreparedModel):
        return None if saturated is None else choose("saturated", saturated, ("copula", "directed"))
    check_comparable({"the model": fit.model.districts, "the saturated model": saturated.districts})
    larger = saturated.problem
    if problem is fit.problem:
        return larger
    return replace(larger, table=larger.table.take(np.isin(larger.table.rows, problem.table.rows)))


def _chi_square(
    fit: Optima, saturated: str | PreparedModel | None, test: str | None, how: Simulating
) -> ChiSquare:
    if fit.model.has_selection:
        raise SpecError(
            "There is no chi-square under selection, because the selected rows do not follow "
            "the equations' distributions. Use msep()."
        )
    problem, optima = fit.on_equal_rows()
    larger = _larger(fit, saturated, problem)
    result, enough = chi_square(problem, optima, larger, test)
    if problem is not fit.problem:
        note = f"The chi-square compares fits on the {len(problem.table)} complete rows."
        result = replace(result, notes=(note, *result.notes))
    own, points = larger if isinstance(larger, Problem) else None, [*map(wald.point, optima)]
    statistic = ChiSquareOf(problem, own, result, fit.model.priors)
    if how.bootstrap:
        if isinstance(saturated, PreparedModel):
            check_same_rows(fit.problem, saturated.problem, "The saturated model")
        seed = read_seed(how.random_seed)
        return calibrate(result, statistic, points, how.bootstrap, seed, how.workers)
    if enough or (own and not np.array_equal(own.table.rows, problem.table.rows)):
        return result
    return with_simulated_mean(statistic, points, how.workers)


def chi_square_result(
    fit: Optima,
    saturated: str | PreparedModel | None = None,
    test: str | None = None,
    how: Simulating | None = None,
) -> ChiSquare:
    """The arguments are those of `Fit.chi_square`."""
    how, test = how or Simulating(), None if test is None else choose("test", test, ("lr", "score"))
    if whole("bootstrap", how.bootstrap, 0) or saturated is not None:
        return _chi_square(fit, saturated, test, how)
    if test not in fit.tested:
        fit.tested[test] = _chi_square(fit, None, test, how)
    return fit.tested[test]


def chi_square_test(
    fit: Optima, saturated: str | PreparedModel | None, test: str | None, how: Simulating
) -> ChiSquare:
    """The same, with its warnings."""
    result = chi_square_result(fit, saturated, test, how)
    for note in result.notes:
        warn(note)
    return result


@dataclass(frozen=True)
class Tests:
    """Both tests of fit. `chi_square` is None, with the reason in `notes`, where there is none."""

    msep: MSep
    chi_square: ChiSquare | None
    notes: tuple[str, ...]


def msep_alone(model: PreparedModel, options: TestOptions) -> Tests:
    """The tests of a result that has no optimum."""
    msep = options.result(model)
    return Tests(msep, None, msep.notes)


def both_tests(fit: Optima, options: TestOptions | None = None) -> Tests:
    """One that cannot be computed does not stop the other."""
    options = options or TestOptions()
    msep = options.result(fit.model)
    try:
        found = chi_square_result(fit, how=replace(options.simulating, bootstrap=0))
    except PsemError as error:
        note = Note(Kind.UNTESTED, "", f"The chi-square is not given. {error}")
        return Tests(msep, None, merged([*msep.notes, note]))
    return Tests(msep, found, merged([*msep.notes, *found.notes]))
