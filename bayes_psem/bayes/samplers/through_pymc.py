"""Sample a submodel with one of PyMC's own samplers, which PyTensor compiles for."""

from __future__ import annotations

import inspect
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm

from bayes_psem.bayes.samplers.sampled import STATS, Trace
from bayes_psem.numerics import Array

_OURS = {
    *("draws", "tune", "chains", "cores", "random_seed", "progressbar", "model", "initvals"),
    *("nuts_sampler", "compute_convergence_checks", "self", "vars", "rng", "initial_point"),
}
"""Keywords that `Model.sample` sets itself."""

_JAX_DEPTH = {"numpyro": "max_tree_depth", "blackjax": "max_num_doublings"}
_JAX_KEYWORDS = ("target_accept", "jitter", "chain_method", "postprocessing_backend")


def named_parameters(*functions: Callable[..., Any]) -> set[str]:
    """The keywords that some functions name."""
    found = (p for f in functions for p in inspect.signature(f).parameters.values())
    return {p.name for p in found if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def keywords(sampler: str) -> set[str]:
    """What a sampler takes beside the arguments of `Model.sample`."""
    if sampler in _JAX_DEPTH:
        return {*_JAX_KEYWORDS, "max_treedepth", "nuts_kwargs", "nuts_sampler_kwargs", "nuts"}
    steps = (kind.__init__ for kind in pm.NUTS.__mro__[:-1])
    return (named_parameters(pm.sample, *steps) | {"nuts", "mode"}) - _OURS


@contextmanager
def _quiet() -> Iterator[None]:
    """PyMC would announce each try, and the names of variables that users never see."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


class _Interrupt(BaseException):
    """Ctrl-C, in a form that `pm.sample` does not catch. It would go on with the next chain."""


@contextmanager
def _interruptible() -> Iterator[None]:
    parent, usual = os.getpid(), signal.default_int_handler
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is usual

    def stop(*_: object) -> None:
        raise _Interrupt if os.getpid() == parent else KeyboardInterrupt

    try:
        if ours:
            signal.signal(signal.SIGINT, stop)
        yield
    except _Interrupt:
        raise KeyboardInterrupt from None
    finally:
        if ours:
            signal.signal(signal.SIGINT, usual)


def _with_jax(sampler: str, options: Mapping[str, Any]) -> tuple[Any, int]:
    """The trace, and the limit on tree depth."""
    from pymc.sampling.jax import sample_jax_nuts

    import bayes_psem.bayes.submodels.in_jax  # noqa: F401  (it teaches JAX our operations)

    given = dict(options)
    given |= {**given.pop("nuts_sampler_kwargs", {}), **given.pop("nuts", {})}
    outer = {key: given.pop(key) for key in named_parameters(sample_jax_nuts) & set(given)}
    own = {**outer.pop("nuts_kwargs", {}), **given}
    depth = own.setdefault(_JAX_DEPTH[sampler], own.pop("max_treedepth", 10))
    return sample_jax_nuts(**outer, nuts_kwargs=own), np.max(depth)


def sample_with(
    sampler: str,
    model: pm.Model,
    start: Mapping[str, Array],
    seed: int,
    cores: int,
    options: Mapping[str, Any],
) -> Trace:
    """Run the chains to their end. `options` holds `draws`, `tune` and `chains` too."""
    given = {
        **options, "model": model, "random_seed": seed, "initvals": dict(start),
        "nuts_sampler": sampler, "progressbar": False, "compute_convergence_checks": False,
        "var_names": [v.name for v in model.free_RVs],
    }  # fmt: skip
    shape, depth = (options["chains"], options["draws"]), None
    with _quiet():
        if sampler in _JAX_DEPTH:
            trace, depth = _with_jax(sampler, given)
        else:
            with _interruptible():
                trace = pm.sample(**given | {"cores": cores, "return_inferencedata": True})
    stats = {name: np.asarray(x.values) for name, x in trace.sample_stats.items()}
    if "diverging" not in stats or stats["diverging"].shape != shape:
        raise KeyboardInterrupt  # which pm.sample caught
    if depth is not None:
        stats["reached_max_treedepth"] = stats["tree_depth"] >= depth
        stats["lp"] = -stats["lp"] if sampler == "numpyro" else stats["lp"]
    drawn = {name: v.values.reshape(-1, *v.shape[2:]) for name, v in trace.posterior.items()}
    return drawn, {name: stats.get(name, np.full(shape, np.nan)) for name in STATS}
