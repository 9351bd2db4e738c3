"""What a family has to define."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayes_psem.families.links import Linked
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

Params = Mapping[str, Linked]
"""`mu`, each of the family's extras, and `trials` if the family has them."""


@dataclass(frozen=True)
class Extra:
    """A parameter beside the mean. With no `prior`, it is in the response's units."""

    name: str
    link: str = "log"
    prior: Prior | None = None
    at_limit: str = ""
    """What it means when the estimate runs off to the end of its range."""
    runaway: tuple[float, float] | None = None
    """On the link's scale: a value above which it may be running off, and one that is the end."""


class Family(ABC):
    """A distribution for one row's response.

    Write `logpdf`, `score` and `pymc` with `ops` and arithmetic, so that they take NumPy, traced
    and PyTensor values alike. The other methods see only NumPy arrays.
    """

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    links: ClassVar[tuple[str, ...]]
    """The links of the mean; the first is the default."""
    extras: tuple[Extra, ...] = ()
    support: ClassVar[str] = "finite numbers"
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    discrete: ClassVar[bool] = False
    atom: ClassVar[float | None] = None
    """The one value that has a probability of its own, in an otherwise continuous family."""
    slivers: ClassVar[bool] = False
    """Whether an unlikely value can lie mid-way up the CDF, so that its `interval` has no width."""
    has_trials: ClassVar[bool] = False
    shifts: ClassVar[bool] = False
    """Whether the response is `mu` plus noise of mean zero."""
    normal: ClassVar[bool] = False
    """Whether `observed_mean` is normal around `mu`, so that least squares applies."""
    logged: ClassVar[bool] = False
    """Whether `mu` describes the response's log, which is then its `observed_mean`."""
    binary: ClassVar[bool] = False
    """Whether the response is one of two levels, so that it may be a factor."""
    ordered: ClassVar[bool] = False
    """Whether the response is one of several levels, cut from a latent variable."""
    power_tails: ClassVar[bool] = False
    """Whether its tails are so heavy that undoing a transformation leaves no finite mean."""

    @abstractmethod
    def logpdf(self, y: Value, p: Params) -> Value:
        """The log density or log probability."""

    @abstractmethod
    def score(self, y: Value, p: Params) -> Value:
        """The standard normal quantile of the CDF at `y`."""

    @abstractmethod
    def variance(self, p: Params) -> Array:
        """The response's variance."""

    def pymc(self, p: Params) -> tuple[str, dict[str, Any]] | None:
        """The name and arguments of PyMC's own distribution, or None to use `logpdf`.

        PyMC's is compiled as it is written, so it will not do if it forms 1 - p or exp(log p).
        """
        return None

    @property
    def censored(self) -> bool:
        """Whether a value gives a copula an `interval` of scores."""
        return self.discrete or self.atom is not None

    def suited_to(self, y: Array) -> Family:
        """The family for one response, if its form depends on the values that occur."""
        return self

    def in_order(self, values: tuple[float, ...]) -> Family:
        """The family for an `ordered` response whose levels have these scores, lowest first."""
        return self

    def without_trials(self) -> Family:
        """The family that is meant if an equation names this one, and gives no trials."""
        return self

    def supports(self, y: Array, trials: Array | None) -> Array:
        """Which values can occur."""
        return np.isfinite(y)

    def mean(self, p: Params) -> Array:
        """The response's expected value."""
        return p["mu"].value

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        """Each observation as an estimate of `mu`, strictly inside its range."""
        return y

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        """By parameter, the end of its range (-1 or 1) at which each row is certain.

        A row with 0 is likeliest inside the range, and one with NaN says nothing of the parameter.
        """
        if not self.discrete:
            return {}
        top = self.mean_range[1] if trials is None else trials
        return {"mu": np.where(np.equal(top, 0), np.nan, 1.0 * (y == top) - (y == 0))}

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        """Rough values of the extras, given rough means. One left out starts at its link's zero."""
        return {}

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        """The normal scores between which a discrete value falls."""
        above = y > 0.5
        lower = ops.where(above, self.score(ops.where(above, y - 1, 0.0), p), -ops.FAR)
        if not self.has_trials:
            return within_reach(lower, self.score(y, p))
        below = y < p["trials"].value - 0.5
        upper = ops.where(below, self.score(ops.where(below, y, 0.0), p), ops.FAR)
        return within_reach(lower, upper)

    def above(self, y: Array) -> Array:
        """The next value up, in a discrete family."""
        return y + 1

    def quantile(self, z: Array, p: Params) -> Array:
        """The response whose normal score is `z`. This default searches the counts."""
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
        """Independent draws."""
        return self.quantile(rng.standard_normal(shape), p)


def within_reach(lower: Value, upper: Value) -> tuple[Value, Value]:
    """An interval of scores, with an end beyond `ops.FAR` taken as open."""
    return ops.at_least(lower, -ops.FAR), ops.at_most(upper, ops.FAR)


def whole_numbers(y: Array) -> Array:
    """Which values are counts."""
    return (y >= 0) & (y == np.round(y))
