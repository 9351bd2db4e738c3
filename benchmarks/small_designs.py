"""Small field designs. Each draws data from its own text, or with one more path than that has."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Design:
    """`generate(rng, extra)` multiplies the path that `text` lacks by `extra`, which is 0 or 1."""

    generate: Callable[[np.random.Generator, float], dict]
    text: str
    about: str
    options: dict = field(default_factory=dict)


def tied(rng, n, r=0.5):
    return rng.multivariate_normal([0, 0], [[1, r], [r, 1]], n).T


def by_site(rng, sizes, count):
    """Each row's site, and `count` standard normal values for each site."""
    site = np.repeat(np.arange(len(sizes)), sizes)
    return site, *rng.normal(size=(count, len(sizes)))[:, site]


def twenty_rows(rng, extra):
    x, z, *e = rng.normal(size=(6, 20))
    a = 0.5 * (x + z) + e[0]
    b, c = 0.5 * a + e[1], 0.5 * a + e[2]
    return {"x": x, "z": z, "a": a, "b": b, "c": c, "y": 0.5 * b + extra * x + e[3]}


def twenty_mixed(rng, extra):
    x, z = rng.normal(size=(2, 20))
    mean = special.expit(0.5 * x + 0.4 * z)
    cover = rng.beta(10 * mean, 10 * (1 - mean))
    mass = rng.gamma(4, np.exp(2 * cover) / 4)
    bees = rng.poisson(np.exp(1 + 0.4 * np.log(mass) + 0.35 * extra * x))
    return {"x": x, "z": z, "cover": cover, "mass": mass, "bees": bees}


def forty_binary(rng, extra):
    x, z, e = rng.normal(size=(3, 40))
    m = 0.5 * (x + z) + e
    alive = rng.binomial(1, special.expit(0.6 * m + 1.2 * extra * x))
    return {
        "x": x,
        "z": z,
        "m": m,
        "alive": alive,
        "seeds": rng.binomial(8, special.expit(0.4 * m)),
    }


def five_sites(rng, extra):
    site, u, *b = by_site(rng, [8] * 5, 4)
    x, *e = rng.normal(size=(4, 40))
    m = 0.5 * (u + x) + 0.8 * b[0] + e[0]
    y = 0.5 * m + 0.8 * b[1] + 2 * extra * u + e[1]
    return {"site": site, "u": u, "x": x, "m": m, "y": y, "w": 0.5 * y + 0.8 * b[2] + e[2]}


def six_sites(rng, extra):
    site, u, w, a, b = by_site(rng, [10] * 6, 4)
    m = 0.5 * (u + w + a) + rng.normal(size=60)
    y = rng.poisson(np.exp(1.5 + 0.3 * m + 0.6 * b + extra * u))
    return {"site": site, "u": u, "w": w, "m": m, "y": y}


def six_alike(rng, extra):
    site, u, w, a, b = by_site(rng, [10] * 6, 4)
    m = 0.5 * (u + w) + 0.3 * a + rng.normal(size=60)
    y = 0.5 * m + 0.3 * b + 0.7 * extra * u + rng.normal(size=60)
    return {"site": site, "u": u, "w": w, "m": m, "y": y}


def ten_binary(rng, extra):
    site, u, a, b = by_site(rng, [12] * 10, 3)
    x, e = rng.normal(size=(2, 120))
    m = 0.5 * (u + x + a) + e
    y = rng.binomial(1, special.expit(0.5 * m + 0.8 * b + 1.2 * extra * u))
    return {"site": site, "u": u, "x": x, "m": m, "y": y}


def unequal(rng, extra):
    site, u, w, a, b = by_site(rng, [2, 3, 4, 5, 8, 10, 14, 24], 4)
    mean = special.expit(0.4 * (u + w) + 0.4 * a)
    cover = np.clip(rng.beta(12 * mean, 12 * (1 - mean)), 1e-6, 1 - 1e-6)
    mu = np.exp(1.5 + cover + 0.5 * b + 0.8 * extra * u)
    return {
        "site": site,
        "u": u,
        "w": w,
        "cover": cover,
        "y": rng.negative_binomial(4, 4 / (4 + mu)),
    }


def proportions(rng, extra):
    site, a, b = by_site(rng, [6] * 6, 2)
    fenced, x = site % 2, rng.normal(size=36)
    m = fenced + 0.5 * x + 0.7 * a + rng.normal(size=36)
    k = rng.binomial(20, special.expit(0.3 * m + 0.5 * b + 1.5 * extra * (fenced - 0.5)))
    return {"site": site, "fenced": fenced, "x": x, "m": m, "k": k, "n": np.full(36, 20)}


def tied_gaussian(rng, extra):
    site, u, w, *b = by_site(rng, [9] * 6, 5)
    e = tied(rng, 54)
    a, c = 0.5 * u + 0.8 * b[0] + e[0], 0.5 * w + 0.8 * b[1] + e[1]
    y = 0.5 * a + 0.8 * b[2] + 0.5 * extra * c + rng.normal(size=54)
    return {"site": site, "u": u, "w": w, "a": a, "c": c, "y": y}


