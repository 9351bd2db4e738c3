"""Run nutpie on a `Density`.

nutpie's own compiler fixes a model's size and compiles for each one. Its sampler needs only two C
callbacks, so this module gives it one pair that serves every density.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np
import nutpie
from numba import carray, types
from nutpie.compile_pymc import CompiledPyMCModel

from bayes_psem.bayes.density import Density
from bayes_psem.bayes.native import call, pointer
from bayes_psem.errors import FitError, SpecError
from bayes_psem.numerics import Array

STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
    "reached_max_treedepth": "maxdepth_reached",
}
"""PyMC's name for each statistic that is kept, and nutpie's."""

_FUNCTION, _TABLE, _START, _COLUMNS, _COUNT, _DRAWN = range(6)
_DOUBLES = types.CPointer(types.float64)


@numba.cfunc(
    types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr),
    cache=True,
    fastmath={"reassoc", "contract"},
)
def _logp(size: Any, whitened: Any, gradient: Any, logp: Any, header: Any) -> int:
    head, n = carray(header, 6, np.int64), np.int64(size)
    u, out, count = carray(whitened, n), carray(gradient, n), head[_COUNT]
    start = carray(pointer(head[_START]), n, np.float64)
    columns = carray(pointer(head[_COLUMNS]), (count, n), np.float64)
    work = np.empty((2, n))
    x, slope = work[0], work[1]
    for i in range(n):
        x[i] = start[i] + (u[i] if i >= count else 0.0)
    for k in range(count):
        column, step = columns[k], u[k]
        for i in range(n):
            x[i] += column[i] * step
    value = call(head[_FUNCTION], x.ctypes.data, slope.ctypes.data, 0, head[_TABLE])
    carray(logp, 1)[0] = check = value
    for k in range(n):
        total = slope[k]
        if k < count:
            column, total = columns[k], 0.0
            for i in range(n):
                total += column[i] * slope[i]
        out[k] = total
        check += total
    return 0 if np.isfinite(check) else 4


@numba.cfunc(types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr), cache=True)
def _record(size: Any, _: Any, whitened: Any, out: Any, header: Any) -> int:
    for i in range(np.int64(size)):
        out[i] = whitened[i]
    carray(header, 6, np.int64)[_DRAWN] += 1
    return 0


class Run:
    """Chains that are sampled in the background."""

    def __init__(self, density: Density, seed: int, cores: int, options: Mapping[str, Any]) -> None:
        self._density, size = density, len(density.start)
        self._columns = np.ascontiguousarray(density.whitening().T)
        addresses = (a.ctypes.data for a in (density.table, density.start, self._columns))
        self._header = np.array([density.function.address, *addresses, len(self._columns), 0])
        fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
        fields |= {
            "compiled_logp_func": _logp,
            "compiled_expand_func": _record,
            "initial_point_func": self._initial,
            "user_data": self._header,
            "shared_data": {"alive": (density, self._columns)},
            "n_expanded": size,
            "shape_info": (["u"], [slice(0, size)], [(size,)]),
            "dims": {},
            "_n_dim": size,
            "_shapes": {"u": (size,)},
            "_coords": {},
        }
        try:
            self._sampler = nutpie.sample(
                CompiledPyMCModel(**fields), seed=seed, cores=cores, blocking=False,
                progress_bar=False, save_warmup=False, **options,
            )  # fmt: skip
        except (AttributeError, TypeError, ValueError, OverflowError) as error:
            raise SpecError(f"The sampler does not accept these options: {error}") from None

    def _initial(self, seed: int) -> Array:
        """Overdispersed, unless the density is not finite or far too low there."""
        u = np.random.default_rng(seed).uniform(-2, 2, len(self._density.start))
        lowest = self._density(self._density.start)[0] - 20 - 10 * len(u)
        for _ in range(20):
            if self._density(self._position(u))[0] > lowest:
                break
            u = u / 2
        return u

    def _position(self, u: Array) -> Array:
        count = len(self._columns)
        x = self._density.start + u[..., :count] @ self._columns
        x[..., count:] += u[..., count:]
        return x

    @property
    def drawn(self) -> int:
        """About how many draws have been made, tuning included."""
        return int(self._header[_DRAWN])

    def cancel(self) -> None:
        """Stop the chains."""
        self._sampler.cancel()

    def result(self, timeout: float) -> tuple[dict[str, Array], dict[str, Array]] | None:
        """The variables by draw and the statistics by chain and draw; None while it still runs."""
        try:
            trace = self._sampler.wait(timeout=timeout)
        except TimeoutError:
            return None
        except RuntimeError as error:
            raise FitError(f"The sampler failed: {str(error).splitlines()[0]}") from None
        u = trace.posterior["u"].values
        stats = {ours: trace.sample_stats[theirs].values for ours, theirs in STATS.items()}
        return self._density.values(self._position(u.reshape(-1, u.shape[-1]))), stats
