"""A family as changed by what is known of each row: its sampling error, or that it is censored.

    se(s)      the family's sigma becomes sqrt(sigma² + s²)
    cens(c)    a row adds log P(Y <= y) if it is `left`, and log P(Y >= y) if it is `right`

The first is the random-effects model of a meta-analysis, and the second Tobin's (1958).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_psem.families.base import Extra, Family, Params, around
from bayes_psem.families.links import LINKS, Linked
from bayes_psem.numerics import Array, Value, ops

_KEPT = (
    *("name", "links", "extras", "support", "mean_range", "discrete", "atom", "slivers"),
    *("has_trials", "shifts", "logged", "power_tails", "alternatives", "narrower"),
)


class _Adapted(Family):
    """`base`, under the parameters that `_under` gives. It is never `normal`."""

    def __init__(self, base: Family) -> None:
        self.base = base
        vars(self).update({name: getattr(base, name) for name in _KEPT})

    def _under(self, p: Params) -> Params:
        return p

    @property
    def atoms(self) -> tuple[float, ...]:
        return self.base.atoms

    @property
    def dispersion(self) -> Extra | None:
        own = self.base.dispersion
        return next((extra for extra in self.extras if own and extra.name == own.name), None)

    def logpdf(self, y: Value, p: Params) -> Value:
        return self.base.logpdf(y, self._under(p))

    def score(self, y: Value, p: Params) -> Value:
        return self.base.score(y, self._under(p))

    def quantile(self, z: Array, p: Params) -> Array:
        return self.base.quantile(z, self._under(p))

    def mean(self, p: Params) -> Array:
        return self.base.mean(self._under(p))

    def variance(self, p: Params) -> Array:
        return self.base.variance(self._under(p))

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        return self.base.observed_mean(y, trials)

    def supports(self, y: Array, trials: Array | None) -> Array:
        return self.base.supports(y, trials)

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        return self.base.pulls(y, trials)

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return self.base.start(y, mu, trials)


class KnownErrors(_Adapted):
    """Each row has the further standard deviation ``p["se"]``."""

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        why = "the rows vary no more than their known errors explain"
        self.extras = tuple(
            replace(e, at_limit=why) if e.name == "sigma" else e for e in base.extras
        )

    def _under(self, p: Params) -> Params:
        total = ops.log(ops.exp(2 * p["sigma"].log) + p["se"].value ** 2) / 2
        return {**p, "sigma": Linked(LINKS["log"], total)}


class Censored(_Adapted):
    """``p["cens"]`` is -1 where the value is at most y, and 1 where it is at least y.

    Without that entry, it is the family of the true values.
    """

    @property
    def mixed(self) -> bool:
        return not self.discrete

    def _ends(self, y: Value, p: Params) -> tuple[Value, Value]:
        return self.base.interval(y, p) if self.base.censored else (self.base.score(y, p),) * 2

    def logpdf(self, y: Value, p: Params) -> Value:
        if "cens" not in p:
            return self.base.logpdf(y, p)
        side, (lower, upper) = p["cens"].value, self._ends(y, p)
        tail = ops.log_ndtr(ops.where(side < 0, upper, -lower))
        return ops.where(side * side > 0, tail, self.base.logpdf(y, p))

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        side, (lower, upper) = p["cens"].value if "cens" in p else np.zeros(1), self._ends(y, p)
        low, high = (lower, upper) if self.base.censored else around(lower)
        return (
            ops.where(side < 0, -ops.FAR, ops.where(side > 0, lower, low)),
            ops.where(side > 0, ops.FAR, ops.where(side < 0, upper, high)),
        )
