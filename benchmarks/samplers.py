"""One model sampled by one tool, in this process: samplers.py CASE TOOL DATA_FOLDER.

Each function does its imports, and returns the job to time. The job gives the smallest bulk ESS of
any top-level parameter, lazily, so that computing it is not timed.
"""

import json
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from fit_speed import KEELEY, SHIPLEY, SHIPLEY_TEXT

RUN = {"draws": 1000, "tune": 1000, "chains": 4, "cores": 2, "random_seed": 1, "progressbar": False}
COPULA = (
    "mass ~ soil + (1 | plot); cover ~ soil + (1 | plot); mass ~~ cover; mass: gamma; cover: beta"
)
FILES = {"keeley": "keeley.csv", "shipley": "shipley.csv", "copula": "sim_plots.csv"}


def least_ess(traces):
    import arviz

    small = [x for trace in traces for x in trace.posterior.data_vars.values() if x[0, 0].size < 10]
    return min(float(arviz.ess(x.to_dataset(name="x"))["x"].min()) for x in small)


def ours(case, data):
    import bayes_psem as bp
    import bayes_psem.fronts.posterior
    import bayes_psem.inference.sampling

    text = {"keeley": "; ".join(KEELEY), "shipley": SHIPLEY_TEXT, "copula": COPULA}[case]

    def job():
        posterior = bp.Model(text, data).sample(**RUN)
        return lambda: posterior.parameters()["ess_bulk"].min()

    return job


def bambi(case, data):
    import bambi
    import nutpie  # noqa: F401

    lines = KEELEY if case == "keeley" else [f"{y} ~ {x} + {g}" for y, (x, g) in SHIPLEY.items()]

    def job():
        models = [
            bambi.Model(line, data, "bernoulli" if line.startswith("Live") else "gaussian")
            for line in lines
        ]
        traces = [model.fit(inference_method="nutpie", **RUN) for model in models]
        return lambda: least_ess(traces)

    return job


def pathmc(case, data):
    import nutpie  # noqa: F401
    import pathmc

    def job():
        trace = pathmc.model("\n".join(KEELEY), data=data).fit(nuts_sampler="nutpie", **RUN)
        return lambda: least_ess([trace])

    return job


def pymc(case, data):
    """The copula model as a PyMC user would write it, with non-centred effects."""
    import nutpie  # noqa: F401
    import pymc as pm

    plot, names = pd.factorize(data["plot"])
    soil = (data["soil"] - data["soil"].mean()).to_numpy()

    def predictor(name):
        effects = pm.HalfNormal(f"{name}_sd", 1) * pm.Normal(f"{name}_z", shape=len(names))
        b = pm.Normal(f"{name}_b", 0, 2.5, shape=2)
        return b[0] + b[1] * soil + effects[plot]

    def job():
        with pm.Model():
            shape, phi = pm.LogNormal("shape", 1.5, 1), pm.LogNormal("phi", 2.5, 1)
            mean, r = pm.math.sigmoid(predictor("cover")), 2 * pm.Beta("r", 2, 2) - 1
            margins = {
                "mass": pm.Gamma(
                    "mass", shape, shape / pm.math.exp(predictor("mass")), observed=data["mass"]
                ),
                "cover": pm.Beta("cover", mean * phi, (1 - mean) * phi, observed=data["cover"]),
            }
            u = [pm.math.exp(pm.logcdf(v, data[name].to_numpy())) for name, v in margins.items()]
            a, b = (pm.math.probit(pm.math.clip(x, 1e-12, 1 - 1e-12)) for x in u)
            inner = (r**2 * (a**2 + b**2) - 2 * r * a * b) / (1 - r**2)
            pm.Potential("copula", -0.5 * (inner + pm.math.log(1 - r**2)).sum())
            trace = pm.sample(nuts_sampler="nutpie", compute_convergence_checks=False, **RUN)
        return lambda: least_ess([trace])

    return job


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    case, tool, folder = sys.argv[1:]
    tools = {one.__name__: one for one in (ours, bambi, pathmc, pymc)}
    job = tools[tool](case, pd.read_csv(Path(folder) / FILES[case]).dropna().reset_index())
    start = time.perf_counter()
    ess = job()
    seconds, peak = (
        time.perf_counter() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    )
    print(json.dumps({"seconds": seconds, "ess": float(np.round(ess())), "gb": peak}))
