"""`Fit`, a model at its optimum, and `Bootstrap`, the same with errors from refitting it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_psem import progress
from bayes_psem.assess.goodness.chi_square import ChiSquare
from bayes_psem.assess.goodness.copula_choice import compare_copulas
from bayes_psem.errors import SpecError, whole
from bayes_psem.fronts.result import Result
from bayes_psem.inference.goodness import Simulating, TestOptions, chi_square_test
from bayes_psem.inference.optima import Optima
from bayes_psem.inference.refits import Refits, refit
from bayes_psem.parallel import Workers
from bayes_psem.report.document import Summary
from bayes_psem.report.records import fit_record
from bayes_psem.report.summaries import fit_summary
from bayes_psem.seeds import Seed, read_seed
from bayes_psem.tables import likelihood, measurement

if TYPE_CHECKING:
    from bayes_psem.fronts.model import Model


@progress.calls
class Fit(Result):
    """The result of `Model.fit`.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    notes : tuple of str
        Every warning, and whatever else a reader should know.
    method : {"ml", "map", "reml", "ifm"}
        How the estimates were found. It is ``"ifm"`` too if a district fell back to that.
    converged : bool
        Whether every district reached the optimum that was asked for.
    loglik, n_params, aic, aicc, bic : float
        The log-likelihood, the number of parameters and the criteria, summed over the districts.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
    >>> fit = bp.Model("m ~ x; y ~ m", data).fit()
    >>> fit.n_params, fit.converged
    (6, True)
    """

    _fitted: Optima

    def __init__(self, model: Model, fitted: Optima) -> None:
        super().__init__(model, fitted)
        self.method, self.converged = fitted.method, fitted.converged
        self.loglik, self.n_params = fitted.loglik, fitted.n_params
        self.aic, self.aicc, self.bic = fitted.aic, fitted.aicc, fitted.bic

    @property
    def districts(self) -> pd.DataFrame:
        """Each district's share of the likelihood and the criteria, as a data frame."""
        return likelihood.districts(self._fitted)

    @property
    def c_aic(self) -> float:
        """Fisher's C + 2K (Shipley 2013). It compares only the graphs, unlike `aic`."""
        if self._fitted.problem.constraints:
            raise SpecError("C + 2K cannot compare constraints. Use aic, from the likelihood.")
        return self.model.msep().statistic + 2 * self.n_params

    @property
    def c_aicc(self) -> float:
        """C + 2K n / (n - K - 1)."""
        k, n = self.n_params, self.n_obs
        return self.c_aic + (2 * k * (k + 1) / (n - k - 1) if n > k + 1 else np.inf)

    @property
    def c_bic(self) -> float:
        """C + K log n."""
        return float(self.c_aic + self.n_params * (np.log(self.n_obs) - 2))

    def smooths(self) -> pd.DataFrame:
        """Tabulate the penalised smooths.

        Returns
        -------
        pandas.DataFrame
            By label: the basis size ``k``, the effective degrees of freedom ``edf``, and an
            approximate ``p``.
        """
        return likelihood.smooths(self._fitted)

    def chi_square(
        self,
        saturated: str | Model | None = None,
        bootstrap: int = 0,
        *,
        test: str | None = None,
        random_seed: Seed = None,
        workers: Workers = None,
        progressbar: bool = True,
    ) -> ChiSquare:
        """Test the model against the saturated one.

        Parameters
        ----------
        saturated : {"copula", "directed"} or Model, optional
            By default the unjoined modelled pairs are joined by Gaussian copulas. ``"directed"``
            adds arrows instead. A model of the same rows is tested against as it is.
        bootstrap : int, default 0
            The number of simulated data sets to take the p-value from.
        test : {"lr", "score"}, optional
            The likelihood ratio, or Rao's score test, which needs no saturated fit. The default is
            the first, unless that fit would have random effects and five or more discrete
            responses.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        workers : int, str or distributed.Client, optional
            A number of cores, a Dask scheduler's address or a Dask client. By default all cores
            are used, once the work is long enough for that to pay.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        ChiSquare
            With ``statistic``, ``df``, ``p``, and the ``p_adjusted`` that holds in a small sample.

        See Also
        --------
        Model.msep : The test of the graph alone.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
        >>> fit = bp.Model("m ~ x; y ~ m", data).fit()
        >>> print(fit.chi_square().df)
        1
        """
        from bayes_psem.fronts.model import Model

        larger = saturated._prepared if isinstance(saturated, Model) else saturated
        how = Simulating(bootstrap, random_seed, workers, progressbar)
        return chi_square_test(self._fitted, larger, test, how)

    def bootstrap(
        self,
        n: int = 1000,
        kind: str | None = None,
        *,
        by: str | None = None,
        others: Mapping[str, Fit] | None = None,
        random_seed: Seed = None,
        workers: Workers = None,
        progressbar: bool = True,
    ) -> Bootstrap:
        """Refit the model to resampled or simulated data.

        Parameters
        ----------
        n : int, default 1000
            The number of refits.
        kind : {"rows", "clusters", "parametric"}, optional
            The default is clusters if `by` is given, parametric if the model makes rows dependent,
            and otherwise rows.
        by : str, optional
            The column whose clusters are drawn whole.
        others : mapping of str to Fit, optional
            Other fits by name. ``ranking`` then says how often each has the lowest AICc.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        workers : int, str or distributed.Client, optional
            A number of cores, a Dask scheduler's address or a Dask client. By default all cores
            are used, once the work is long enough for that to pay.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        Bootstrap
            This fit, with all its errors and intervals taken from the refits.

        Raises
        ------
        FitError
            If fewer than two refits succeed.
        """
        count, seed, others = whole("n", n, 2), read_seed(random_seed), others or {}
        if not isinstance(others, Mapping) or not all(isinstance(f, Fit) for f in others.values()):
            raise SpecError("others maps names to fits.")
        rivals = {name: other.model._prepared for name, other in others.items()}
        refits = refit(self._fitted, count, kind, by, rivals, seed, workers)
        return Bootstrap(self.model, refits)

    def modification_indices(self) -> pd.DataFrame:
        """Find the drop in chi-square from each missing arrow, missing ``~~`` and constraint.

        Returns
        -------
        pandas.DataFrame
            By label, largest first: ``kind``, ``statistic``, ``df``, ``p``, ``estimate`` and
            ``note``. Each is exact, from refitting the districts concerned by ML.
        """
        return likelihood.modification_indices(self._fitted)

    def group_differences(self, correction: str = "fdr") -> pd.DataFrame:
        """Test whether each path that is free to differ by group does so.

        Parameters
        ----------
        correction : {"fdr", "bonferroni", "none"}, default "fdr"
            How ``p_adjusted`` allows for the number of tests.

        Returns
        -------
        pandas.DataFrame
            By label: the likelihood-ratio ``statistic``, ``df``, ``p``, ``p_adjusted`` and
            ``note``.
        """
        return likelihood.group_differences(self._fitted, correction)

    def fit_indices(self) -> pd.Series:
        """Give the indices of approximate fit that lavaan reports.

        Returns
        -------
        pandas.Series
            ``cfi``, ``tli``, ``rmsea`` with its 90% interval (``rmsea_lower``, ``rmsea_upper``) and
            ``srmr``; then ``chi_square`` and ``df``, and those of the ``baseline_`` with no paths.
            Only a linear Gaussian model has an SRMR.

        See Also
        --------
        chi_square : The test of exact fit.
        """
        return measurement.fit_indices(self._fitted)

    def compare_copulas(self, a: str, b: str) -> pd.DataFrame:
        """Refit the district of two variables by ML, with each copula between them.

        Parameters
        ----------
        a, b : str
            Two modelled variables.

        Returns
        -------
        pandas.DataFrame
            A row for each copula, ranked by AIC.
        """
        return compare_copulas(self._fitted.problem, a, b)

    def summary(self, **options: Any) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        **options
            The keywords of `Model.msep`, such as ``test="lrt"`` or ``direction="conserve"``.

        Returns
        -------
        Summary
            The verdict on fit, both tests and the estimates; in a notebook, as HTML.
        """
        return fit_summary(self._fitted, TestOptions.read(options))

    def to_dict(self, **options: Any) -> dict[str, Any]:
        """Gather all that the summary shows, ready for JSON.

        Parameters
        ----------
        **options
            The keywords of `Model.msep`, such as ``test="lrt"`` or ``direction="conserve"``.

        Returns
        -------
        dict
            Tables are lists of rows, and what is missing or infinite is None.
        """
        return fit_record(self._fitted, TestOptions.read(options))

    def __repr__(self) -> str:
        return (
            f"Fit({self.method}: log-likelihood {self.loglik:.3f}, {self.n_params:.4g} parameters, "
            f"{self.n_obs:g} rows)"
        )


@progress.calls
class Bootstrap(Fit):
    """The result of `Fit.bootstrap`. Estimates are the fit's, and intervals are percentiles.

    Attributes
    ----------
    replicates, failed : int
        How many refits gave a result, and how many did not.
    ranking : pandas.Series
        The share of refits in which each model had the lowest AICc.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
    >>> fit = bp.Model("m ~ x; y ~ m", data).fit()
    >>> fit.bootstrap(20, "parametric", random_seed=1, workers=1, progressbar=False)
    Bootstrap(parametric: 20 refits, 0 failed)
    """

    _fitted: Refits

    def __init__(self, model: Model, fitted: Refits) -> None:
        super().__init__(model, fitted)
        self.replicates, self.failed = len(fitted.thetas[0]), fitted.about["failed"]
        self.ranking = pd.Series(fitted.about["ranking"], name="first").rename_axis("model")

    def __repr__(self) -> str:
        kind = self._fitted.about["kind"]
        return f"Bootstrap({kind}: {self.replicates:,} refits, {self.failed:,} failed)"
