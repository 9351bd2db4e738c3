"""Count false rejections with 12 sites of 20 plots, with level() and with copied rows."""

import argparse
import warnings

import numpy as np
import pandas as pd
from calibration import markdown

import bayes_psem as bp
from bayes_psem import parallel

DOWN = "soil{0} ~ rain + slope; mass ~ soil + shade + (1 | site); birds{0} ~ soil"
LEVEL = " | level(site)"
MODELS = {
    "copied rows": DOWN.format(""),
    "`level(site)`": DOWN.format(LEVEL),
    "`level(site)`, with a path up": DOWN.format(LEVEL) + " + between(mass, site)",
}
TESTS = ["path", "m-sep", "m-sep adjusted", "chi-square", "chi-square adjusted"]


def study(rng, up):
    """`slope` has no effect. With `up`, the plots' mean mass acts on the site's birds."""
    site = np.repeat(np.arange(12), 20)
    (rain, slope, *e), (shade, noise) = rng.normal(size=(5, 12)), rng.normal(size=(2, 240))
    soil = 0.6 * rain + e[0]
    mass = (0.5 * soil + 0.6 * e[1])[site] - 0.4 * shade + noise
    birds = 0.5 * soil + 0.6 * up * mass.reshape(12, 20).mean(axis=1) + e[2]
    sites = {"rain": rain, "slope": slope, "soil": soil, "birds": birds}
    return {"site": site, "shade": shade, "mass": mass} | {k: x[site] for k, x in sites.items()}


def trial(job):
    """The p-values of one data set, in the order of `TESTS`."""
    name, number = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        text = MODELS[name]
        model = bp.Model(text, study(np.random.default_rng(number), "between" in text))
        fit, msep = model.fit(), model.msep()
        test = fit.chi_square(progressbar=False)
        return [
            fit.coefs().loc["soil ~ slope", "p"],
            msep.p,
            msep.p_adjusted,
            test.p,
            test.p_adjusted,
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs, rows = parser.parse_args().runs, []
    for name in MODELS:
        found = np.array(parallel.run(trial, [(name, k) for k in range(runs)], alone=True))
        rates = dict(zip(TESTS, np.mean(found < 0.05, axis=0), strict=True))
        rows.append({"model": name} | rates | {"failed": int(np.isnan(found).any(axis=1).sum())})
    print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
