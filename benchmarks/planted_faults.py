"""Data that break one assumption of their equation, by as much as a reviewer would mind."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

N = 120
SITE = np.arange(N) // 12


@dataclass(frozen=True)
class Fault:
    """`draw(rng, x, z)` gives the response, or all the columns that it changes."""

    draw: Callable
    text: str
    checks: tuple[str, ...]
    about: str

    def generate(self, rng):
        x, z = rng.normal(size=(2, N))
        drawn = self.draw(rng, x, z)
        return {"x": x, "z": z, "site": SITE} | (drawn if isinstance(drawn, dict) else {"y": drawn})


def noise(rng, sd=1.0):
    return rng.normal(0, sd, N)


def sites(rng, sd):
    """Ten effects whose sd is just that."""
    effects = rng.normal(size=10)
    return (sd * (effects - effects.mean()) / effects.std(ddof=1))[SITE]


def counts(rng, mean, theta):
    return rng.negative_binomial(theta, theta / (theta + mean))


def outlier(rng, x, z):
    y = 0.5 * x + noise(rng)
    y[np.argsort(x)[-3]] -= 7
    return y


def collinear(rng, x, z):
    return {"z": x + 0.2 * z, "y": 0.5 * x + noise(rng)}


def series(rng, x, z):
    year = np.arange(N) % 12
    root = np.linalg.cholesky(0.6 ** abs(np.arange(12) - np.c_[:12]))
    return {
        "year": year,
        "y": 0.5 * x + sites(rng, 0.5) + (rng.normal(size=(10, 12)) @ root.T).ravel(),
    }


def patches(rng, x, z):
    east, north = rng.random((2, N))
    apart = np.hypot(east - east[:, None], north - north[:, None])
    field = np.linalg.cholesky(0.8 * np.exp(-apart / 0.2) + 0.2 * np.eye(N)) @ noise(rng)
    return {"east": east, "north": north, "y": 0.5 * x + field}


PLAIN, MIXED = "y ~ x + z", "y ~ x + z + (1 | site)"
FAULTS = {
    "over-dispersed counts": Fault(
        lambda rng, x, z: counts(rng, np.exp(1.5 + 0.3 * x + sites(rng, 0.4)), 3),
        f"{MIXED}; y: poisson",
        ("dispersion",),
        "Negative binomial, with a mean near 5 and theta 3",
    ),
    "over-dispersed proportions": Fault(
        lambda rng, x, z: rng.binomial(15, special.expit(0.5 * x + noise(rng, 0.7))),
        "y | trials(15) ~ x + z",
        ("dispersion",),
        "15 trials, and an sd of 0.7 on the logit scale",
    ),
    "extra zeros": Fault(
        lambda rng, x, z: rng.poisson(np.exp(1.3 + 0.3 * x)) * (rng.random(N) > 0.25),
        f"{PLAIN}; y: poisson",
        ("zeros",),
        "A quarter of Poisson counts with a mean near 4",
    ),
    "extra zeros, dispersed": Fault(
        lambda rng, x, z: counts(rng, np.exp(2.7 + 0.3 * x), 4) * (rng.random(N) > 0.3),
        f"{PLAIN}; y: negative_binomial",
        ("zeros",),
        "30% of negative binomial counts with a mean near 15",
    ),
    "curved path": Fault(
        lambda rng, x, z: 0.5 * x - 0.45 * x**2 + sites(rng, 0.6) + noise(rng),
        MIXED,
        ("shape",),
        "A hump of 0.45 x², with an sd of 1",
    ),
    "curved path, counts": Fault(
        lambda rng, x, z: rng.poisson(np.exp(2 + 0.3 * x - 0.3 * x**2)),
        f"{PLAIN}; y: poisson",
        ("shape",),
        "A hump of 0.3 x² on the log scale",
    ),
    "unequal spread": Fault(
        lambda rng, x, z: 0.5 * x + noise(rng) * np.exp(0.45 * x),
        PLAIN,
        ("spread",),
        "The sd triples between the outer deciles of x",
    ),
    "heavy tails": Fault(
        lambda rng, x, z: 0.5 * x + rng.standard_t(2, N),
        PLAIN,
        ("tails",),
        "Student's t on 2 df",
    ),
    "skew": Fault(
        lambda rng, x, z: rng.gamma(1.5, np.exp(0.2 * x)),
        PLAIN,
        ("skew",),
        "Gamma with shape 1.5, fitted as Gaussian",
    ),
    "influential row": Fault(
        outlier, PLAIN, ("influential row",), "One row 7 sds low, near the top of x"
    ),
    "influential site": Fault(
        lambda rng, x, z: np.where(SITE == 0, -2.0, 0.5) * x + sites(rng, 0.6) + noise(rng, 0.7),
        MIXED,
        ("influential group", "groups"),
        "A slope of -2 in one site, and 0.5 in the others",
    ),
    "outlying site": Fault(
        lambda rng, x, z: 0.5 * x + sites(rng, 0.4) + 5 * (SITE == 0) + noise(rng),
        MIXED,
        ("influential group",),
        "One site 5 above the others, whose sd is 0.4",
    ),
    "collinearity": Fault(collinear, PLAIN, ("collinearity",), "Two causes correlated 0.98"),
    "sites left out": Fault(
        lambda rng, x, z: 0.5 * x + sites(rng, 0.65) + noise(rng),
        PLAIN,
        ("groups",),
        "They hold 30% of the variance",
    ),
    "slopes that vary": Fault(
        lambda rng, x, z: (0.5 + sites(rng, 0.7)) * x + sites(rng, 0.6) + noise(rng),
        MIXED,
        ("groups",),
        "The slope has an sd of 0.7 among sites",
    ),
    "time": Fault(series, MIXED, ("time",), "12 years in each site, with rho 0.6"),
    "space": Fault(patches, PLAIN, ("space",), "A range of a fifth of the area's side"),
}
