"""`Model`, the front through which users reach everything else."""

from __future__ import annotations

import copy
import textwrap
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bayes_psem.assess.goodness.bootstrap_p import FishersCOf, calibrate
from bayes_psem.assess.independence.msep import MSep, msep
from bayes_psem.bayes.samplers.reuse import Kept
from bayes_psem.bayes.submodels.plan import Plan, plan_all
from bayes_psem.compiler.aliasing import alias_warnings
from bayes_psem.compiler.centring import origin_warnings
from bayes_psem.compiler.labels import group_name
from bayes_psem.compiler.prepare import Options, prepare
from bayes_psem.data.frames import own_frame
from bayes_psem.data.trees import read_tree
from bayes_psem.errors import SpecError, suggest, warn, whole
from bayes_psem.fronts.fit import Fit, fit
from bayes_psem.graph.causal import CausalGraph
from bayes_psem.likelihood.prior.choices import resolve_priors
from bayes_psem.likelihood.prior.defaults import as_priors_read
from bayes_psem.priors import Prior
from bayes_psem.seeds import read_seed
from bayes_psem.spec.updates import revised
from bayes_psem.tables import prior

if TYPE_CHECKING:
    import pandas as pd

    from bayes_psem.figures.canvas import Target
    from bayes_psem.fronts.posterior import Posterior


