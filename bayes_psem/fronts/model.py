"""`Model`, the front through which users reach everything else."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_psem import progress
from bayes_psem.assess.independence.claims import Choices
from bayes_psem.assess.independence.msep import MSep
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.errors import SpecError
from bayes_psem.fronts.fit import Fit
from bayes_psem.fronts.graph import Graph
from bayes_psem.inference.goodness import Simulating, TestOptions, msep_test
from bayes_psem.inference.optima import find_optima, read_quadrature
from bayes_psem.inference.prepared import PreparedModel, Text, rereadable
from bayes_psem.parallel import Workers
from bayes_psem.priors import Prior
from bayes_psem.seeds import Seed
from bayes_psem.tables import prior
from bayes_psem.tables.comparison import ladder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_psem.figures.canvas import Target
    from bayes_psem.fronts.posterior import Posterior


@progress.calls
class Model:
    """A piecewise structural equation model, with its data.

    Parameters
    ----------
    text : str or mapping
        The model, or ``{group level: text}`` where the groups' graphs differ.
    data : data frame, path or list of these
        A pandas or polars frame, a mapping of columns, or a file. The model keeps its own copy.
        Several tables, such as ``[plots, sites]``, are joined on their columns of levels.
    family : mapping of str to str, optional
        Families by response, as declarations in the text would give them.
    priors : mapping, optional
        A `Prior` by label or by kind, for MAP and sampling.
    group : str, optional
        A column whose levels each get their own parameters.
    group_equal : iterable of str, default ()
        Labels, terms or kinds (``"slopes"``, ``"intercepts"``, ``"dispersions"``, ``"random"``,
        ``"dependence"``, ``"loadings"``) that are the same in all groups.
    equal : iterable of pairs, default ()
        Pairs of labels whose parameters are equal.
    fixed : mapping, optional
        Values by label, for parameters that are not to be estimated.
    missing : {"drop", "district", "fiml", "impute"}, default "drop"
        ``"drop"`` uses the rows that are complete on the model's columns, and ``"district"`` each
        district's or claim's own. ``"fiml"`` integrates the gaps in modelled variables out of the
        likelihood, and ``"impute"`` samples them.
    tree : path or data frame, optional
        For ``phylo()``: a Newick, Nexus, ``.rds`` or ``.RData`` file, or a covariance frame
        labelled by species. A tree in the data's own ``.RData`` file is the default.
    neighbours : path, data frame or libpysal weights, optional
        For ``sar()``: the columns ``from``, ``to`` and perhaps ``weight``.

    Attributes
    ----------
    text : str or dict
        The text that was given.
    notes : tuple of str
        What was dropped, added or found doubtful when the model was made.

    Raises
    ------
    SpecError
        If the text or an option is wrong.
    DataError
        If the data cannot be read, or do not suit the model.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
    >>> bp.Model("m ~ x; y ~ m; y: poisson", data)
    Model(2 districts, 6 rows)
    """

    def __init__(
        self,
        text: Text,
        data: object,
        *,
        family: Mapping[str, str] | None = None,
        priors: Mapping[Any, Prior] | None = None,
        group: str | None = None,
        group_equal: Iterable[str] = (),
        equal: Iterable[Iterable[Any]] = (),
        fixed: Mapping[Any, float] | None = None,
        missing: str = "drop",
        tree: object = None,
        neighbours: object = None,
    ) -> None:
        self._prepared = PreparedModel(
            text,
            data,
            family=family,
            priors=priors,
            group=group,
            group_equal=group_equal,
            equal=equal,
            fixed=fixed,
            missing=missing,
            tree=tree,
            neighbours=neighbours,
        )
        self.text, self.notes = self._prepared.text, self._prepared.notes

    @classmethod
    def _of(cls, prepared: PreparedModel) -> Model:
        """The front of a model that is already prepared."""
        model = cls.__new__(cls)
        model._prepared, model.text, model.notes = prepared, prepared.text, prepared.notes
        return model

    @property
    def graph(self) -> Graph:
        """The causal `Graph`. If the groups' graphs differ, use `graphs`."""
        first, *others = self._graphs.values()
        if any(other.causal.spec != first.causal.spec for other in others):
            raise SpecError("The groups have different graphs. Each is in model.graphs.")
        return first

    @property
    def graphs(self) -> dict[Any, Graph]:
        """Each group's `Graph`, by level."""
        return dict(self._graphs)

    @cached_property
    def _graphs(self) -> dict[Any, Graph]:
        levels = self._prepared.problem.group_values
        return {levels[group]: Graph(graph) for group, graph in self._prepared.graphs.items()}

    def msep(
        self,
        test: str = "wald",
        direction: str | Iterable[str] | None = None,
        bootstrap: int = 0,
        *,
        drop: Iterable[Any] = (),
        p_values: Mapping[Any, float] | None = None,
        random_seed: Seed = None,
        workers: Workers = None,
        progressbar: bool = True,
    ) -> MSep:
        """Test each independence that the graph implies, and combine them in Fisher's C.

        Parameters
        ----------
        test : {"wald", "lrt", "smooth", "gcm"}, default "wald"
            The test of each claim. Wald's is t or F for Gaussian equations.
        direction : "conserve" or list of str, optional
            Where a claim can be tested both ways, its p is by default their geometric mean.
            ``"conserve"`` takes the smaller, and ``["y1 <- y2"]`` makes ``y1`` the response.
        bootstrap : int, default 0
            The number of data sets, simulated from the ML fit, to take the p-value from.
        drop : iterable, default ()
            Claims to leave out, as pairs of names or as ``"a _||_ b"``.
        p_values : mapping, optional
            Your own p-values for some claims, keyed in the same way.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        workers : int, str or distributed.Client, optional
            A number of cores, a Dask scheduler's address or a Dask client. By default all cores
            are used, once the work is long enough for that to pay.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        MSep
            With ``statistic`` (Fisher's C), ``df``, ``p``, ``p_adjusted`` and the ``claims``.

        See Also
        --------
        Fit.chi_square : The test by likelihood ratio.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
        >>> bp.Model("m ~ x; y ~ m; y: poisson", data).msep().df
        2
        """
        choices = Choices(test, *map(rereadable, (direction, drop, p_values)))
        how = Simulating(bootstrap, random_seed, workers, progressbar)
        return msep_test(self._prepared, TestOptions(choices, how))

    def fit(
        self, method: str = "ml", *, quadrature: int | None = None, workers: Workers = None
    ) -> Fit:
        """Find each district's optimum.

        Parameters
        ----------
        method : {"ml", "map", "reml", "ifm"}, default "ml"
            Maximum likelihood; the same with the log prior added; restricted likelihood for
            Gaussian districts; or margins first and copulas second.
        quadrature : int, optional
            The number of points on which each random effect is integrated out, as ``nAGQ`` in
            lme4. 1 is Laplace's method. By default that is used unless its error would move an
            estimate, and a note then says so.
        workers : int, str or distributed.Client, optional
            A number of cores, a Dask scheduler's address or a Dask client. By default all cores
            are used, once the work is long enough for that to pay.

        Returns
        -------
        Fit
            The estimates, with their tables, tests and figures.

        Raises
        ------
        FitError
            If some district has no optimum, or it was not found.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
        >>> bp.Model("m ~ x; y ~ m", data).fit().coefs().index.tolist()
        ['m ~ 1', 'm ~ x', 'y ~ 1', 'y ~ m']
        """
        points = read_quadrature(self._prepared, quadrature)
        return Fit(self, find_optima(self._prepared, method, workers, points))

    def update(self, text: Text = "", remove: Any = (), **options: Any) -> Model:
        """Make a new model of the same data, with statements added, replaced or removed.

        Parameters
        ----------
        text : str or mapping, default ""
            A statement replaces the one about the same response, pair or name. A mapping changes
            only some groups.
        remove : str or iterable of str, default ()
            Statements to take out, such as ``"a ~~ b"``.
        **options
            New values for `Model`'s keyword arguments.

        Returns
        -------
        Model
            The new model. This one is unchanged.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
        >>> bp.Model("m ~ x; y ~ m", data).update("y ~ m + x").msep().df
        0
        """
        return Model._of(self._prepared.updated(text, remove, **options))

    def ladder(self) -> pd.DataFrame:
        """Add the constraints of Douma & Shipley (2021), one kind at a time.

        The groups share their graph, then also their slopes, intercepts and variances.

        Returns
        -------
        pandas.DataFrame
            A row for each step, as in `compare`: its criteria, its tests of fit and a
            likelihood-ratio test against the step before.
        """
        return ladder(self._prepared)

    def priors(self) -> pd.DataFrame:
        """Tabulate the priors in force.

        Returns
        -------
        pandas.DataFrame
            By label, each free parameter's ``prior``, its central 95% as ``lower`` and ``upper``,
            whether it is the ``default``, and what it is ``on``.
        """
        return prior.prior_table(self._prepared)

    def prior_predictive(
        self, draws: int = 500, kind: str = "conditional", random_seed: Seed = None
    ) -> Any:
        """Draw parameters from the priors, and a replicate of the data for each draw.

        Parameters
        ----------
        draws : int, default 500
            The number of draws.
        kind : {"conditional", "forward"}, default "conditional"
            ``"conditional"`` draws each response given its observed parents, which checks its
            equation. ``"forward"`` draws through the graph, which checks the whole system.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ takes, with the prior, its replicates and the data.
        """
        return prior.prior_predictive(self._prepared, draws, kind, random_seed)

    def plot_prior_predictive(
        self, path: Target = None, kind: str = "conditional", random_seed: Seed = None
    ) -> Figure:
        """Draw the data against replicates from the priors.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.
        kind : {"conditional", "forward"}, default "conditional"
            ``"conditional"`` draws each response given its observed parents, which checks its
            equation. ``"forward"`` draws through the graph, which checks the whole system.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each response, and one for each dependent pair.
        """
        from bayes_psem.figures import canvas, replicates

        return canvas.finish(replicates.prior_figure(self._prepared, kind, random_seed), path)

    def to_pymc(self, joint: bool = False) -> Any:
        """Build the PyMC submodels.

        Parameters
        ----------
        joint : bool, default False
            Whether to put all districts in one model.

        Returns
        -------
        dict of str to pymc.Model, or pymc.Model
            A model for each district, by name; with `joint`, the one that holds them all.
        """
        from bayes_psem.bayes.submodels.builder import pymc_models

        return pymc_models(self._prepared.plans, joint)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **kwargs: Any,
    ) -> Posterior:
        """Sample each district's PyMC submodel with NUTS.

        Districts that an interrupted call finished, or that `update` left unchanged, keep their
        draws if the arguments are the same.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws kept from each chain.
        tune : int, default 1000
            The number of tuning draws of each chain, which are not kept.
        chains : int, default 4
            The number of chains.
        cores : int, optional
            The number of cores to use; by default, all.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        progressbar : bool, default True
            Whether to show progress.
        **kwargs
            Further keywords, such as ``target_accept``, go to nutpie, or to the sampler that
            ``nuts_sampler`` names: ``"pymc"``, ``"numpyro"`` or ``"blackjax"``.

        Returns
        -------
        Posterior
            The draws, with their tables, checks and figures.
        """
        from bayes_psem.fronts.posterior import Posterior
        from bayes_psem.inference.sampling import sample

        settings = Settings.checked(draws, tune, chains, random_seed, kwargs)
        return Posterior(self, sample(self._prepared, settings, cores))

    def __repr__(self) -> str:
        prepared = self._prepared
        count, rows = len(prepared.districts), len(prepared.problem.table)
        return f"Model({count} district{'s' * (count != 1)}, {rows} rows)"
