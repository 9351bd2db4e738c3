"""A PyMC model's log density as machine code, in coordinates where the posterior is round.

The sampler moves a position u, and the unconstrained variables are x = start + C u. With H minus
the Hessian of the log density at the start, C C' = inv(H), so that u is about standard normal.
With many effects, C has a column only for each top-level parameter (`_columns`), which carries the
effects along by -inv(H_ee) H_et, and is the identity among the effects (`_plain`).
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import reduce

import numpy as np
import pymc as pm
from llvmlite.binding import ExecutionEngine
from scipy.sparse.linalg import LinearOperator, cg

from bayes_psem import limits
from bayes_psem.bayes.jit.lowering import lower
from bayes_psem.bayes.jit.machine import OUT_OF_MEMORY, STATE, Writer, compiled
from bayes_psem.bayes.jit.program import Domain, Node, Program, Unsupported
from bayes_psem.bayes.unconstrained import Unconstrained
from bayes_psem.numerics import Array

_MOST_DENSE = 400
_LEAST_CURVATURE = 0.04
_COMPILER_MEMORY = 2**27

_LOGP = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_size_t, *[ctypes.c_void_p] * 4)
_EXPAND = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_size_t] * 2, *[ctypes.c_void_p] * 3)

_COMPILING = threading.Lock()


def _engine(text: str) -> ExecutionEngine:
    """Compile in a thread, since LLVM is deaf to Ctrl-C and can take many seconds."""
    future: Future[ExecutionEngine] = Future()

    def work() -> None:
        try:
            with _COMPILING:
                future.set_result(compiled(text))
        except BaseException as error:
            future.set_exception(error)

    # No daemon, because LLVM crashes if the process ends under it.
    threading.Thread(target=work).start()
    while not future.done():
        wait([future], timeout=0.2)
    return future.result()


class Density:
    """The two callbacks that nutpie needs, `logp` and `expand`, and the `table` that they read.

    A position is a step from the start of `space`. After `whiten`, the step is in units of the
    posterior's spread.
    """

    def __init__(self, model: pm.Model, start: Mapping[str, Array] | Unconstrained) -> None:
        self.space = start if isinstance(start, Unconstrained) else Unconstrained(model, start)
        self.size = self.space.size
        self._compile(model)

    def _compile(self, model: pm.Model) -> None:
        program, everything = Program(), Domain(self.size)
        f, step = program.apply, Node("argument", (), everything, payload="%x", moving=True)
        self._head = program.data([], kind=np.int64)
        self._columns, self._plain = program.data([]), program.data(np.ones(self.size))
        assert self._head.domain
        axes = self._head.domain, everything
        turned = program.product(program.gather(step, self._head), self._columns, axes, left=True)
        x = f("add", f("add", program.data(self.space.start), turned), f("mul", self._plain, step))
        given, places, examples = {}, [], self.space.split(self.space.start)
        for v, own in zip(
            model.free_RVs, self.space.split(np.arange(self.size)).values(), strict=True
        ):
            places.append(program.data(own, not own.ndim, np.int64))
            given[model.rvs_to_values[v]] = program.gather(x, places[-1]), examples[v.name]
        # This is `model.logp()`, without its rewrites, which take longer than the sampling.
        terms = [pm.logp(v, v, warn_rvs=False) for v in model.free_RVs]
        terms += [pm.logp(v, model.rvs_to_values[v], warn_rvs=False) for v in model.observed_RVs]
        terms += [*model.potentials, *self.space.log_slopes.values()]
        wanted = [*model.free_RVs, *(term.sum() if term.ndim else term for term in terms)]
        found, count = lower(program, wanted, given, self.space.backward), len(places)
        values, logp = found[:count], reduce(lambda a, b: f("add", a, b), found[count:])
        slopes, expanded = program.gradient(logp, step), program.number(0)
        for value, place in zip(values, places, strict=True):
            expanded = f("add", expanded, program.scatter(value, place, everything))
        writer = Writer()
        writer.function(
            "@logp(i64 %n, ptr %x, ptr %slopes, ptr %value, ptr %table)",
            {"%slopes": program.put(slopes, everything), "%value": program.put(logp, None)},
            check=f("add", logp, program.total(slopes, everything)),
        )
        writer.function(
            "@expand(i64 %n, i64 %m, ptr %x, ptr %values, ptr %table)",
            {"%values": program.put(expanded, everything)},
            count=True,
        )
        limits.reserve(_COMPILER_MEMORY)
        engine, self._sources = _engine(writer.text), writer.table
        self.logp, self.expand = map(engine.get_function_address, ("logp", "expand"))
        if not (self.logp and self.expand):
            raise Unsupported("LLVM gave no machine code")
        self.table = self._sources.filled()
        self._logp, self._expand = _LOGP(self.logp), _EXPAND(self.expand)

    def _run(
        self, function: Callable[..., int], sizes: int, position: Array, *outputs: Array
    ) -> None:
        arrays = np.ascontiguousarray(position, dtype=float), *outputs, self.table
        function(*[self.size] * sizes, *(array.ctypes.data for array in arrays))
        self.check_memory()

    def check_memory(self) -> None:
        """Raise `MemoryError` if the compiled code was refused some, in any thread."""
        if self.table[STATE] == OUT_OF_MEMORY:
            raise MemoryError("The compiled density got no memory to work in.")

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log density and its gradient."""
        slopes, value = np.zeros(self.size), np.zeros(1)
        self._run(self._logp, 1, position, slopes, value)
        return float(value[0]), slopes

    def values(self, position: Array) -> Array:
        """The variables on their own scales, end to end."""
        values = np.zeros(self.size)
        self._run(self._expand, 2, position, values)
        return values

    def unconstrained(self, position: Array) -> Array:
        """The point of `space` that a position stands for, by NumPy."""
        turned = position[self._head.payload] @ self._columns.payload.reshape(-1, self.size)
        return self.space.start + turned + self._plain.payload * position

    def whiten(self) -> None:
        """Change to coordinates in which the posterior is about a standard normal."""
        columns = np.ascontiguousarray(self._whitening().T)
        assert self._head.domain
        self._head.domain.root.size, self._head.payload = len(columns), np.arange(len(columns))
        self._columns.payload = columns
        self._plain.payload[: len(columns)] = 0.0
        self.table = self._sources.filled()

    def _bend(self, direction: Array) -> Array:
        """Minus the Hessian at the start, times a direction."""
        step = 1e-5 / (np.abs(direction).max() or 1.0)
        ahead, behind = (self(s * direction)[1] for s in (step, -step))
        return np.nan_to_num((behind - ahead) / (2 * step))

    def _whitening(self) -> Array:
        """Columns that map the first standard normal coordinates to the posterior's spread.

        With many effects, only the top-level parameters get a column, which carries the effects
        along with them. The other coordinates are left as they are.
        """
        size = self.size
        count = size if size <= _MOST_DENSE else self.space.top
        axes = np.eye(size, count)
        bends = np.array([self._bend(axis) for axis in axes.T]).reshape(count, size).T
        if count < size:

            def among_effects(v: Array) -> Array:
                return self._bend(np.concatenate([np.zeros(count), v]))[count:]

            operator = LinearOperator((size - count,) * 2, among_effects, dtype=float)
            for k in range(count):
                axes[count:, k] = -cg(operator, bends[count:, k], rtol=1e-4, maxiter=200)[0]
        curvature = np.nan_to_num(axes.T @ bends)
        scale = 1 / np.sqrt(np.maximum(np.abs(curvature.diagonal()), _LEAST_CURVATURE))
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * np.outer(scale, scale))
        # No direction may be wider than the priors allow, however flat it is at this point.
        floor = _LEAST_CURVATURE * (scale**2 @ vectors**2)
        root = (vectors / np.sqrt(np.maximum(np.abs(values), floor))) @ vectors.T
        return np.nan_to_num(axes) @ (scale[:, None] * root)
