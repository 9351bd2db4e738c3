"""All that differs between ArviZ 0.23 (with PyMC 5) and ArviZ 1 (with PyMC 6)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_psem.numerics import Array

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # its daily notice of version 1
    import arviz

MODERN = int(arviz.__version__.split(".")[0]) >= 1

if MODERN:
    from arviz_stats.base import array_stats


def inference_data(groups: Mapping[str, Any]) -> Any:
    """The container that the installed ArviZ expects."""
    return xr.DataTree.from_dict(dict(groups)) if MODERN else arviz.InferenceData(**groups)


def convergence(values: Array) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and rank-normalised r_hat of chains by draws."""
    if np.ptp(values) == 0:
        return np.nan, np.nan, np.nan
    stats = array_stats if MODERN else arviz
    tail = stats.ess(values, method="tail", prob=(0.05, 0.95))
    halves = values if len(values) > 1 else values[0, : values.size // 2 * 2].reshape(2, -1)
    r_hat = stats.rhat(halves) if halves.shape[1] >= 4 else np.nan
    return float(stats.ess(values, method="bulk")), float(tail), float(r_hat)


def smoothed_weights(log_ratios: Array, efficiency: float) -> tuple[Array, Array]:
    """Normalised Pareto-smoothed log weights, and k, for points by draws."""
    weights, k = np.full(log_ratios.shape, -np.log(log_ratios.shape[1])), np.zeros(len(log_ratios))
    varying = np.ptp(log_ratios, axis=1) > 1e-12
    if varying.any():
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            weights[varying], k[varying] = (
                array_stats.psislw(-log_ratios[varying], r_eff=efficiency, axis=-1)
                if MODERN
                else arviz.psislw(log_ratios[varying], reff=efficiency)
            )
    return weights, k
