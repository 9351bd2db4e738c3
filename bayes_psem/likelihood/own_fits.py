"""Each equation's own optimum, which the model's fit and its claims both need.

Whichever comes first leaves it for the other. It is the same optimum either way.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.problem import Problem
from bayes_psem.likelihood.estimate import best_estimate
from bayes_psem.likelihood.optimum import Optimum

ByDistrict = dict[tuple[str, ...], Optimum]


@dataclass
class OwnFits:
    """Those of one problem, by ML. `unused` are the ones that no fit has taken yet."""

    known: ByDistrict = field(default_factory=dict)
    unused: ByDistrict = field(default_factory=dict)

    def take(self) -> ByDistrict:
        """For a fit."""
        found, self.unused = self.unused, {}
        return found

    def keep(self, optima: Iterable[Optimum]) -> None:
        """From a fit."""
        self.known |= {optimum.district.nodes: optimum for optimum in optima}


_FITS: WeakKeyDictionary[Problem, OwnFits] = WeakKeyDictionary()


def own_fits(problem: Problem) -> OwnFits:
    """What has been found so far."""
    return _FITS.setdefault(problem, OwnFits())


def own_optimum(problem: Problem, response: str) -> Optimum:
    """For a response that is a district by itself."""
    fits, nodes = own_fits(problem), (response,)
    if nodes not in fits.known:
        fits.known[nodes] = found = best_estimate(compile_district(problem, nodes))
        fits.unused |= {} if found.failure else {nodes: found}
    return fits.known[nodes]
