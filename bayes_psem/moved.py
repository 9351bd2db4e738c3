"""Earlier homes of the public classes and functions, from which they can still be imported."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "assess.chi_square": "assess.goodness.chi_square",
    "assess.msep": "assess.independence.msep",
    "bayes.criteria": "assess.prediction.criteria",
    "graph.graph": "fronts.graph",
    "model": "fronts.model",
    "planning": "fronts",
    "planning.rates": "fronts.power",
    "results": "fronts",
    "results.base": "fronts.result",
    "results.bootstrap": "fronts.fit",
    "results.comparison": "fronts.comparison",
    "results.fit": "fronts.fit",
    "results.posterior": "fronts.posterior",
    "storage.results": "fronts.loading",
}


class Forwarder(MetaPathFinder, Loader):
    """Answers an import of a module in `MOVED` with the module that took its place."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and rest in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        target = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"{__package__}.{target}")
