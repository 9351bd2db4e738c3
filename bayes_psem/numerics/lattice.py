"""Rank-1 lattice rules, the fixed quasi-random points behind GHK and simulated means.

    the integral of f over the unit cube ~ the mean over k < n of f((k g mod n) / n)

n is `count`, and g the generating vector, chosen one component at a time (Sloan & Reztsov 2002).

The points depend on nothing but their count, so a likelihood is the same on every machine and
for every order of rows. Up to two dimensions, a sine transform makes the integrand periodic;
beyond that its weights vary too much, and the tent transform is used.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from bayes_psem.numerics import Array


def generator(count: int, dimensions: int = 40) -> Array:
    """A generating vector for a prime number of points, built component by component."""
    u = np.outer(np.arange(1, count // 2 + 1), np.arange(count)) % count / count
    bernoulli = 2 * np.pi**2 * (u * u - u + 1 / 6)
    product, chosen = np.ones(count), []
    for j in range(dimensions):
        # Rounded, so that exact ties break the same way with every BLAS.
        best = int(np.argmin(np.round(bernoulli @ product / product.sum(), 10)))
        chosen.append(best + 1)
        product = product * (1 + bernoulli[best] * 0.3 / (j + 1))
    return np.array(chosen)


LATTICE = np.array([[count, *generator(count)] for count in (13, 89, 251, 509)])
"""One rule a row: the number of points, then the generating vector."""


@lru_cache(maxsize=256)
def generators_for(count: int, dimensions: int) -> tuple[int, ...]:
    """1, then a generator for each dimension, for any count of points.

    They are chosen one at a time, each to leave the least worst-case error given the earlier ones.
    """
    if not dimensions:
        return (1,)
    earlier, steps = generators_for(count, dimensions - 1), np.arange(count)
    u = steps / count
    error = 2 * np.pi**2 * (u * u - u + 1 / 6)
    product = np.prod([1 + 0.2 * error[steps * g % count] for g in earlier], axis=0)
    coprime = steps[np.gcd(steps, count) == 1]
    tried = np.random.default_rng(dimensions).permutation(coprime)[:60]
    # Rounded, so that exact ties break the same way with every BLAS.
    errors = np.round([error[steps * g % count] @ product / product.sum() for g in tried], 10)
    return (*earlier, int(tried[np.argmin(errors)]))
