"""The two tests of fit as users ask for them: with options, a bootstrap and warnings."""

from __future__ import annotations

from typing import Any

from bayes_psem.assess.goodness.bootstrap_p import ChiSquareOf, FishersCOf, calibrate
from bayes_psem.assess.goodness.chi_square import ChiSquare
from bayes_psem.assess.independence.msep import MSep, msep
from bayes_psem.assess.resampling import check_same_rows
from bayes_psem.errors import SpecError, warn, whole
from bayes_psem.inference import wald
from bayes_psem.inference.optima import Optima, find_optima
from bayes_psem.inference.prepared import PreparedModel, rereadable
from bayes_psem.parallel import Workers
from bayes_psem.seeds import Seed, read_seed


def msep_test(
    model: PreparedModel,
    options: tuple[Any, ...],
    bootstrap: int,
    random_seed: Seed,
    workers: Workers,
    progressbar: bool,
) -> MSep:
    """`options` are the `test`, `direction`, `drop` and `p_values` of `Model.msep`."""
    test, direction, drop, p_values = options = tuple(map(rereadable, options))
    if options == ("wald", None, (), None) and (workers is None or bootstrap):
        result = model.default_msep
    else:
        result = msep(model.problem, model.graphs, test, direction, drop, p_values, workers)
    if whole("bootstrap", bootstrap, 0):
        if p_values or model.has_selection:
            raise SpecError("The bootstrap can simulate neither selection nor supplied p-values.")
        statistic, seed = FishersCOf(model.problem, model.graphs, options), read_seed(random_seed)
        points = find_optima(model).points
        result = calibrate(result, statistic, points, bootstrap, seed, workers, progressbar)
    for note in result.warnings:
        warn(note)
    return result


def chi_square_test(
    fit: Optima,
    saturated: str | PreparedModel | None,
    bootstrap: int,
    random_seed: Seed,
    workers: Workers,
    progressbar: bool,
) -> ChiSquare:
    """The arguments are those of `Fit.chi_square`."""
    result = fit.default_chi_square if saturated is None else fit.chi_square(saturated)
    if whole("bootstrap", bootstrap, 0):
        problem, optima = fit.on_equal_rows()
        own = saturated.problem if isinstance(saturated, PreparedModel) else None
        if own:
            check_same_rows(fit.problem, own, "The saturated model")
        statistic = ChiSquareOf(problem, own, result, fit.model.priors)
        points, seed = [wald.point(optimum) for optimum in optima], read_seed(random_seed)
        result = calibrate(result, statistic, points, bootstrap, seed, workers, progressbar)
    for note in result.notes:
        warn(note)
    return result
