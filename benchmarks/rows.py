"""Ten times the rows must take at most twelve times as long, in models with no dense correlation.

The time is that of making the model, fitting it and writing its summary.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import signal, special

import bayes_psem as bp

MODELS = {
    "linear": "m ~ x; y ~ m",
    "families": "count ~ x; share ~ count; count: negative_binomial; share: beta",
    "nested intercepts": "m ~ x + (1 | site/plot); y ~ m + (1 | site/plot)",
    "random slopes": "m ~ x + (1 + x | site)",
    "crossed counts": "count ~ x + (1 | site) + (1 | observer); count: poisson",
    "binary pairs": "seen ~ x + (1 | pair); seen: bernoulli",
    "copula": "mass ~ x; share ~ x; mass ~~ share; mass: gamma; share: beta",
    "smooth": "y ~ s(x)",
    "curve": "mass ~ nl(a * exp(b * x))",
    "latent": "F =~ m + y + z; F ~ x",
    "lags": "visit: time(unit=site); y ~ lag(y) + x",
    "ar1": "wave ~ x + ar1(day)",
    "short arma": "wave ~ x + arma(visit | site, p=1, q=1)",
    "long arma": "wave ~ x + arma(day, p=1, q=1)",
    "nearest neighbours": "patchy ~ x + spatial(east, north, nearest=10)",
}


def study(rows):
    rng, day = np.random.default_rng(0), np.arange(rows)
    x, e, f, g, h = rng.normal(size=(5, rows))
    site, plot, observer = day // 20, day // 5, rng.integers(20, size=rows)
    effect, other = rng.normal(0, 0.5, (2, rows // 20))[:, site]
    m = (0.5 + 0.4 * other) * x + effect + rng.normal(0, 0.5, rows // 5)[plot] + e
    east, north = rng.uniform(0, np.sqrt(rows), (2, rows))
    waves = np.column_stack([east, north]) @ rng.standard_t(1, (2, 100)) / 5
    mean = special.expit(0.3 * x)
    return pd.DataFrame(
        {"x": x, "m": m, "y": 0.5 * m + other + f, "z": 0.5 * m + g, "day": day, "visit": day % 20}
        | {"site": site, "plot": plot, "observer": observer, "east": east, "north": north}
        | {"count": rng.poisson(np.exp(1 + 0.3 * x + effect + 0.2 * np.sin(observer)))}
        | {"mass": rng.gamma(4, np.exp(0.3 * x) / 4), "share": rng.beta(9 * mean, 9 - 9 * mean)}
        | {"wave": x + signal.lfilter([1, 0.4], [1, -0.6], h)}
        | {"patchy": x + np.cos(waves + rng.uniform(0, 6.3, 100)).sum(axis=1) / 7 + 0.5 * h}
        | {"pair": day // 2, "seen": 1 * (x + 2 * e[day // 2] > rng.logistic(size=rows))}
    )


def seconds(text, data, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        str(bp.Model(text, data).fit(workers=1).summary())
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=list(MODELS))
    parser.add_argument("--rows", type=int, default=10_000)
    options, failed = parser.parse_args(), False
    warnings.simplefilter("ignore")
    few, many = study(options.rows), study(10 * options.rows)
    for name in options.case or MODELS:
        small, large = seconds(MODELS[name], few, 3), seconds(MODELS[name], many, 2)
        failed |= large > 12 * small
        verdict = "too slow" if large > 12 * small else "ok"
        print(f"{name}: {small:.2f} s, then {large / small:.1f} times that ({verdict})", flush=True)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
