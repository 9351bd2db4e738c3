"""What a family has to define.

For a response y with density or probability f and cumulative distribution F, and the standard
normal's cumulative distribution Phi:

    logpdf(y)   = log f(y)
    score(y)    = inv(Phi)(F(y))
    interval(y) = (score of the value below y, score(y))
    quantile(z) = the least y with score(y) >= z

A copula joins responses through these normal scores, by Sklar's (1959) theorem.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayes_psem.families.links import Linked
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

Params = Mapping[str, Linked]
"""`mu`, each of the family's extras, and `trials` if the family has them."""
Distribution = tuple[str, dict[str, Value]]
"""The name of one of PyMC's distributions, and its arguments."""


@dataclass(frozen=True)
class Extra:
    """A parameter of a family beside its mean, such as a standard deviation or a shape.

    It is reported as ``y[name]``, and model text can give it a formula, as in ``y[name] ~ x``.
    The arguments are kept as attributes.

    Parameters
    ----------
    name : str
        Its name, which is also its key among the parameters that a family's methods receive.
    link : str, default "log"
        The scale that it is estimated on: "log" for a positive number, "logit" for a probability,
        or "identity" for any number.
    prior : Prior, optional
        Its default prior. With none, it is taken to be in the response's units, and its prior is
        scaled to those.
    at_limit : str, default ""
        Words for what it means when the estimate runs off to the end of its range.
    runaway : (float, float), optional
        On the link's scale: a value past which it may be running off, and one that is the end.
    precision : float, default 0
        The power of a row's ``precision()`` that multiplies it: -0.5 for a standard deviation.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> shape = bp.Extra("shape", prior=bp.Prior("LogNormal", mu=1, sigma=2))
    >>> shape.link
    'log'
    """

    name: str
    link: str = "log"
    prior: Prior | None = None
    at_limit: str = ""
    runaway: tuple[float, float] | None = None
    precision: float = 0

    def beyond(self, eta: Value) -> Value:
        """Measure how far values have run off.

        Parameters
        ----------
        eta : array-like
            Values on the link's scale.

        Returns
        -------
        array-like
            Their distance past the start of `runaway`, which is negative short of it.
        """
        start, end = self.runaway or (np.inf, np.inf)
        return start - eta if end < start else eta - start


