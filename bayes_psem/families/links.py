"""Maps between a parameter's own range and the real line."""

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
    """`apply` takes a value to the real line, and `inverse` back to between `lower` and `upper`.

    `log` and `log_rest` give log(value) and log(1 - value) from the real line, where that is more
    exact than going through the value.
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
        # The rest serve parameters of copulas and of random effects.
        Link("atanh", ops.arctanh, ops.tanh, -1, 1),
        Link("log_above_1", lambda x: ops.log(x - 1), lambda eta: 1 + ops.exp(eta), 1),
        Link(
            "df", lambda x: ops.logit((x - 2) / 198), lambda eta: 2 + 198 * ops.expit(eta), 2, 200
        ),
        # These fold at the ends of their range, so an optimum there is an ordinary peak.
        Link("fold", _same, ops.absolute, 0),
        Link("share", lambda x: ops.arcsin(ops.sqrt(x)), lambda eta: ops.sin(eta) ** 2, 0, 1),
        Link("angle", ops.arcsin, ops.sin, -1, 1),
    )
}


class Linked:
    """A parameter in each row, held on its link's scale."""

    def __init__(self, link: Link, eta: Value) -> None:
        self.link, self.eta = link, eta

    @cached_property
    def value(self) -> Value:
        """The parameter itself."""
        return self.link.inverse(self.eta)

    @cached_property
    def log(self) -> Value:
        """Its log."""
        return self.link.log(self.eta) if self.link.log else ops.log(self.value)

    @cached_property
    def log_rest(self) -> Value:
        """The log of one minus it."""
        return self.link.log_rest(self.eta) if self.link.log_rest else ops.log1p(-self.value)

    @property
    def log_odds(self) -> Value:
        """Its logit."""
        return self.eta if self.link.name == "logit" else self.log - self.log_rest

    @property
    def score(self) -> Value:
        """Its standard normal quantile."""
        return self.eta if self.link.name == "probit" else ops.logit_score(self.log_odds)
