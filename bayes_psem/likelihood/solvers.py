"""The table of solvers. A district goes to the first that accepts every one of its features.

All of them maximise the same likelihood, and the last accepts anything. The first three also give
REML, and the small-sample standard errors of `lm` and `lmer`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Set
from typing import NamedTuple

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.features import FEATURES, features_of
from bayes_psem.likelihood.marginal.correlated import CorrelatedProfile
from bayes_psem.likelihood.marginal.expanded import ExpandedProfile
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.least_squares import ordinary_least_squares
from bayes_psem.likelihood.search.maximum import (
    maximise_likelihood,
    maximise_profile,
    maximise_whitened,
)
from bayes_psem.likelihood.search.starts import Start


class Solver(NamedTuple):
    """`accepts` names entries of `FEATURES`, and `run` takes the arguments of `solve`."""

    accepts: Set[str]
    run: Callable[[District, Start, bool, bool], Optimum]


def _generalised_least_squares(
    district: District, start: Start, restricted: bool, with_errors: bool
) -> Optimum:
    """Along a very flat ridge, a large map's shortcuts can stall. Exact gradients then finish."""
    found = maximise_profile(district, start, restricted, with_errors, ExpandedProfile)
    if not (found.failure and district.coarse and math.isfinite(found.loglik)):
        return found
    onward = Start(found.theta, start.units)
    return maximise_profile(district, onward, restricted, with_errors, CorrelatedProfile)


_PLAIN = {"transform", "known precision"}
_JOINED = {"several responses", "Gaussian copula"}
_LINEAR_MIXED = _PLAIN | {"varying dispersion", "fixed or tied parameters", "random effects"}

SOLVERS = {
    "least squares": Solver(
        _PLAIN | {"weights", "known correlation"},
        lambda district, _start, restricted, _errors: ordinary_least_squares(district, restricted),
    ),
    "Gaussian profile": Solver(_LINEAR_MIXED | _JOINED | {"weights"}, maximise_profile),
    "generalised least squares": Solver(
        _LINEAR_MIXED | {"known correlation", "correlated rows"}, _generalised_least_squares
    ),
    "whitened profile": Solver(
        _JOINED
        | {"transform", "fixed or tied parameters", "known correlation beside other responses"},
        lambda district, start, _restricted, errors: maximise_whitened(district, start, errors),
    ),
    "general": Solver(
        FEATURES.keys(),
        lambda district, start, _restricted, errors: maximise_likelihood(district, start, errors),
    ),
}


def solver_for(district: District) -> str:
    """The name of the quickest solver that can fit a district."""
    features = features_of(district)
    return next(name for name, solver in SOLVERS.items() if features <= solver.accepts)


def solve(
    district: District, start: Start, restricted: bool = False, with_errors: bool = True
) -> Optimum:
    """One search from `start`, by REML if `restricted` and the solver has it.

    Without `with_errors`, the information may be skipped, which leaves `root` empty.
    """
    return SOLVERS[solver_for(district)].run(district, start, restricted, with_errors)