class Family(ABC):
    """A distribution for one row's response. Subclass it to add your own.

    A subclass sets `name` and `links`, and defines `logpdf`, `score` and `variance`. Unless it is
    `discrete`, it defines `quantile` too. Then `register_family` lets model text name it.

    The methods receive the parameters as a mapping ``p``, with the keys "mu", the name of each of
    the `extras`, and "trials" if the family has them. ``p["mu"].value`` is the parameter in each
    row, and ``p["mu"].log`` its log; `Linked` lists the other forms.

    Write `logpdf`, `score`, `interval` and `pymc` with arithmetic and `bayes_psem.ops`, not with
    NumPy's functions: they are also called on values that track derivatives, and on PyTensor's.
    The other methods see only NumPy arrays.

    Attributes
    ----------
    name : str
        What model text calls it.
    aliases : tuple of str, default ()
        Other spellings of the name.
    links : tuple of str
        The links that ``mu`` may have, with the default first. The usual ones are "identity",
        "log", "logit", "probit", "cloglog", "inverse" and "sqrt".
    extras : tuple of Extra, default ()
        Its parameters beside ``mu``.
    support : str, default "finite numbers"
        Words for the values that `supports` allows, for the error that refuses others.
    mean_range : (float, float), default (-inf, inf)
        The range of ``mu``.
    discrete : bool, default False
        Whether the response takes separate values, as a count does.
    atom : float or None, default None
        The one value that has a probability of its own, in an otherwise continuous family.
    slivers : bool, default False
        Whether an unlikely value can lie mid-way up the CDF, so that its `interval` has no width.
    has_trials : bool, default False
        Whether the response is a count out of a known total, written ``y | trials(n)``.
    shifts : bool, default False
        Whether the response is ``mu`` plus noise of mean zero.
    normal : bool, default False
        Whether `observed_mean` is normal around ``mu``, so that least squares applies.
    logged : bool, default False
        Whether ``mu`` describes the response's log, which is then its `observed_mean`.
    binary : bool, default False
        Whether the response is one of two levels, so that it may be a factor.
    ordered : bool, default False
        Whether the response is one of several levels, cut from a latent variable.
    nominal : bool, default False
        Whether it is one of several levels that have no order.
    power_tails : bool, default False
        Whether its tails are so heavy that undoing a transformation leaves no finite mean.
    alternatives : tuple of str, default ()
        The names of families that `Fit.check` may try when this one does not suit the data.
    narrower : str or None, default None
        The one that it offers for counts that vary too little.

    See Also
    --------
    register_family : Make a subclass known to model text.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_psem as bp
    >>> class Exponential(bp.Family):
    ...     name, links, mean_range = "exponential", ("log",), (0, np.inf)
    ...
    ...     def logpdf(self, y, p):
    ...         return -y / p["mu"].value - p["mu"].log
    ...
    ...     def score(self, y, p):  # from the log of the upper tail, which is -y / mu
    ...         return -bp.ops.ndtri_exp(-y / p["mu"].value)
    ...
    ...     def quantile(self, z, p):
    ...         return -p["mu"].value * bp.ops.log_ndtr(-z)
    ...
    ...     def variance(self, p):
    ...         return p["mu"].value ** 2
    >>> Exponential().censored
    False

    After ``bp.register_family(Exponential)``, model text can say ``wait: exponential``.
    """

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    links: ClassVar[tuple[str, ...]]
    extras: tuple[Extra, ...] = ()
    support: ClassVar[str] = "finite numbers"
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    discrete: ClassVar[bool] = False
    atom: ClassVar[float | None] = None
    slivers: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    shifts: ClassVar[bool] = False
    normal: ClassVar[bool] = False
    logged: ClassVar[bool] = False
    binary: ClassVar[bool] = False
    ordered: ClassVar[bool] = False
    nominal: ClassVar[bool] = False
    power_tails: ClassVar[bool] = False
    alternatives: ClassVar[tuple[str, ...]] = ()
    narrower: ClassVar[str | None] = None

    @abstractmethod
    def logpdf(self, y: Value, p: Params) -> Value:
        """Compute the log density, or for a discrete value the log probability.

        Keep every constant, so that AIC can compare this family with others.

        Parameters
        ----------
        y : array-like
            Each row's response.
        p : mapping of str to Linked
            Each row's parameters.

        Returns
        -------
        array-like
            Each row's log-likelihood.
        """

    @abstractmethod
    def score(self, y: Value, p: Params) -> Value:
        """Compute the normal score: the standard normal quantile of the CDF at `y`.

        A response at its median has a score of 0, and one at its 97.5th percentile 1.96. Copulas
        and residuals are built on this. It is not the derivative of the log-likelihood, which
        statistics also calls a score. To stay exact far out in a tail, go from the log of a
        probability with `ops.ndtri_exp`.

        Parameters
        ----------
        y : array-like
            Each row's response.
        p : mapping of str to Linked
            Each row's parameters.

        Returns
        -------
        array-like
            The z at which the standard normal's CDF equals P(Y <= y).
        """

    @abstractmethod
    def variance(self, p: Params) -> Array:
        """Compute the response's variance.

        Parameters
        ----------
        p : mapping of str to Linked
            Each row's parameters.

        Returns
        -------
        numpy.ndarray
            Each row's variance, given its parameters.
        """

    def pymc(self, p: Params) -> Distribution | None:
        """Name PyMC's own form of the distribution, if it has one.

        PyMC's is compiled as it is written, so it will not do if it forms 1 - p or exp(log p).

        Parameters
        ----------
        p : mapping of str to Linked
            Each row's parameters.

        Returns
        -------
        (str, dict) or None
            The name of PyMC's class and its arguments. With None, the default, `logpdf` is used.
        """
        return None

    @property
    def dispersion(self) -> Extra | None:
        """The one of `extras` that sets the spread around the mean, if there is one.

        It is the first on the log scale. In a `discrete` family it must also have a ``runaway``
        limit, at which there is no spread beyond the counts' own.
        """
        own = (e for e in self.extras if e.link == "log" and (e.runaway or not self.discrete))
        return next(own, None)

    @property
    def atoms(self) -> tuple[float, ...]:
        """The values that have a probability of their own. By default, any `atom`."""
        return () if self.atom is None else (self.atom,)

    @property
    def mixed(self) -> bool:
        """Whether some rows have a density, and others a probability."""
        return bool(self.atoms)

    @property
    def censored(self) -> bool:
        """Whether a value fixes only an `interval` of normal scores, and not one `score`.

        That is so if the family is `discrete` or `mixed`. It does not mean that the data
        were censored.
        """
        return self.discrete or self.mixed

    def suited_to(self, y: Array) -> Family:
        """Adapt the family to one response, if its form depends on the values that occur.

        Parameters
        ----------
        y : numpy.ndarray
            Each row's response.

        Returns
        -------
        Family
            The family to fit. By default, this one.
        """
        return self

    def in_order(self, values: tuple[float, ...]) -> Family:
        """Adapt an `ordered` family to the order of a response's levels.

        Parameters
        ----------
        values : tuple of float
            The number that stands for each level, from the lowest level to the highest.

        Returns
        -------
        Family
            The family to fit. By default, this one.
        """
        return self

    def without_trials(self) -> Family:
        """Say which family is meant if an equation names this one, and gives no trials.

        Returns
        -------
        Family
            By default, this one. The binomial gives the Bernoulli.
        """
        return self

    def supports(self, y: Array, trials: Array | None) -> Array:
        """Say which values can occur. Data with any other are refused.

        Parameters
        ----------
        y : numpy.ndarray
            Each row's response.
        trials : numpy.ndarray or None
            Each row's number of trials, if the family `has_trials`.

        Returns
        -------
        numpy.ndarray of bool
            True for each possible value. By default, for each finite one.
        """
        return np.isfinite(y)

    def mean(self, p: Params) -> Array:
        """Compute the response's expected value.

        Parameters
        ----------
        p : mapping of str to Linked
            Each row's parameters.

        Returns
        -------
        numpy.ndarray
            Each row's mean. By default, ``mu``.
        """
        return p["mu"].value

    def outcome(self, y: Array) -> Array:
        """Give the number whose expected value `mean` is.

        Parameters
        ----------
        y : numpy.ndarray
            Each row's response.

        Returns
        -------
        numpy.ndarray
            By default, `y`. For a level that is no number, whether it is the one in question.
        """
        return y

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        """Turn each observation into a rough estimate of ``mu``, for starting values.

        Parameters
        ----------
        y : numpy.ndarray
            Each row's response.
        trials : numpy.ndarray or None
            Each row's number of trials, if the family `has_trials`.

        Returns
        -------
        numpy.ndarray
            Values strictly inside `mean_range`, so that the link is finite. By default, `y`.
        """
        return y

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        """Say which way each row pulls each parameter, to detect infinite estimates.

        A count of 0 is certain when its mean is 0, so it pulls ``mu`` down without end.

        Parameters
        ----------
        y : numpy.ndarray
            Each row's response.
        trials : numpy.ndarray or None
            Each row's number of trials, if the family `has_trials`.

        Returns
        -------
        dict of str to numpy.ndarray
            By parameter, the end of its range (-1 or 1) at which each row is certain. A row with 0
            is likeliest inside the range, and one with NaN says nothing of the parameter.
        """
        if not self.discrete:
            return {}
        top = self.mean_range[1] if trials is None else trials
        return {"mu": np.where(np.equal(top, 0), np.nan, 1.0 * (y == top) - (y == 0))}

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        """Give rough values of the extras, for the search to start from.

        Parameters
        ----------
        y : numpy.ndarray
            Each row's response.
        mu : numpy.ndarray
            A rough estimate of each row's ``mu``.
        trials : numpy.ndarray or None
            Each row's number of trials, if the family `has_trials`.

        Returns
        -------
        dict of str to float
            By name, on the parameter's own scale. One that is left out starts at its link's zero.
        """
        return {}

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        """Compute the normal scores between which a discrete value falls.

        The default suits counts from 0 up. It is used only if the family is `censored`.

        Parameters
        ----------
        y : array-like
            Each row's response.
        p : mapping of str to Linked
            Each row's parameters.

        Returns
        -------
        lower, upper : array-like
            The scores of P(Y < y) and of P(Y <= y). An open end is ``-ops.FAR`` or ``ops.FAR``.
        """
        above = y > 0.5
        lower = ops.where(above, self.score(ops.where(above, y - 1, 0.0), p), -ops.FAR)
        if not self.has_trials:
            return within_reach(lower, self.score(y, p))
        below = y < p["trials"].value - 0.5
        upper = ops.where(below, self.score(ops.where(below, y, 0.0), p), ops.FAR)
        return within_reach(lower, upper)

    def above(self, y: Array) -> Array:
        """Give the next value up, in a discrete family.

        Parameters
        ----------
        y : numpy.ndarray
            Each row's response.

        Returns
        -------
        numpy.ndarray
            By default, ``y + 1``.
        """
        return y + 1

    def quantile(self, z: Array, p: Params) -> Array:
        """Find the response that has a given normal score. This is the inverse of `score`.

        The default searches the counts, so a continuous family must define its own.

        Parameters
        ----------
        z : numpy.ndarray
            Normal scores, not probabilities.
        p : mapping of str to Linked
            Each row's parameters.

        Returns
        -------
        numpy.ndarray
            The least response whose score is at least `z`.
        """
        shape = np.broadcast_shapes(z.shape, *(np.shape(v.eta) for v in p.values()))
        z = np.broadcast_to(z, shape).ravel()
        etas = {name: np.broadcast_to(v.eta, shape).ravel() for name, v in p.items()}
        top = etas["trials"] if self.has_trials else np.full(z.shape, 2.0**53)
        guess = np.broadcast_to(self.mean(p) + np.sqrt(self.variance(p)) * z.reshape(shape), shape)
        low, high = np.full(z.shape, -1.0), np.array(top, dtype=float)
        probe, stride = np.floor(guess.ravel()), np.ones(z.shape)
        high[~np.isfinite(probe)] = np.nan
        while (rows := np.flatnonzero(high - low > 1)).size:
            trial = np.clip(probe[rows], low[rows] + 1, high[rows] - 1)
            local = {name: Linked(p[name].link, eta[rows]) for name, eta in etas.items()}
            reached = ~(self.score(trial, local) < z[rows])
            high[rows[reached]], low[rows[~reached]] = trial[reached], trial[~reached]
            step = np.minimum(stride[rows], np.ceil((high[rows] - low[rows]) / 2))
            probe[rows], stride[rows] = np.where(reached, trial - step, trial + step), 2 * step
        return high.reshape(shape)

    def draw(self, p: Params, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw independent responses.

        Parameters
        ----------
        p : mapping of str to Linked
            Each row's parameters.
        shape : tuple of int
            The shape of the result, to which the parameters broadcast.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        numpy.ndarray
            The draws. By default, the `quantile` of standard normal values.
        """
        return self.quantile(rng.standard_normal(shape), p)


def within_reach(lower: Value, upper: Value) -> tuple[Value, Value]:
    """An interval of scores, with an end beyond `ops.FAR` taken as open."""
    return ops.at_least(lower, -ops.FAR), ops.at_most(upper, ops.FAR)


def around(z: Value) -> tuple[Value, Value]:
    """A narrow interval for a continuous value, so that a `mixed` family's rows are of one form."""
    return z - 3e-4, z + 3e-4


def whole_numbers(y: Array) -> Array:
    """Which values are counts."""
    return (y >= 0) & (y == np.round(y))
