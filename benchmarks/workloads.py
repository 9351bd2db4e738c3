"""One slow path, in this process and by whichever bayes_psem it imports: workloads.py NAME DATA.

Each function makes its data, and returns the job to time. The job gives the amount of work done,
lazily, so that measuring it is not timed: 1, or the smallest bulk ESS of any parameter.
"""

import json
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import spatial, special

import bayes_psem as bp


def field(rng, places, reach, nugget=0.3):
    """Normal values with exponential correlation."""
    kernel = (1 - nugget) * np.exp(-spatial.distance.cdist(places, places) / reach)
    np.fill_diagonal(kernel, 1.0)
    return np.linalg.cholesky(kernel) @ rng.normal(size=len(places))


def mapped(count):
    rng = np.random.default_rng(0)
    places, x = rng.uniform(0, 100, (count, 2)), rng.normal(size=count)
    m = 0.5 * x + field(rng, places, 10)
    y = 0.5 * m + field(rng, places, 20)
    return pd.DataFrame({"east": places[:, 0], "north": places[:, 1], "x": x, "m": m, "y": y})


def summarising(text, data):
    bp.Model(text, data[:60])  # this loads the package, which is not timed

    def job():
        str(bp.Model(text, data).fit().summary())
        return lambda: 1.0

    return job


def sampling(text, data):
    import_module("pymc"), import_module("nutpie"), bp.Model(text, data)  # imports are not timed

    def job():
        posterior = bp.Model(text, data).sample(random_seed=1, progressbar=False)
        return lambda: posterior.parameters()["ess_bulk"].min()

    return job


def count_summary(_):
    rng, site = np.random.default_rng(0), np.arange(500) // 20
    data, lines = {"site": site, "y0": rng.normal(size=500)}, []
    for k in range(1, 7):
        cause = data[f"y{k - 1}"]
        eta = 1 + 0.3 * (cause - cause.mean()) / cause.std() + rng.normal(0, 0.4, 25)[site]
        data[f"y{k}"] = rng.poisson(rng.gamma(3, np.exp(eta) / 3))
        lines.append(f"y{k} ~ y{k - 1} + (1 | site); y{k}: negative_binomial")
    return summarising("; ".join(lines), pd.DataFrame(data))


def spatial_summary(_):
    return summarising("m ~ x + spatial(east, north); y ~ m + spatial(east, north)", mapped(1800))


def map_summary(folder):
    data = pd.read_csv(folder.parent / "analyses" / "data" / "herbivores.csv")
    text = "NPP ~ bio10 + spatial(x, y); FRic ~ NPP + spatial(x, y)"
    return summarising(text, data.sample(1800, random_state=0))


def spatial_sampling(_):
    return sampling("m ~ x + spatial(east, north)", mapped(300))


def copula_sampling(folder):
    text = "mass ~ soil + (1 | plot); cover ~ soil + (1 | plot); mass ~~ cover"
    return sampling(f"{text}; mass: gamma; cover: beta", pd.read_csv(folder / "sim_plots.csv"))


def prediction(_):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    mass = rng.gamma(4, np.exp(0.4 * x) / 4)
    mean = special.expit(-0.5 + 0.5 * mass)
    cover = rng.beta(10 * mean, 10 * (1 - mean))
    data = pd.DataFrame({"x": x, "mass": mass, "cover": cover, "bees": rng.poisson(np.e**cover)})
    text = "mass ~ x; cover ~ mass; bees ~ cover; mass: gamma; cover: beta; bees: poisson"
    fit = bp.Model(text, data).fit()

    def job():
        fit.predict()
        return lambda: 1.0

    return job


WORKLOADS = {
    one.__name__: one
    for one in (
        count_summary,
        spatial_summary,
        map_summary,
        spatial_sampling,
        copula_sampling,
        prediction,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job = WORKLOADS[sys.argv[1]](Path(sys.argv[2]))
    start = time.perf_counter()
    work = job()
    print(json.dumps({"seconds": time.perf_counter() - start, "work": float(work())}))
