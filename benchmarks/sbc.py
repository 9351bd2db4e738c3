"""Simulation-based calibration (Talts et al. 2018): the truth's rank among the draws is uniform."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_psem as bp

SLOPE, SCALE = bp.Prior("Normal", sigma=0.5), bp.Prior("HalfNormal", sigma=0.7)


def copula(t, x, rng):
    r = t["m ~~ c"]
    u, v = special.ndtr(rng.multivariate_normal([0, 0], [[1, r], [r, 1]], len(x)).T)
    mean = np.exp(t["m ~ 1"] + t["m ~ x"] * x)
    m = stats.gamma.ppf(u, t["m[shape]"], scale=mean / t["m[shape]"])
    return {"m": m, "c": stats.poisson.ppf(v, np.exp(t["c ~ 1"] + t["c ~ x"] * x))}


def hierarchical(t, x, rng):
    g = np.arange(len(x)) % 8
    effects = rng.normal(0, t["sd(c ~ 1 | g)"], 8)[g]
    return {"g": g, "c": rng.poisson(np.exp(t["c ~ 1"] + t["c ~ x"] * x + effects))}


COUNTS = {"c ~ 1": bp.Prior("Normal", mu=1, sigma=0.5), "c ~ x": SLOPE}
STUDIES = {
    copula: (
        "m ~ x; c ~ x; m ~~ c; m: gamma; c: poisson",
        COUNTS
        | {
            "m ~ 1": SLOPE,
            "m ~ x": SLOPE,
            "m[shape]": bp.Prior("Gamma", alpha=8, beta=2),
            "m ~~ c": bp.Prior("LKJ", eta=2),
        },
    ),
    hierarchical: ("c ~ x + (1 | g); c: poisson", COUNTS | {"sd(c ~ 1 | g)": SCALE}),
}


def ranks(study, seed):
    """Each parameter's rank among 99 thinned draws."""
    (text, priors), rng = STUDIES[study], np.random.default_rng(seed)
    truth, x = {label: p.quantile(rng.random()) for label, p in priors.items()}, rng.normal(size=32)
    model = bp.Model(text, {"x": x, **study(truth, x, rng)}, priors=priors)
    (draws,) = model.sample(396, 200, 1, 1, seed, progressbar=False)._fitted.central
    values = dict(
        zip(draws.district.parameters, draws.district.natural(draws.theta[::4]).T, strict=True)
    )
    return {p.label: np.sum(drawn < truth[p.label]) for p, drawn in values.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    count, worst = parser.parse_args().replicates, 1.0
    warnings.simplefilter("ignore", bp.PsemWarning)
    for study in STUDIES:
        for label, found in pd.DataFrame([ranks(study, seed) for seed in range(count)]).items():
            bins = np.bincount(found // 10, minlength=10)
            p = stats.chisquare(bins).pvalue
            print(f"{study.__name__:13} {label:14} {bins} p = {p:.3f}", flush=True)
            worst = min(worst, p)
    return int(worst < 0.005)


if __name__ == "__main__":
    raise SystemExit(main())