class Model:
    """A piecewise structural equation model, with its data.

    >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
    >>> Model("m ~ x; y ~ m; y: poisson", data).msep().df
    2

    Args:
        text: The model, or `{group level: text}` where the groups' graphs differ.
        data: A pandas or polars frame, or a file's path. The model keeps its own copy.
        family: Families by response, as declarations in the text would give them.
        priors: `Prior`s by label or by kind, for MAP and sampling.
        group: A column whose levels each get their own parameters.
        group_equal: Labels or kinds (`"slopes"`, `"intercepts"`, `"dispersions"`, `"random"`,
            `"dependence"`) that are the same in all groups.
        equal: Pairs of labels whose parameters are equal.
        fixed: Values by label.
        missing: `"drop"` uses the rows that are complete on the model's columns, and
            `"district"` each district's or claim's own. `"impute"` samples the gaps in modelled
            variables.
        tree: For `phylo()`: a Newick or Nexus file, or a covariance frame labelled by species.

    Attributes:
        notes: What was dropped, added or found doubtful when the model was made.
    """

    def __init__(
        self,
        text: str | Mapping[Any, str],
        data: Any,
        *,
        family: Mapping[str, str] | None = None,
        priors: Mapping[Any, Prior] | None = None,
        group: str | None = None,
        group_equal: Iterable[str] = (),
        equal: Iterable[Iterable[Any]] = (),
        fixed: Mapping[Any, float] | None = None,
        missing: str = "drop",
        tree: Any = None,
    ) -> None:
        self.text = dict(text) if isinstance(text, Mapping) else text
        self._frame = own_frame(data)
        self._options = copy.deepcopy(
            Options(
                family,
                priors,
                group,
                _listed(group_equal),
                _listed(equal),
                fixed,
                missing,
                read_tree(tree),
            )
        )
        self._prepared = prepare(self.text, self._frame, self._options)
        self._priors = resolve_priors(priors, self._prepared.districts)
        self._kept = Kept()
        warnings = list(self._prepared.warnings)
        for district in self._prepared.districts:
            warnings += alias_warnings(district)
            warnings += origin_warnings(as_priors_read(district, self._priors))
        self.notes = (*warnings, *self._prepared.notes)
        for message in warnings:
            warn(message)

    @property
    def graph(self) -> CausalGraph:
        """The causal graph."""
        first, *others = self._prepared.graphs.values()
        if any(other.spec != first.spec for other in others):
            raise SpecError("The groups have different graphs. Each is in model.graphs.")
        return first

    @property
    def graphs(self) -> dict[Any, CausalGraph]:
        """Each group's graph, by level."""
        levels = self._prepared.problem.group_values
        return {levels[group]: graph for group, graph in self._prepared.graphs.items()}

    def msep(
        self,
        test: str = "wald",
        direction: str | Iterable[str] | None = None,
        bootstrap: int = 0,
        *,
        drop: Iterable[Any] = (),
        p_values: Mapping[Any, float] | None = None,
        random_seed: Any = None,
        workers: Any = None,
        progressbar: bool = True,
    ) -> MSep:
        """Test each independence that the graph implies, and combine them in Fisher's C.

        Args:
            test: `"wald"` (t or F for Gaussian equations), `"lrt"`, `"smooth"` or `"gcm"`.
            direction: Where a claim can be tested both ways, its p is their geometric mean.
                `"conserve"` takes the smaller, and `["y1 <- y2"]` makes `y1` the response.
            bootstrap: The number of data sets, simulated from the ML fit, to take the p-value from.
            drop: Claims to leave out, as pairs of names or as `"a _||_ b"`.
            p_values: Your own p-values for some claims, keyed in the same way.
            workers: A number of cores, a Dask client or a scheduler's address.
        """
        problem, graphs = self._prepared.problem, self._prepared.graphs
        options = test, _listed(direction), _listed(drop), p_values
        if options == ("wald", None, (), None) and (workers is None or bootstrap):
            result = self._default_msep
        else:
            result = msep(problem, graphs, *options, workers)
        if whole("bootstrap", bootstrap, 0):
            if p_values or any(graph.selections for graph in graphs.values()):
                raise SpecError(
                    "The bootstrap can simulate neither selection nor supplied p-values."
                )
            statistic, seed = FishersCOf(problem, graphs, options), read_seed(random_seed)
            result = calibrate(
                result, statistic, self.fit()._points, bootstrap, seed, workers, progressbar
            )
        for note in result._warnings:
            warn(note)
        return result

    @cached_property
    def _default_msep(self) -> MSep:
        return msep(self._prepared.problem, self._prepared.graphs)

    def fit(self, method: str = "ml", *, workers: Any = None) -> Fit:
        """Find each district's optimum.

        Args:
            method: `"ml"`; `"map"`, which adds the log prior; `"reml"` for Gaussian districts;
                or `"ifm"`, which fits margins first and copulas second.
            workers: A number of cores, a Dask client or a scheduler's address, for the districts.

        Raises:
            FitError: If some district has no optimum, or it was not found.
        """
        return fit(self, method, workers)

    def update(self, text: str | Mapping[Any, str] = "", remove: Any = (), **options: Any) -> Model:
        """A new model on the same data, with statements added or replaced.

        Args:
            text: A statement replaces the one about the same response, pair or name. A mapping
                changes only some groups.
            remove: Statements to take out, such as `"a ~~ b"`.
            options: New values for `Model`'s keyword arguments.
        """
        current = dict(vars(self._options))
        for name in options.keys() - current.keys():
            raise SpecError(f"update has no option '{name}'. {suggest(name, current)}")
        new, declared = revised(self.text, text, remove, list(self.graphs), group_name)
        current["family"] = {
            k: v for k, v in (current["family"] or {}).items() if k not in declared
        }
        model = Model(new, self._frame, **current | options)
        model._kept = self._kept.handed_on()
        return model

    def ladder(self) -> pd.DataFrame:
        """The constraints of Douma & Shipley (2021), added one kind at a time.

        The groups share their graph, then also their slopes, intercepts and variances. Each step
        has its criteria, its tests of fit and a likelihood-ratio test against the step before.
        """
        from bayes_psem.fronts.comparison import compare

        if self._options.group is None:
            raise SpecError("A ladder of constraints needs groups. Name their column with group=.")
        kinds = ("slopes", "intercepts", "dispersions", "random", "dependence")
        steps = {"graph": (), "slopes": kinds[:1], "intercepts": kinds[:2], "variances": kinds}
        fits = {name: self.update(group_equal=equal).fit() for name, equal in steps.items()}
        return compare(fits).loc[list(steps)]

    @cached_property
    def _plans(self) -> list[Plan]:
        return plan_all(self._prepared.sampled, self._priors)

    def priors(self) -> pd.DataFrame:
        """Each free parameter's prior, its central 95%, and whether it is the default."""
        return prior.prior_table(self)

    def prior_predictive(
        self, draws: int = 500, kind: str = "conditional", random_seed: Any = None
    ) -> Any:
        """Draws from the priors and replicates of the data, for ArviZ.

        `kind` is as in `Posterior.posterior_predictive`.
        """
        return prior.prior_predictive(self, draws, kind, random_seed)

    def plot_prior_predictive(
        self, path: Target = None, kind: str = "conditional", random_seed: Any = None
    ) -> Any:
        """The data against replicates from the priors."""
        return prior.plot_prior_predictive(self, path, kind, random_seed)

    def to_pymc(self, joint: bool = False) -> Any:
        """One `pm.Model` for each district, by name; with `joint`, one that holds them all."""
        from bayes_psem.bayes.submodels.builder import pymc_models

        return pymc_models(self._plans, joint)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        **kwargs: Any,
    ) -> Posterior:
        """Sample each district's PyMC submodel with NUTS.

        Further keywords, such as `target_accept`, go to nutpie, or to the sampler that
        `nuts_sampler` names: "pymc", "numpyro" or "blackjax". Districts that an interrupted call
        finished, or that `update` left unchanged, keep their draws if the arguments are the same.
        """
        from bayes_psem.bayes.samplers.settings import Settings
        from bayes_psem.tables.sampling import sample

        return sample(
            self, Settings.checked(draws, tune, chains, random_seed, kwargs), cores, progressbar
        )

    def _described(self) -> str:
        """The model's text, and the options that are not at their defaults."""
        texts = self.text if isinstance(self.text, dict) else {None: self.text}
        parts = [
            f"# group {k}\n" * (k is not None) + textwrap.dedent(v).strip()
            for k, v in texts.items()
        ]
        chosen = [f"# {k}={v!r}" for k, v in vars(self._options).items() if v and v != "drop"]
        return "\n\n".join(filter(None, [*parts, "\n".join(chosen)]))

    def __repr__(self) -> str:
        prepared = self._prepared
        return f"Model({len(prepared.districts)} districts, {len(prepared.problem.table)} rows)"


def _listed(value: Any) -> Any:
    """An option that could be read only once, as a list."""
    return list(value) if hasattr(value, "__next__") else value