def tied_counts(rng, extra):
    site, u, *b = by_site(rng, [7] * 8, 3)
    e, x = tied(rng, 56), rng.normal(size=56)
    count = stats.poisson.ppf(
        special.ndtr(e[1]), np.exp(1.5 + 0.3 * x + 0.5 * b[1] + 0.7 * extra * u)
    )
    return {"site": site, "u": u, "x": x, "a": 0.5 * u + 0.7 * b[0] + e[0], "count": count}


def nested(rng, extra):
    site, u, *b = by_site(rng, [12] * 6, 3)
    plot, x, *c = by_site(rng, [3] * 24, 3)
    m = 0.5 * (u + x) + 0.7 * b[0] + 0.6 * c[0] + rng.normal(size=72)
    y = 0.5 * m + 0.7 * b[1] + 0.6 * c[1] + 0.6 * extra * x + rng.normal(size=72)
    return {"site": site, "plot": plot, "u": u, "x": x, "m": m, "y": y}


def two_groups(rng, extra):
    (x, z, *e), g = rng.normal(size=(5, 30)), np.arange(30) % 2
    m = 0.5 * x + (0.2 + 0.5 * g) * z + (1 + 0.5 * g) * e[0]
    return {"g": g, "x": x, "z": z, "m": m, "y": 0.5 * m + extra * x + e[1], "w": 0.5 * m + e[2]}


def series(rng, extra):
    x, *e = rng.normal(size=(3, 25))
    x, a, b = np.array([x, *e]) @ np.linalg.cholesky(0.6 ** abs(np.arange(25) - np.c_[:25])).T
    m = 0.5 * x + a
    return {"year": np.arange(25), "x": x, "m": m, "y": 0.5 * m + extra * x + b}


SITE = "(1 | site)"
DESIGNS = {
    "20 rows": Design(twenty_rows, "a ~ x + z; b ~ a; c ~ a; y ~ b", "Four Gaussian equations"),
    "20 rows, three families": Design(
        twenty_mixed,
        "cover ~ x + z; mass ~ cover; bees ~ log(mass); cover: beta; mass: gamma; bees: poisson",
        "A proportion, a mass and a count",
    ),
    "40 rows, binary": Design(
        forty_binary,
        "m ~ x + z; alive ~ m; seeds | trials(8) ~ m; alive: bernoulli",
        "Survival, and seeds out of eight",
    ),
    "5 sites": Design(
        five_sites,
        f"m ~ u + x + {SITE}; y ~ m + {SITE}; w ~ y + {SITE}",
        "Gaussian; 8 rows a site; one site-level cause",
    ),
    "6 sites, counts": Design(
        six_sites,
        f"m ~ u + w + {SITE}; y ~ m + {SITE}; y: poisson",
        "10 rows a site; two site-level causes",
    ),
    "6 sites, much alike": Design(
        six_alike,
        f"m ~ u + w + {SITE}; y ~ m + {SITE}",
        "The same, but Gaussian; the sites' variance is often estimated at 0",
    ),
    "6 sites, proportions": Design(
        proportions,
        f"m ~ fenced + x + {SITE}; k | trials(n) ~ m + {SITE}",
        "Binomial; 6 rows a site; three sites fenced",
    ),
    "10 sites, binary": Design(
        ten_binary,
        f"m ~ u + x + {SITE}; y ~ m + {SITE}; y: bernoulli",
        "12 rows a site; one site-level cause",
    ),
    "8 unequal sites": Design(
        unequal,
        f"cover ~ u + w + {SITE}; y ~ cover + {SITE}; cover: beta; y: negative_binomial",
        "Beta and negative binomial; 2 to 24 rows a site; two site-level causes",
    ),
    "6 sites, ~~": Design(
        tied_gaussian,
        f"a ~ u + {SITE}; c ~ w + {SITE}; y ~ a + {SITE}; a ~~ c",
        "Gaussian; 9 rows a site; two site-level causes",
    ),
    "8 sites, ~~ with counts": Design(
        tied_counts,
        f"a ~ u + {SITE}; count ~ x + {SITE}; count: poisson; a ~~ count",
        "7 rows a site; one site-level cause",
    ),
    "plots in 6 sites": Design(
        nested,
        "m ~ u + x + (1 | site/plot); y ~ m + (1 | site/plot)",
        "Gaussian; 24 plots of 3 rows; a cause at each level",
    ),
    "two groups of 15": Design(
        two_groups,
        "m ~ x + z; y ~ m; w ~ m",
        "Gaussian; one path held equal",
        {"group": "g", "group_equal": ["w ~ m"]},
    ),
    "25 years": Design(
        series,
        "m ~ x + ar1(year); y ~ m + ar1(year)",
        "One series; the chi-square's correction is simulated",
    ),
}
