"""One way to run many jobs: here, on this machine's cores, or on a Dask cluster.

A job's result depends only on its item, so it is the same wherever it runs. `workers` is a number
of cores, a Dask client or a scheduler's address. With None, all cores are used once the first jobs
show that starting them will pay.
"""

from __future__ import annotations

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar

import numpy as np

from bayes_psem import families, limits, progress
from bayes_psem.errors import PsemError, PsemWarning, SpecError, whole

if TYPE_CHECKING:
    from distributed import Client
    from threadpoolctl import ThreadpoolController

Workers: TypeAlias = "int | str | Client | None"
Item = TypeVar("Item")
Out = TypeVar("Out")

_WORTH_IT = 6.0
"""Seconds of work left at which starting other processes pays."""
_PATIENCE = 5
_inside = False


@dataclass(frozen=True)
class Failure:
    """A replicate that gave no result."""

    reason: str


def available_cores() -> int:
    """The cores that this process may use."""
    from joblib import cpu_count

    return int(cpu_count())


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS has to be loaded to be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def threads_for(work: float) -> AbstractContextManager[object]:
    """For factorisations of this many multiplications.

    On a busy machine, threads that wait for each other make middling ones a hundred times as slow.
    Large ones go to SciPy. Where NumPy has a BLAS of its own, its idle threads would slow those.
    """
    if work < 1e4:
        return nullcontext()
    files = [library.filepath for library in _libraries().lib_controllers]
    chosen = [path for path in files if work < 2e8 or "numpy" in Path(path).parent.name]
    return _libraries().select(filepath=chosen).limit(limits=1)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Also keeps a job from starting workers of its own."""
    global _inside
    before, _inside = _inside, True
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _inside = before


def _batch(
    job: Callable[[Item], Out], added: Sequence[type[families.Family]], items: Sequence[Item]
) -> list[Out]:
    for family in added:
        families.register_family(family)
    with _one_thread():
        return [*map(job, items)]


def _unpickled_batch(pickled: bytes, items: Sequence[Item]) -> list[object]:
    import cloudpickle

    job, added = cloudpickle.loads(pickled)
    return _batch(job, added, items)


def _split(items: Sequence[Item], workers: int) -> list[Sequence[Item]]:
    size = max(1, min(len(items) // (8 * workers), 200))
    return [items[i : i + size] for i in range(0, len(items), size)]


def _on_cores(job: Callable[[Item], Out], items: Sequence[Item], cores: int) -> Iterator[list[Out]]:
    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=1):
        added = families.registered()
        batches = (delayed(_batch)(job, added, part) for part in _split(items, cores))
        yield from Parallel(cores, return_as="generator", batch_size=1, max_nbytes=None)(batches)


@contextmanager
def connected(workers: Workers) -> Iterator[int | Client | None]:
    """`workers`, checked, with an address turned into a client for as long as it is needed."""
    if not isinstance(workers, str):
        counted = workers is not None and not hasattr(workers, "submit")
        yield whole("workers", workers) if counted else workers
        return
    try:
        from distributed import Client
    except ImportError:
        raise SpecError("A scheduler needs Dask. In a clone, run: pip install '.[dask]'") from None
    try:
        client = Client(workers, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecError(
            f"Cannot reach a Dask scheduler at '{workers}': {str(error).splitlines()[0]}"
        ) from None
    with client:
        yield client


def _on_cluster(
    job: Callable[[Item], Out], items: Sequence[Item], client: Client
) -> Iterator[list[Out]]:
    import cloudpickle
    from distributed import KilledWorker

    try:
        client.wait_for_workers(1, timeout=2 * _PATIENCE)
    except TimeoutError:
        raise SpecError(
            "The Dask scheduler has no workers. Start some with 'dask worker'."
        ) from None
    # A task, unlike scattered data, is made again if the worker that holds it is lost.
    pickled = client.submit(bytes, cloudpickle.dumps((job, families.registered())), pure=False)
    parts = _split(items, max(len(client.nthreads()), 4))
    futures = [client.submit(_unpickled_batch, pickled, part, pure=False) for part in parts]
    try:
        for future in futures:
            yield future.result()
    except (ImportError, KilledWorker) as error:
        raise SpecError(
            f"A Dask worker failed. Each needs this version of bayes_psem. {error}"
        ) from None
    finally:
        client.cancel([pickled, *futures])


def _here_first(
    job: Callable[[Item], Out], items: Sequence[Item], may_spread: bool
) -> Iterator[list[Out]]:
    began = time.perf_counter()
    for done, item in enumerate(items):
        # The first job may spend its time on imports, so it is not timed.
        began, left = time.perf_counter() if done == 1 else began, len(items) - done
        taken = time.perf_counter() - began
        if may_spread and done > 1 < left and taken > 0.5 and taken / (done - 1) * left > _WORTH_IT:
            if (cores := available_cores()) > 1:
                yield from _on_cores(job, items[done:], min(cores, left))
                return
            may_spread = False
        yield [job(item)]


def run(
    job: Callable[[Item], Out],
    items: Sequence[Item],
    workers: Workers = None,
    title: str = "jobs",
    alone: bool = False,
) -> list[Out]:
    """The job's result for each item, in order, as a task with this `title`.

    With `alone`, jobs get one thread here as they do elsewhere, so that not even rounding differs.
    """
    found: list[Out] = []
    nested = _inside
    with (
        connected(workers) as pool,
        progress.task(title, len(items)) as task,
        _one_thread() if alone else nullcontext(),
    ):
        if hasattr(pool, "submit"):
            parts = _on_cluster(job, items, pool)
        elif pool in (None, 1) or len(items) < 2:
            parts = _here_first(job, items, pool is None and not nested)
        else:
            parts = _on_cores(job, items, pool)
        for part in parts:
            found += part
            task.done = len(found)
    return found


@dataclass(frozen=True)
class _Replicate(Generic[Out]):
    job: Callable[[np.random.Generator], Out]
    seed: int

    def __call__(self, number: int) -> Out | Failure:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", PsemWarning)
            try:
                return self.job(np.random.default_rng([self.seed, number]))
            except (PsemError, np.linalg.LinAlgError) as error:
                return Failure(str(error).splitlines()[-1])


def replicate(
    job: Callable[[np.random.Generator], Out],
    count: int,
    seed: int,
    workers: Workers,
    title: str,
) -> list[Out | Failure]:
    """`count` results or `Failure`s, each from a random stream of its own."""
    limits.check_memory(50 * count, f"{count:,} replicates", "Ask for fewer.")
    return run(_Replicate(job, seed), range(count), workers, title, alone=True)


def explain(found: Sequence[object], what: str = "replicates") -> list[str]:
    """A sentence on the failures among some results, if there are any."""
    reasons = Counter(one.reason for one in found if isinstance(one, Failure))
    if not reasons:
        return []
    common = " ".join(f"({count:,}) {reason}" for reason, count in reasons.most_common(3))
    return [f"{reasons.total():,} of {len(found):,} {what} failed and are left out. {common}"]
