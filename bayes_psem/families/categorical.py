"""Unordered categories, by the logit of each level against the first.

    P(level k) = exp(eta[k]) / Σ exp(eta[j]),  eta[0] = 0

`mu` is eta[1], and the others are the `extras`. The levels' order serves only to draw them.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from bayes_psem import limits
from bayes_psem.errors import DataError
from bayes_psem.families.base import Extra, Family, Params, within_reach
from bayes_psem.families.binomial import Bernoulli
from bayes_psem.families.links import Linked
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

_NEVER = -1e4


class Categorical(Family):
    """`values` are the levels' codes. The mean is the probability of the one at `focus`."""

    name = "categorical"
    aliases = ("multinomial", "nominal", "multinom")
    links = ("logit",)
    support = "the levels that it was fitted to"
    mean_range = (0, 1)
    discrete = True
    nominal = True

    def __init__(self, values: tuple[float, ...] = (), focus: int = 1) -> None:
        self.values, self.focus, prior = values, focus, Prior("Normal", mu=0, sigma=2.5)
        self.extras = tuple(Extra(f"logit{k}", "identity", prior) for k in range(2, len(values)))

    def suited_to(self, y: Array) -> Categorical:
        if len(values := np.unique(y)) > limits.CATEGORIES:
            raise DataError(
                f"A categorical response has {len(values):,} levels, and the limit is "
                f"{limits.CATEGORIES}. Merge some."
            )
        return Categorical(tuple(values.tolist()))

    @property
    def logits(self) -> dict[str, float]:
        """By the name of each logit's parameter, the code of its level."""
        return dict(zip(("mu", *(e.name for e in self.extras)), self.values[1:], strict=False))

    def _etas(self, p: Params) -> list[Value]:
        return [0.0, *(p[name].eta for name in self.logits)]

    def _logs(self, p: Params) -> list[Value]:
        total = reduce(ops.logaddexp, etas := self._etas(p))
        return [eta - total for eta in etas]

    def odds(self, p: Params) -> Value:
        """The log odds of the level at `focus`, against all the others."""
        etas = self._etas(p)
        return etas.pop(self.focus) - reduce(ops.logaddexp, etas)

    def logpdf(self, y: Value, p: Params) -> Value:
        pairs = zip(self.values[1:], (etas := self._etas(p))[1:], strict=True)
        return sum(ops.equals(y, v) * eta for v, eta in pairs) - reduce(ops.logaddexp, etas)

    def _cut(self, y: Value, p: Params) -> Value:
        pairs = list(zip(self.values, self._logs(p), strict=True))
        below = reduce(ops.logaddexp, (ops.where(y < v, _NEVER, log) for v, log in pairs))
        above = reduce(ops.logaddexp, (ops.where(y < v, log, _NEVER) for v, log in pairs))
        return ops.logit_score(below - above)

    def score(self, y: Value, p: Params) -> Value:
        return ops.where(y < self.values[-1], self._cut(y, p), ops.FAR)

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        lower = ops.where(y > self.values[0], self._cut(y - 0.5, p), -ops.FAR)
        return within_reach(lower, self.score(y, p))

    def quantile(self, z: Array, p: Params) -> Array:
        return np.array(self.values)[sum(z > self._cut(v, p) for v in self.values[:-1])]

    def above(self, y: Array) -> Array:
        at = np.searchsorted(self.values, y, side="right")
        return np.array(self.values)[np.minimum(at, len(self.values) - 1)]

    def outcome(self, y: Array) -> Array:
        return 1.0 * (y == self.values[self.focus])

    def mean(self, p: Params) -> Array:
        return np.exp(self._logs(p)[self.focus])

    def variance(self, p: Params) -> Array:
        return self.mean(p) * (1 - self.mean(p))

    def supports(self, y: Array, trials: Array | None) -> Array:
        return np.isin(y, self.values)

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        return 0.5 + 0.25 * (y == self.values[1]) - 0.25 * (y == self.values[0])

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        return {}  # the logits pull against each other, which `logits_design` handles


class OneLevel(Family):
    """Whether a categorical response is at its second level, for working one logit at a time."""

    links, mean_range, discrete, binary = Categorical.links, (0, 1), True, True

    def __init__(self, values: tuple[float, ...]) -> None:
        self.whole = Categorical(values)
        vars(self).update(name=self.whole.name, extras=self.whole.extras)

    def _binary(self, p: Params) -> Params:
        return {"mu": Linked(p["mu"].link, self.whole.odds(p))}

    def outcome(self, y: Array) -> Array:
        return self.whole.outcome(y)

    def logpdf(self, y: Value, p: Params) -> Value:
        return Bernoulli().logpdf(self.outcome(y), self._binary(p))

    def score(self, y: Value, p: Params) -> Value:
        return self.interval(y, p)[1]

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        return Bernoulli().interval(self.outcome(y), self._binary(p))

    def mean(self, p: Params) -> Array:
        return self.whole.mean(p)

    def variance(self, p: Params) -> Array:
        return self.whole.variance(p)
