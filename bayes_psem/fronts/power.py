"""`power`: how often each test rejects, in data simulated from a known model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_psem import limits, progress
from bayes_psem.errors import SpecError, whole
from bayes_psem.fronts.fit import Fit
from bayes_psem.fronts.model import Model
from bayes_psem.inference.truth import estimated, stated
from bayes_psem.parallel import Workers
from bayes_psem.report.comparison import power_summary
from bayes_psem.seeds import Seed, read_seed
from bayes_psem.tables.power import TESTS, rejection_rates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_psem.figures.canvas import Target


@dataclass(frozen=True, repr=False, eq=False)
class Power:
    """The result of `power`.

    Attributes
    ----------
    table : pandas.DataFrame
        By ``model``, ``test`` and ``n``: the ``rate`` of rejection, Wilson's 95% interval as
        ``lower`` and ``upper``, how many ``replicates`` it rests on and how many ``failed``. A
        test is of fit, or of one path.
    alpha : float
        The level at which a test rejects.
    notes : tuple of str
        Why replicates failed.
    """

    table: pd.DataFrame
    alpha: float
    notes: tuple[str, ...]

    def plot(self, path: Target = None) -> Figure:
        """Draw the rates against the sample size.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.

        Returns
        -------
        matplotlib.figure.Figure
            For each model, a panel of its tests of fit and one of its paths.
        """
        from bayes_psem.figures import canvas
        from bayes_psem.figures.rates import rate_figure

        return canvas.finish(rate_figure(self.table, self.alpha, TESTS), path)

    def __repr__(self) -> str:
        return power_summary(self.table, self.alpha, self.notes)


@progress.shown
def power(
    source: Fit | Model | str,
    models: Mapping[str, Model | str] | None = None,
    n: int | Sequence[int] | None = None,
    *,
    values: Mapping[Any, float] | None = None,
    data: object = None,
    by: str | None = None,
    replicates: int = 500,
    alpha: float = 0.05,
    random_seed: Seed = None,
    workers: Workers = None,
    progressbar: bool = True,
) -> Power:
    """Simulate data, fit models to them, and count how often each test rejects.

    Parameters
    ----------
    source : Fit, Model or str
        What generates the data: a fit, a model to fit, or model text.
    models : mapping of str to Model or str, optional
        The models or texts to test, by name; by default, the generating one.
    n : int or sequence of int, optional
        Sample sizes; by default, that of the data. The given variables' rows are drawn with
        replacement.
    values : mapping, optional
        Parameter values by label. A fit or model estimates the others. For model text, an
        intercept that is not stated is 0, and a ``sigma`` 1.
    data : data frame or path, optional
        For model text, the design. Causes that it lacks are standard normal.
    by : str, optional
        The column whose clusters are drawn whole; by default, the first grouping column.
    replicates : int, default 500
        The number of data sets at each size.
    alpha : float, default 0.05
        The level at which a test rejects.
    random_seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    workers : int, str or distributed.Client, optional
        A number of cores, a Dask scheduler's address or a Dask client. By default all cores
        are used, once the work is long enough for that to pay.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    Power
        The rates of rejection, as a table and a figure.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> found = bp.power(
    ...     "y ~ x", n=30, values={"y ~ x": 2}, replicates=5, random_seed=1, progressbar=False
    ... )
    >>> found.table["rate"].tolist()
    [1.0]
    """
    sizes = [None] if n is None else [whole("n", size, 2) for size in np.ravel(np.array(n, object))]
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise SpecError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    if not sizes or (isinstance(source, str) and data is None and n is None):
        raise SpecError("Give the sample sizes as n=.")
    largest = max(size or 0 for size in sizes)
    limits.check_memory(200 * largest, "That sample size", "Ask for fewer rows.")
    if not isinstance(values := values or {}, Mapping):
        raise SpecError("values maps labels to numbers, as in {'y ~ x': 0.5}.")
    if isinstance(source, str):
        truth = stated(source, values, data, max(5000, largest))
    elif data is None and isinstance(source, Fit | Model):
        truth = estimated(source._fitted if isinstance(source, Fit) else source._prepared, values)
    else:
        raise SpecError(
            "power simulates from a fit, a model, or model text with values= and data=."
        )
    if not isinstance(models := models or {}, Mapping):
        raise SpecError("models maps names to models or texts.")
    tested = {k: own._prepared if isinstance(own, Model) else own for k, own in models.items()}
    table, notes = rejection_rates(
        truth, tested, sizes, by, replicates, alpha, read_seed(random_seed), workers
    )
    return Power(table, alpha, notes)
