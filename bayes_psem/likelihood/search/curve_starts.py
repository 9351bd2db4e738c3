"""Starting values for `nl()`, by least squares from many candidates.

The `loss` is Σ w (`target` - f)², for the curve f and weights w. With J the curve's `slopes` in its
parameters, each scaled to length 1, a step solves (J'WJ + λ I) d = J'W (`target` - f), where λ is
the `damping` (Levenberg 1944; Marquardt 1963). Parameters in which f is linear need only one step.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from bayes_psem.data.arithmetic import Values, evaluate
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.tape import differentiate
from bayes_psem.spec.expressions import Expr
from bayes_psem.spec.statements import Nonlinear

_CANDIDATES, _POLISHED = 300, 6


class CurveFit:
    """Least squares of a curve against `target`, among values whose means are `allowed`."""

    def __init__(
        self,
        curve: Nonlinear,
        variables: Values,
        target: Array,
        weights: Array,
        allowed: Callable[[Array], bool],
    ) -> None:
        self.curve, self.variables, self.allowed = curve, variables, allowed
        self.target, self._root_weights = target, np.sqrt(weights)

    def _curve(self, values: list[Value] | Array) -> Value:
        named = dict(zip(self.curve.parameters, values, strict=True))
        return evaluate(self.curve.expr, {**self.variables, **named})

    def linearise(self, values: Array) -> tuple[Array, Array]:
        """The curve in each row, and rows-by-parameters slopes."""
        fitted, slopes = differentiate(self._curve, list(values))
        ones = np.ones(len(self.target))
        return fitted * ones, np.reshape([s * ones for s in slopes], (-1, len(ones))).T

    def loss(self, values: Array) -> float:
        """The weighted sum of squares, or infinity for values that are not allowed."""
        fitted = self._curve(values) * np.ones(len(self.target))
        loss = np.sum(((self.target - fitted) * self._root_weights) ** 2)
        return float(loss) if np.isfinite(loss) and self.allowed(fitted) else np.inf

    def _step(self, values: Array, free: Array, damping: float) -> Array:
        fitted, slopes = self.linearise(values)
        design = slopes[:, free] * self._root_weights[:, None]
        norms = np.linalg.norm(design, axis=0)
        if not (np.isfinite(norms).all() and np.isfinite(fitted).all()):
            return values
        norms[norms == 0] = 1.0
        design = design / norms
        normal = design.T @ design + damping * np.eye(len(norms))
        moved = values.copy()
        residual = (self.target - fitted) * self._root_weights
        moved[free] += np.linalg.solve(normal, residual @ design) / norms
        return moved

    def polish(self, values: Array, free: Array) -> Array:
        """Levenberg and Marquardt's method, stopped before it can crawl along a ridge."""
        loss, damping = self.loss(values), 1e-3
        for _ in range(100):
            trial = self._step(values, free, damping)
            if (new := self.loss(trial)) < loss:
                values, before, loss, damping = trial, loss, new, max(damping / 5, 1e-10)
                if before - new < 0.01 * new / len(self.target) and damping < 0.01:
                    break
            elif (damping := damping * 6) > 1e8:
                break
        return values

    def _linear(self, free: Array) -> Array:
        """The free parameters in which the curve is jointly linear, judged from its tree."""

        def degree(expr: Expr, chosen: set[str]) -> int:
            if expr.kind == "name":
                return int(expr.head in chosen)
            below = [degree(arg, chosen) for arg in expr.args]
            if expr.applies("+", "-", "neg") or expr.calls("I"):
                return max(below)
            if expr.applies("*"):
                return sum(below)
            return below[0] + 2 * below[1] if expr.applies("/") else 2 * sum(below)

        chosen: set[str] = set()
        for name, is_free in zip(self.curve.parameters, free, strict=True):
            if is_free and degree(self.curve.expr, chosen | {name}) <= 1:
                chosen.add(name)
        return np.array([name in chosen for name in self.curve.parameters], dtype=bool)

    def _pool(self) -> Array:
        """Values that a power, a rate, a half-saturation point or a height might have."""
        height = np.abs(self.target).max()
        pool = [0.25, 0.5, 1.0, 2.0, -0.5, -1.0, height, self.target.mean()]
        for x in self.variables.values():
            size, spread = np.abs(x).mean() or 1.0, x.std() or 1.0
            pool += [*np.quantile(x, [0.1, 0.5, 0.9]), spread, spread**2, height / size]
            pool += [sign / scale for sign in (1, -1) for scale in (size, spread)]
        return np.array(pool)

    def search(self, given: Mapping[str, float], held: Mapping[str, float]) -> Array | None:
        """The best values found, starting from those `given`; None if no values are allowed."""
        names = self.curve.parameters
        free = np.array([name not in held for name in names], dtype=bool)
        known = np.array([{**given, **held}.get(name, np.nan) for name in names], dtype=float)
        if not np.isnan(known).any() and np.isfinite(self.loss(known)):
            return self.polish(known, free)
        rng, pool = np.random.default_rng(0), self._pool()
        for open_ in (np.isnan(known), free):
            linear, found = self._linear(open_), []
            for drawn in np.unique(rng.choice(pool, (_CANDIDATES, len(names))), axis=0):
                values = np.where(open_, drawn, known)
                found += [self._step(np.where(linear, 0.0, values), linear, 1e-10), values]
            ranked = {round(float(np.log(self.loss(v) + 1e-300)), 9): v for v in found}
            best = [self.polish(ranked[k], free) for k in sorted(ranked)[:_POLISHED] if k < np.inf]
            if best:
                return min(best, key=self.loss)
        return None
