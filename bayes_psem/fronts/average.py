"""`average`, and the `Average` that it returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_psem import progress
from bayes_psem.fronts.comparison import read_results
from bayes_psem.fronts.result import Result
from bayes_psem.questions.averaging import Candidates
from bayes_psem.tables.coefficients import Standardize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_psem.figures.canvas import Target


@progress.calls
class Average:
    """Several models' results, averaged. A path that a model lacks counts as 0 in it.

    Standard errors and intervals include the disagreement between the models.

    Attributes
    ----------
    weights : pandas.Series
        Each model's weight, largest first.
    method : str
        What the weights come from.
    """

    def __init__(self, candidates: Candidates) -> None:
        self._candidates = candidates
        self.weights, self.method = candidates.weights.copy(), candidates.method

    def coefs(self, standardize: Standardize = "scale", level: float = 0.95) -> pd.DataFrame:
        """Tabulate the averaged coefficients.

        Parameters
        ----------
        standardize : str or mapping, default "scale"
            As in `Fit.coefs`.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            As `Fit.coefs`, with the summed ``weight`` of the models that have each coefficient.
            One that they put on different scales is NaN, with a ``note``.
        """
        return self._candidates.coefs(standardize, level)

    def effects(
        self,
        cause: str | None = None,
        outcome: str | None = None,
        *,
        through: str | Sequence[str] | None = None,
        standardize: bool = False,
        values: Sequence[Any] | None = None,
        at: Mapping[str, Any] | None = None,
        horizon: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average each model's direct, indirect and total effects.

        Parameters
        ----------
        cause, outcome, through, standardize, values, at, horizon, level
            As in `Fit.effects`.

        Returns
        -------
        pandas.DataFrame
            As `Fit.effects`, with the summed ``weight`` of the models that have the effect.
        """
        options = {"cause": cause, "outcome": outcome, "standardize": standardize, "values": values}
        return self._candidates.effects(options | {"level": level, "horizon": horizon}, at, through)

    def predict(
        self,
        data: object = None,
        do: Mapping[str, Any] | None = None,
        *,
        kind: str = "forward",
        groups: str = "existing",
        interval: str = "mean",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average each model's predictions.

        Parameters
        ----------
        data, do, kind, groups, interval, level
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            As `Fit.predict`.
        """
        return self._candidates.predict(
            data, do, level, kind=kind, groups=groups, interval=interval
        )

    def plot(self, path: Target = None, **options: Any) -> Figure:
        """Draw every model's paths, with their averaged coefficients and summed weights.

        Parameters
        ----------
        path : str or path-like, optional
            A file whose name ends in ``.png``, ``.svg``, ``.pdf`` or ``.pptx``.
        **options
            The keywords of `Fit.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            The diagram.
        """
        from bayes_psem.figures import averaged
        from bayes_psem.figures.diagram.options import Style
        from bayes_psem.figures.diagram.output import finished

        style = Style.read(options)
        return finished(averaged.describe(self._candidates, style), style, path)

    def __repr__(self) -> str:
        each = ", ".join(f"{name!r} {weight:.2f}" for name, weight in self.weights.items())
        return f"Average({self.method} weights: {each})"


@progress.shown
def average(results: Mapping[str, Result], criterion: str | None = None) -> Average:
    """Average models of the same variables on the same rows.

    Parameters
    ----------
    results : mapping of str to Fit, or of str to Posterior
        Two or more results, by name.
    criterion : str, optional
        ``"aicc"`` (the default), ``"aic"`` or ``"bic"`` for fits' weights. Posteriors are stacked
        by ``"loo"`` (the default) or ``"waic"``.

    Returns
    -------
    Average
        With ``weights``, ``coefs()``, ``effects()``, ``predict()`` and ``plot()``.

    Raises
    ------
    SpecError
        If the models explain different variables, or fits are mixed with posteriors.
    DataError
        If they use different rows.

    See Also
    --------
    compare : The ranking behind the weights.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
    >>> fits = {text: bp.Model(text, data).fit() for text in ("y ~ x", "y ~ m")}
    >>> bp.average(fits)
    Average(AICc weights: 'y ~ m' 0.98, 'y ~ x' 0.02)
    """
    return Average(Candidates(read_results("average", results), criterion))
