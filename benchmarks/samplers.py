"""One model sampled by one tool, in this process: samplers.py CASE TOOL SEED DATA_FOLDER.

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

RUN = {"draws": 1000, "tune": 1000, "chains": 4, "cores": 2, "progressbar": False}
FILES = {"keeley": "keeley.csv", "shipley": "shipley.csv"}


def least_ess(traces):
    import arviz

    small = [x for trace in traces for x in trace.posterior.data_vars.values() if x[0, 0].size < 10]
    return min(float(arviz.ess(x.to_dataset(name="x"))["x"].min()) for x in small)


def ours(case, data):
    import bayes_psem as bp
    import bayes_psem.fronts.posterior
    import bayes_psem.inference.sampling

    text = {"keeley": "; ".join(KEELEY), "shipley": SHIPLEY_TEXT}[case]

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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    case, tool, seed, folder = sys.argv[1:]
    RUN["random_seed"] = int(seed)
    tools = {one.__name__: one for one in (ours, bambi, pathmc)}
    job = tools[tool](case, pd.read_csv(Path(folder) / FILES[case]).dropna().reset_index())
    start = time.perf_counter()
    ess = job()
    seconds, peak = (
        time.perf_counter() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    )
    print(json.dumps({"seconds": seconds, "ess": float(np.round(ess())), "gb": peak}))
