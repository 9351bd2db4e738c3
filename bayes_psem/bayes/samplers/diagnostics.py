"""Whether each district's chains can be trusted, in plain words."""

from __future__ import annotations

import numpy as np

from bayes_psem.bayes.samplers.sampled import Sampled
from bayes_psem.numerics import Array

MOST_R_HAT = 1.01
LEAST_ESS = 400


def diagnose(sampled: Sampled, convergence: Array) -> dict[str, object]:
    """One district's row. `convergence` holds each parameter's bulk ESS, tail ESS and r_hat."""
    district, count = sampled.draws.district, len(sampled.draws)
    bulk, tail = np.fmin.reduce(convergence[:, :2], initial=np.nan)
    r_hat = np.fmax.reduce(convergence[:, 2], initial=np.nan)
    problems, advice = [], []
    if sampled.doubt:
        problems.append(f"The posterior may be wrong, because {sampled.doubt}.")
        advice.append("Compare it with fit(), and report the model with your version of PyMC.")
    if sampled.divergences:
        problems.append(
            f"{sampled.divergences} of {count} draws diverged, so part of the posterior may be "
            "missed."
        )
        advice.append("Give tighter priors, or drop a parameter that the data say little about.")
    if r_hat > MOST_R_HAT:
        worst = district.parameters[int(np.nanargmax(convergence[:, 2]))]
        problems.append(f"The chains disagree about '{worst}' (r_hat {r_hat:.3f}).")
    if min(bulk, tail) < LEAST_ESS:
        worst = district.parameters[int(np.nanargmin(convergence[:, :2].min(axis=1)))]
        problems.append(f"'{worst}' rests on only {min(bulk, tail):.0f} effective draws.")
    if district.n_free and np.isnan(bulk):
        problems.append("The chains never moved.")
    if len(problems) > bool(sampled.divergences) + bool(sampled.doubt):
        advice.append("Sample longer: raise draws and tune.")
    if (deep := sampled.stats["reached_max_treedepth"].mean()) > 0.05:
        problems.append(f"{deep:.0%} of the draws reached the limit on tree depth.")
        advice.append(
            "Raise max_treedepth, or look for parameters that trade off against each other."
        )
    return {
        "district": district.name,
        "ok": not problems,
        "r_hat": r_hat,
        "ess_bulk": bulk,
        "ess_tail": tail,
        "divergences": sampled.divergences,
        "problem": " ".join(problems),
        "advice": " ".join(advice),
        "note": " ".join(sampled.notes),
        "fallback": sampled.fallback,
    }
