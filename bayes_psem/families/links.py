"""Links: maps between a parameter's own range and the real line.

With eta = apply(value), and Phi the standard normal's cumulative distribution:

    identity  eta = value              inverse      eta = 1 / value
    log       eta = log(value)         sqrt         eta = sqrt(value)
    probit    value = Phi(eta)         logit        eta = log(value / (1 - value))
    atanh     value = tanh(eta)        cloglog      eta = log(-log(1 - value))
    fold      value = |eta|            log_above_1  eta = log(value - 1)
    share     value = sin(eta)²        df           value = 2 + 198 / (1 + exp(-eta))
    angle     value = sin(eta)         power        value = 1.01 + 0.98 / (1 + exp(-eta))
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_psem.numerics import Value, ops

Map = Callable[[Value], Value]


@dataclass(frozen=True, repr=False)
class Link:
    """A map between a parameter's own range and the real line, as found at `Linked.link`.

    Attributes
    ----------
    name : str
        Its name, such as "log".
    apply : callable
        From the parameter to the real line.
    inverse : callable
        From the real line to the parameter.
    lower, upper : float
        The ends of the parameter's range.
    log, log_rest : callable or None
        From the real line to log(value) and to log(1 - value), where that is more exact than going
        through the value.
    """

    name: str
    apply: Map
    inverse: Map
    lower: float = -np.inf
    upper: float = np.inf
    log: Map | None = None
    log_rest: Map | None = None

    def __repr__(self) -> str:
        return f"Link({self.name})"

    def __reduce__(self) -> tuple[Callable[[str], Link], tuple[str]]:
        return _named, (self.name,)


def _same(x: Value) -> Value:
    return x


def _hazard(eta: Value) -> Value:
    """exp(eta), kept finite. An array stays above 0, for it may stand for an infinite estimate."""
    if isinstance(eta, np.ndarray):
        return np.exp(np.clip(eta, -600, 600))
    return ops.exp(ops.at_most(eta, 600.0))


def _log_cloglog(eta: Value) -> Value:
    """As `ops.log_cloglog`, but on the hazard that log(1 - p) needs too."""
    if ops.never(low := eta < -40):
        return ops.log1mexp(-_hazard(eta))
    return ops.where(low, eta, ops.log1mexp(-ops.where(low, 1.0, _hazard(eta))))


def _named(name: str) -> Link:
    return LINKS[name]


LINKS = {
    link.name: link
    for link in (
        Link("identity", _same, _same),
        Link("log", ops.log, ops.exp, 0, log=_same, log_rest=ops.log1mexp),
        Link(
            "logit",
            ops.logit,
            ops.expit,
            0,
            1,
            log=lambda eta: -ops.softplus(-eta),
            log_rest=lambda eta: -ops.softplus(eta),
        ),
        Link(
            "probit",
            special.ndtri,
            lambda eta: ops.exp(ops.log_ndtr(eta)),
            0,
            1,
            log=ops.log_ndtr,
            log_rest=lambda eta: ops.log_ndtr(-eta),
        ),
        Link(
            "cloglog",
            lambda p: ops.log(-ops.log1p(-p)),
            lambda eta: -ops.expm1(-_hazard(eta)),
            0,
            1,
            log=_log_cloglog,
            log_rest=lambda eta: -_hazard(eta),
        ),
        Link("inverse", lambda mu: 1 / mu, lambda eta: 1 / eta),
        Link("sqrt", ops.sqrt, lambda eta: eta * eta, 0, log=lambda eta: 2 * ops.log(eta)),
        # The rest serve further parameters, and those of copulas and of random effects.
        Link("atanh", ops.arctanh, ops.tanh, -1, 1),
        Link("log_above_1", lambda x: ops.log(x - 1), lambda eta: 1 + ops.exp(eta), 1),
        Link(
            "df", lambda x: ops.logit((x - 2) / 198), lambda eta: 2 + 198 * ops.expit(eta), 2, 200
        ),
        Link(
            "power",
            lambda x: ops.logit((x - 1.01) / 0.98),
            lambda eta: 1.01 + 0.98 * ops.expit(eta),
            1.01,
            1.99,
        ),
        # These fold at the ends of their range, so an optimum there is an ordinary peak.
        Link("fold", _same, ops.absolute, 0),
        Link("share", lambda x: ops.arcsin(ops.sqrt(x)), lambda eta: ops.sin(eta) ** 2, 0, 1),
        Link("angle", ops.arcsin, ops.sin, -1, 1),
    )
}


class Linked:
    """A parameter in each row, as the methods of a `Family` receive it.

    Ask for the form that a formula needs. ``p["mu"].log`` stays exact where the log of
    ``p["mu"].value`` would round or overflow.

    Parameters
    ----------
    link : Link
        The parameter's link.
    eta : array-like
        Its value in each row, on the link's scale.

    Attributes
    ----------
    link : Link
        As given.
    eta : array-like
        As given. For ``mu``, this is the linear predictor.

    Examples
    --------
    >>> from bayes_psem.families.links import LINKS, Linked
    >>> mu = Linked(LINKS["logit"], 50.0)
    >>> float(mu.value), float(mu.log_rest)
    (1.0, -50.0)
    """

    def __init__(self, link: Link, eta: Value) -> None:
        self.link, self.eta = link, eta

    @cached_property
    def value(self) -> Value:
        """The parameter on its own scale."""
        return self.link.inverse(self.eta)

    @cached_property
    def log(self) -> Value:
        """log(value)."""
        return self.link.log(self.eta) if self.link.log else ops.log(self.value)

    @cached_property
    def log_rest(self) -> Value:
        """log(1 - value), for a probability."""
        return self.link.log_rest(self.eta) if self.link.log_rest else ops.log1p(-self.value)

    @property
    def log_odds(self) -> Value:
        """log(value / (1 - value)), for a probability."""
        return self.eta if self.link.name == "logit" else self.log - self.log_rest

    @property
    def score(self) -> Value:
        """The standard normal quantile of the value, for a probability."""
        return self.eta if self.link.name == "probit" else ops.logit_score(self.log_odds)
