"""Write a fit and a posterior in the current format, with the numbers that they must give.

Run it for each new format version, or new kind of result. A stored file is never rewritten.
"""

import json
import warnings
from pathlib import Path

import pandas as pd

import bayes_psem as bp
from bayes_psem.storage.archive import VERSION

HERE = Path(__file__).parent
TEXT = """
wave ~ s(x, k=4) + (1 + z | unit); zip ~ wave + C(w); zip[zi] ~ z; zip: zip
grade ~ z; grade: ordinal; fan ~ nl(p + q * x); grade ~~ fan: frank
serial ~ x + ar1(time | unit); trait ~ half + phylo(species)
"""
LEVELS = """
time: time(unit=unit); wave ~ lag(wave) + within(x, unit) + z
fan | level(unit) ~ between(wave, unit)
"""
LATENTS = """
F =~ serial + placed + c_serial; c_serial: poisson; F ~ x
C <~ x + z; fan ~ C + wave; wave: measured(sd=0.3)
"""


def numbers(result):
    predicted = result.predict(kind="conditional").iloc[:3, ::3]
    score = result.aic if isinstance(result, bp.Fit) else result.waic().elpd
    return [score, *result.parameters()["estimate"], *predicted.to_numpy().ravel()]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = pd.read_csv(HERE.parent / "oracles" / "structure.csv")[50:110]
    options = {"priors": {"slopes": bp.Prior("Normal", sigma=3)}, "fixed": {"fan ~ p": 0}}
    model = bp.Model(TEXT, data, tree=HERE.parent / "oracles" / "structure.nwk", **options)
    results = {"fit": model.fit(), "posterior": model.sample(10, 100, 2, random_seed=1)}
    zeros = data.assign(zip=data["zip"] * (data.w != 1), twice=2 * data.x)
    limit = bp.Model("zip ~ C(w) + x + twice; zip: poisson", zeros).fit()
    results["limit"] = limit.bootstrap(10, random_seed=1)
    plots = data[["unit", "time", "x", "wave"]]
    sites = data.groupby("unit", as_index=False)[["z", "fan"]].mean()
    results["levels"] = bp.Model(LEVELS, [plots, sites]).fit()
    gaps = data.assign(placed=data["placed"].mask(data["time"] == 2))
    results["latents"] = bp.Model(LATENTS, gaps, missing="fiml").fit()
    record = HERE / f"{VERSION}.json"
    stored = json.loads(record.read_text()) if record.exists() else {}
    for name in results.keys() - stored.keys():
        results[name].save(HERE / f"{VERSION}-{name}.psem")
        stored[name] = numbers(results[name])
    record.write_text(json.dumps(stored))
