"""`PreparedModel`: a model's text, data and options, with all that is compiled from them."""

from __future__ import annotations

import copy
import textwrap
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from bayes_psem.assess.independence.claims import Choices
from bayes_psem.assess.independence.msep import MSep, msep
from bayes_psem.bayes.samplers.reuse import Kept
from bayes_psem.bayes.submodels.plan import Plan, plan_all
from bayes_psem.compiler.aliasing import alias_warnings, unreplicated_warnings
from bayes_psem.compiler.centring import origin_warnings
from bayes_psem.compiler.labels import group_name
from bayes_psem.compiler.prepare import Options, prepare
from bayes_psem.compiler.structured import approximations
from bayes_psem.data.joins import Joins, joined
from bayes_psem.data.neighbours import read_neighbours
from bayes_psem.data.trees import read_tree, tree_inside
from bayes_psem.errors import SpecError, suggest, warn
from bayes_psem.likelihood.prior.choices import resolve_priors
from bayes_psem.likelihood.prior.defaults import as_priors_read
from bayes_psem.notes import merged
from bayes_psem.parallel import Workers
from bayes_psem.spec.updates import mentioned, revised

Text = str | Mapping[Any, str]
"""One model, or one for each group's level."""


class PreparedModel:
    """Checks and compiles a model, and warns of what is doubtful. `options` are `Model`'s.

    `sampled` differs from `districts` where gaps are imputed. `kept` holds the draws of the
    districts that have been sampled. `joins` says how `data` was joined, if it already is.
    """

    def __init__(
        self, text: Text, data: object, joins: Joins | None = None, **options: Any
    ) -> None:
        self.text = dict(text) if isinstance(text, Mapping) else text
        # The names serve only to choose among tables, and to join them.
        columns, units = ([], []) if isinstance(data, pd.DataFrame) else mentioned(text)
        groups = [group] if isinstance(group := options.get("group"), str) else []
        self.frame, found = joined(data, [*columns, *groups], units)
        self.joins = joins or found
        options = {name: rereadable(value) for name, value in options.items()}
        options["tree"] = read_tree(options.get("tree"))
        if options["tree"] is None and "phylo" in str(text):
            options["tree"] = tree_inside(data)
        options["neighbours"] = read_neighbours(options.get("neighbours"))
        self.options = copy.deepcopy(Options(**options))
        prepared = prepare(self.text, self.frame, self.options, self.joins)
        self.graphs, self.problem, self.offered = (
            prepared.graphs,
            prepared.problem,
            prepared.offered,
        )
        self.districts, self.sampled = prepared.districts, prepared.sampled
        self.priors = resolve_priors(self.options.priors, self.districts)
        self.kept, self._tested = Kept(), dict[str, MSep]()
        warnings = list(prepared.warnings)
        for district in self.districts:
            warnings += [*alias_warnings(district), *unreplicated_warnings(district)]
            warnings += origin_warnings(as_priors_read(district, self.priors))
        self.notes = merged([*warnings, *prepared.notes, *approximations(self.districts)])
        for message in merged(warnings):
            warn(message)

    @cached_property
    def plans(self) -> list[Plan]:
        """What each district's PyMC submodel holds."""
        return plan_all(self.sampled, self.priors)

    def msep(self, options: Choices | None = None, workers: Workers = None) -> MSep:
        """The m-sep test. Each is kept, since every output asks for one."""
        options = options or Choices()
        if workers is not None or (key := repr(options)) not in self._tested:
            self._tested[key := repr(options)] = msep(self.problem, self.graphs, options, workers)
        return self._tested[key]

    @property
    def has_selection(self) -> bool:
        """Whether the sampling conditioned on some variable."""
        return any(graph.selections for graph in self.graphs.values())

    def need_groups(self) -> None:
        """Refuse a model with no groups."""
        if self.problem.group is None:
            raise SpecError("The model has no groups to compare. Name their column with group=.")

    def updated(self, text: Text = "", remove: Any = (), /, **options: Any) -> PreparedModel:
        """Another model of the same data, which may reuse this one's draws."""
        current = dict(vars(self.options))
        for name in options.keys() - current.keys():
            raise SpecError(f"update has no option '{name}'. {suggest(name, current)}")
        levels = [self.problem.group_values[group] for group in self.graphs]
        new, declared = revised(self.text, text, remove, levels, group_name)
        current["family"] = {
            k: v for k, v in (current["family"] or {}).items() if k not in declared
        }
        model = PreparedModel(new, self.frame, self.joins, **current | options)
        model.kept = self.kept.handed_on()
        return model

    def described(self) -> str:
        """The model's text, and the options that are not at their defaults."""
        texts = self.text if isinstance(self.text, dict) else {None: self.text}
        parts = [
            f"# group {k}\n" * (k is not None) + textwrap.dedent(v).strip()
            for k, v in texts.items()
        ]
        chosen = [f"# {k}={v!r}" for k, v in vars(self.options).items() if v and v != "drop"]
        return "\n\n".join(filter(None, [*parts, "\n".join(chosen)]))


def rereadable(value: Any) -> Any:
    """An option that could be read only once, as a list."""
    return list(value) if hasattr(value, "__next__") else value
