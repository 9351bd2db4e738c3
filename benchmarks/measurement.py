"""Coverage of a slope on a noisily measured cause, and false rejections of true latent models."""

import argparse
import warnings

import numpy as np
import pandas as pd
from calibration import markdown
from scipy import special

import bayes_psem as bp
from bayes_psem import parallel

SLOPE = 0.5
CAUSES = {
    "ignored": "y ~ x + z",
    "`measured(sd=0.7)`": "y ~ x + z; x: measured(sd=0.7)",
    "`measured()`, a count outcome": "k ~ x + z; k: poisson; x: measured(sd=0.7)",
    "three indicators": "F =~ x + b + c; F ~ z; y ~ F + z",
}
PATHS = "F ~ z; y ~ F + z; w ~ y; v ~ F"
MODELS = {
    "Gaussian indicators": f"F =~ x + b + c; {PATHS}",
    "a count and a binary one": f"F =~ x + k + d; k ~ z; k: poisson; d: bernoulli; {PATHS}",
    "the first, with gaps": f"F =~ x + b + c; {PATHS}",
}


def study(number, n):
    """The true cause has an sd of 1, and `x` is it plus an error with an sd of 0.7."""
    rng = np.random.default_rng([n, number])
    z, *e = rng.normal(size=(8, n))
    true = 0.5 * z + np.sqrt(0.75) * e[0]
    y = SLOPE * true + 0.3 * z + e[1]
    found = {"z": z, "y": y, "w": 0.5 * y + e[2], "v": 0.5 * true + e[3], "x": true + 0.7 * e[4]}
    found |= {"b": 0.8 * true + 0.6 * e[5], "c": 1.2 * true + e[6]}
    found["k"] = rng.poisson(np.exp(1 + SLOPE * true + 0.3 * z))
    return pd.DataFrame(found | {"d": rng.binomial(1, special.expit(1.5 * true))})


def slope(job):
    name, number = job
    text = CAUSES[name]
    label = "k ~ x" if text[0] == "k" else "y ~ F" if text[0] == "F" else "y ~ x"
    row = bp.Model(text, study(number, 150)).fit().coefs().loc[label]
    return [row.estimate, row.lower < SLOPE < row.upper]


def tests(job):
    name, number = job
    data = study(number, 80)
    if "gaps" in name:
        data[["x", "y"]] = data[["x", "y"]].mask(data[["b", "w"]].to_numpy() > 0.9)
    model = bp.Model(MODELS[name], data, missing="fiml")
    both = model.msep(), model.fit().chi_square(progressbar=False)
    return [p for test in both for p in (test.p, test.p_adjusted)]


def quietly(job):
    function, size, *rest = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return function(rest)
        except bp.PsemError:
            return [np.nan] * size


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--test-runs", type=int, default=600)
    options = parser.parse_args()

    def results(function, size, name, runs):
        jobs = [(function, size, name, k) for k in range(runs)]
        found = np.array(parallel.run(quietly, jobs, alone=True), dtype=float)
        failed = np.isnan(found).any(axis=1)
        return found[~failed], {"failed": int(failed.sum())}

    rows = []
    for name in CAUSES:
        found, failed = results(slope, 2, name, options.runs)
        mean, covered = found.mean(axis=0)
        rows.append(
            {"the error is": name, "mean slope": f"{mean:.3f}", "covered": covered} | failed
        )
    print(markdown(pd.DataFrame(rows)), end="\n\n", flush=True)
    rows, names = [], ["m-sep", "m-sep adjusted", "chi-square", "chi-square adjusted"]
    for name in MODELS:
        found, failed = results(tests, 4, name, options.test_runs)
        rows.append(
            {"latent": name} | dict(zip(names, np.mean(found < 0.05, axis=0), strict=True)) | failed
        )
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
