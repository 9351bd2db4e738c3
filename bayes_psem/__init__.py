"""Piecewise structural equation models, by likelihood and on PyMC."""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayes_psem.errors import DataError, FitError, PsemError, PsemWarning, SpecError
from bayes_psem.moved import Forwarder
from bayes_psem.version import __version__ as __version__

if TYPE_CHECKING:
    from bayes_psem.data.read import read_data
    from bayes_psem.families import register_family
    from bayes_psem.families.base import Extra, Family
    from bayes_psem.fronts.average import average
    from bayes_psem.fronts.comparison import compare
    from bayes_psem.fronts.fit import Fit
    from bayes_psem.fronts.graph import Graph
    from bayes_psem.fronts.loading import load
    from bayes_psem.fronts.model import Model
    from bayes_psem.fronts.posterior import Posterior
    from bayes_psem.fronts.power import power
    from bayes_psem.numerics import ops
    from bayes_psem.priors import Prior

__all__ = [
    "DataError",
    "Extra",
    "Family",
    "Fit",
    "FitError",
    "Graph",
    "Model",
    "Posterior",
    "Prior",
    "PsemError",
    "PsemWarning",
    "SpecError",
    "average",
    "compare",
    "load",
    "ops",
    "power",
    "read_data",
    "register_family",
]

sys.meta_path.insert(0, Forwarder())

# Loaded on first use, so that the command line starts at once.
_HOMES = {
    "Extra": "families.base",
    "Family": "families.base",
    "register_family": "families",
    "Fit": "fronts.fit",
    "Graph": "fronts.graph",
    "Model": "fronts.model",
    "Posterior": "fronts.posterior",
    "Prior": "priors",
    "average": "fronts.average",
    "compare": "fronts.comparison",
    "load": "fronts.loading",
    "power": "fronts.power",
    "read_data": "data.read",
}


def __getattr__(name: str) -> Any:
    if name == "ops":
        return import_module("bayes_psem.numerics.ops")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayes_psem' has no attribute '{name}'")
    return getattr(import_module(f"bayes_psem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
