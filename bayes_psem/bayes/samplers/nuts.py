"""Run nutpie on a `Density`.

nutpie's own compiler fixes a model's size and compiles for each one. Its sampler needs only two C
callbacks, so this module hands it those of a `Density`.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import nutpie

from bayes_psem import limits
from bayes_psem.bayes.jit.machine import COUNT, RUNNING, STATE, STOPPED
from bayes_psem.bayes.samplers.sampled import STATS, Trace
from bayes_psem.bayes.samplers.through_pymc import named_parameters
from bayes_psem.numerics import Array

if TYPE_CHECKING:
    from bayes_psem.bayes.density import Density

_FIXED = {"blocking": False, "progress_bar": False, "save_warmup": False}
_OURS = {
    *_FIXED, "seed", "compiled_model", "draws", "tune", "chains", "cores", "return_raw_trace",
    "num_draws", "num_tune", "num_chains",
}  # fmt: skip
"""Keywords that `Model.sample` sets itself."""

_THREAD_MEMORY = 2**23


class _Accepted(Exception):
    """nutpie has read its options, and asks for the model."""


class _NoModel:
    def __getattr__(self, name: str) -> None:
        raise _Accepted


def try_options(options: Mapping[str, Any]) -> None:
    """Raise what nutpie would raise for these options, without a model to compile."""
    with suppress(_Accepted), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        nutpie.sample(_NoModel(), seed=0, **_FIXED, **options)


def takes(keyword: str, value: object, beside: Mapping[str, Any]) -> bool:
    """Whether nutpie knows a keyword, whatever it thinks of the value."""
    try:
        try_options({**beside, keyword: value})
    except Exception as error:
        return keyword not in _OURS and not isinstance(error, AttributeError)
    return keyword not in _OURS


def keywords() -> set[str]:
    """What nutpie takes with its usual adaptation."""

    def leaves(settings: Mapping[str, Any]) -> Iterator[str]:
        for name, value in settings.items():
            yield from leaves(value) if isinstance(value, Mapping) else [name]

    settings = nutpie._lib.PyNutsSettings.Diag(0)
    names = leaves(settings.as_dict()) if hasattr(settings, "as_dict") else dir(settings)
    found = {name for name in names if not name.startswith("_") and takes(name, None, {})}
    return (found | named_parameters(nutpie.sample)) - _OURS


@contextmanager
def _no_panic() -> Iterator[None]:
    """A panic in nutpie's Rust arrives as an exception that `except Exception` would miss."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ == "PanicException":
            raise RuntimeError(str(error)) from None
        raise


class Run:
    """Chains that are sampled in the background."""

    def __init__(self, density: Density, seed: int, cores: int, options: Mapping[str, Any]) -> None:
        from nutpie.compile_pymc import CompiledPyMCModel

        self._density, size = density, density.size
        density.table[[COUNT, STATE]] = 0, RUNNING
        # The trace's buffers double as they grow, and it is copied once at the end.
        numbers = options["chains"] * options["draws"] * (size + 20)
        limits.reserve(3 * 8 * numbers + cores * _THREAD_MEMORY)
        fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
        fields |= {
            "compiled_logp_func": SimpleNamespace(address=density.logp),
            "compiled_expand_func": SimpleNamespace(address=density.expand),
            "initial_point_func": self._initial,
            "user_data": density.table,
            "shared_data": {"alive": density},
            "n_expanded": size,
            "shape_info": (["u"], [slice(0, size)], [(size,)]),
            "dims": {},
            "_n_dim": size,
            "_shapes": {"u": (size,)},
            "_coords": {},
        }
        with _no_panic():
            model = CompiledPyMCModel(**fields)
            self._sampler = nutpie.sample(model, seed=seed, cores=cores, **_FIXED, **options)

    def _initial(self, seed: int) -> Array:
        """Overdispersed, unless the density is not finite or far too low there."""
        u = np.random.default_rng(seed).uniform(-2, 2, self._density.size)
        lowest = self._density(0 * u)[0] - 20 - 10 * len(u)
        for _ in range(20):
            if self._density(u)[0] > lowest:
                break
            u = u / 2
        return u

    @property
    def drawn(self) -> int:
        """About how many draws have been made, tuning included."""
        return int(self._density.table[COUNT])

    def cancel(self) -> None:
        """Stop the chains, in the middle of a draw if need be."""
        self._density.table[STATE] = STOPPED
        with suppress(RuntimeError, ValueError), _no_panic():
            self._sampler.cancel()

    def result(self, timeout: float) -> Trace | None:
        """None while the chains still run."""
        try:
            with _no_panic():
                trace = self._sampler.wait(timeout=timeout)
        except TimeoutError:
            return None
        finally:
            self._density.check_memory()
        u = trace.posterior["u"].values
        stats = {ours: trace.sample_stats[theirs].values for ours, theirs in STATS.items()}
        return self._density.space.split(u.reshape(-1, u.shape[-1])), stats
