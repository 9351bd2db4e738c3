"""Sample districts one after another, or side by side where there are cores to spare."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

from bayes_psem import progress
from bayes_psem.bayes.compat import convergence
from bayes_psem.bayes.samplers.diagnostics import LEAST_ESS, MOST_R_HAT
from bayes_psem.bayes.samplers.nuts import Run
from bayes_psem.bayes.samplers.reference import as_draws
from bayes_psem.bayes.samplers.sampled import STATS, Sampled, Trace
from bayes_psem.bayes.samplers.self_check import Mismatch, SelfCheck
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.bayes.samplers.through_pymc import sample_with
from bayes_psem.bayes.submodels import hidden, nested
from bayes_psem.bayes.submodels.builder import Builder
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.bayes.submodels.symbolic import double_precision
from bayes_psem.bayes.submodels.tabulated import Tabulated, tabulate
from bayes_psem.bayes.submodels.typical import typical_point
from bayes_psem.bayes.unconstrained import Unconstrained
from bayes_psem.compiler.district import District
from bayes_psem.errors import FitError, SpecError, listed
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array
from bayes_psem.parallel import threads_for
from bayes_psem.seeds import stream

SAFER = (0.95, 0.99)
"""The acceptance rates at which a district that diverged is sampled again."""

_MANY_LEVELS = 20
"""In simulated counts and binary data, steps for a rate of 0.8 diverged only with 8 or fewer."""

THIN = 4
_CHEAP = 5e8
"""Steps times rows, which take up to about half a minute."""

_IN_PYMC = {name: name for name in ("target_accept", "max_treedepth")}
_IN_PYMC["maxdepth"] = "max_treedepth"
"""The options that PyMC's sampler takes over from another."""


def _reason(error: BaseException) -> str:
    """An exception as a clause."""
    first = next(iter(str(error).strip().splitlines()), "").rstrip(".")[:200]
    own = type(error).__module__.startswith("bayes_psem.")
    return first if own else f"{type(error).__name__}: {first}".rstrip(": ")


def _off_zero(plan: Plan, typical: Optimum) -> Array:
    """A smooth's estimated deviation can be all but zero, where its log is no place to start."""
    theta = typical.theta.copy()
    for smooth in (s for s in plan.district.smooths if plan.district.source[s.sd] >= 0):
        least = plan.start.units[smooth.channel] / np.sqrt(plan.district.rows.count)
        theta[smooth.sd] = max(theta[smooth.sd], least)
    return theta


def _may_funnel(district: District, tiers: Sequence[nested.Tier]) -> bool:
    """Whether a variance may be loose enough to need small steps.

    That of a response's only random intercept is not, if it has many levels.
    """
    sampled = [t for k, t in enumerate(district.random) if all(tier.term != k for tier in tiers)]
    owners = [district.channels[e.channel].owner for term in sampled for e in term.effects]
    plain = all(
        len(term.effects) == 1
        and not (term.structure or term.effects[0].column.pieces or district.hidden)
        and np.bincount(term.stratum).min() >= _MANY_LEVELS
        for term in sampled
    )
    return bool(district.smooths) or not plain or len(set(owners)) < len(owners)


class Job:
    """One district's sampling, with its further tries and its fallback to PyMC's own sampler."""

    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.settings, self.name = plan, settings, plan.district.name
        self._typical, self._tiers = typical_point(plan), nested.hierarchy(plan.district)
        self._built = hidden.in_form(plan, self._typical)
        self._rng = stream(settings.seed, self.name)
        self._tried: list[tuple[float, Sampled]] = []
        self._notes: list[str] = []
        self._curved = any(margin.curve for margin in plan.district.margins)
        self._thin = 1
        hard = self._curved or _may_funnel(plan.district, self._tiers)
        self._sampler, self._options, self._fallback = settings.sampler, settings.options, ""
        self._accept = self._options.get("target_accept", 0.9 if hard else 0.8)
        self.run: Run | None = None
        self._build(tabulate(plan, self._typical))

    def _build(self, table: Tabulated | None) -> None:
        """Make the model, and for nutpie its compiled density."""
        plan, typical, self._table = self.plan, self._typical, table
        how = self._built, typical, self._tiers
        self._model = Builder(pm.Model(model=None), *how, whitened=True, table=table).build()
        if not self._model.free_RVs:
            return
        self._space = Unconstrained(self._model, plan.values(_off_zero(plan, typical)))
        self._check = SelfCheck(self._built, self._tiers, self._space, table)
        if not self._check.can_start():
            raise FitError(f"No starting point was found for '{self.name}'. {typical.failure}")
        if self._sampler == "nutpie":
            with self._or_fall_back():
                from bayes_psem.bayes.density import Density

                self._density = Density(self._model, self._space)
                with np.errstate(all="ignore"):
                    self._density.whiten()
                self._check.before(self._density)

    @property
    def factorises(self) -> bool:
        """Whether each chain factors a correlation matrix, and so needs a core to itself."""
        return bool(self.plan.district.structures) and not self._table

    @contextmanager
    def _or_fall_back(self) -> Iterator[None]:
        """Whatever goes wrong inside, try without a table, and then with PyMC's sampler."""
        try:
            yield
        except Exception as error:
            if self.run:
                self.run.cancel()
            if self._table and isinstance(error, Mismatch):
                self._notes.append(
                    f"The table of the correlation in '{self.name}' did not serve ({error}), so "
                    "it was sampled without one, which is slower."
                )
                self.run, self._tried = None, []
                self._build(None)
                return
            if self._sampler == "pymc":
                raise self._failure(error) from error
            given, self._fallback = self._options, _reason(error)
            self._options = {_IN_PYMC[key]: given[key] for key in given if key in _IN_PYMC}
            unused = [key for key in given if key not in _IN_PYMC]
            self._notes.append(
                f"'{self.name}' could not be sampled with {self._sampler} ({self._fallback}), so "
                "PyMC's own sampler took over, which is slower."
                + f" It does not use {listed(unused)}."
                * bool(unused)
            )
            self._sampler, self.run, self._tried = "pymc", None, []

    def _failure(self, error: Exception) -> Exception:
        if isinstance(error, MemoryError):
            return error
        if self._fallback:
            return FitError(
                f"Sampling '{self.name}' failed with {self.settings.sampler} ({self._fallback}), "
                f"and with nuts_sampler='pymc' too ({_reason(error)})."
            )
        if isinstance(error, TypeError | ValueError) and self._options:
            return SpecError(f"pm.sample does not accept these options: {error}")
        return FitError(f"Sampling '{self.name}' failed: {_reason(error)}.")

    def begin(self, cores: int) -> None:
        """Start the chains, if they can run in the background."""
        self._cores, self._seed = cores, int(self._rng.integers(2**31))
        if self._sampler == "nutpie" and self._model.free_RVs:
            with self._or_fall_back():
                self.run = Run(self._density, self._seed, cores, self._asked())

    def _asked(self) -> dict[str, Any]:
        s = self.settings
        sizes = {"draws": s.draws * self._thin, "tune": s.tune, "chains": s.chains}
        return sizes | dict(self._options) | {"target_accept": self._accept}

    def poll(self) -> Sampled | None:
        """The draws, once the last try has ended."""
        trace, doubt = None, ""
        if self._sampler == "nutpie" and self._model.free_RVs and not self.run:
            self.begin(self._cores)
        with self._or_fall_back():
            trace, doubt = self._checked(self.run.result(0.05) if self.run else self._with_pymc())
        if trace is None:
            return None
        sampled = replace(self._sampled(*trace), fallback=self._fallback, doubt=doubt)
        self._tried.append((self._accept, sampled))
        if sampled.divergences and (safer := [rate for rate in SAFER if rate > self._accept]):
            self._accept = safer[0]
        elif self._thin == 1 and self._crawls(sampled):
            self._thin, self._tried = THIN, []
            self._notes.append(
                f"'{self.name}' mixed slowly, so it was sampled again with chains {THIN} times as "
                "long, which were thinned."
            )
        else:
            return self._best()
        self.begin(self._cores)
        return None

    def _checked(self, trace: Trace | None) -> tuple[Trace | None, str]:
        """The trace, and what is wrong with it if no other sampler is left to try."""
        if trace is not None and self._model.free_RVs:
            try:
                self._check.after(trace[0], trace[1]["lp"])
            except Mismatch as mismatch:
                if self._sampler != "pymc" or self._table:
                    raise
                return trace, str(mismatch)
        return trace, ""

    def _crawls(self, sampled: Sampled) -> bool:
        """Whether it needs longer chains, and can have them.

        A curve's parameters, which can lie along a bent ridge, get them at any cost. The cost is
        counted in steps and not in seconds, so that a seed gives the same draws on a busy machine.
        """
        work = np.sum(sampled.stats["n_steps"]) * len(self.plan.district.table)
        cheap = len(sampled.draws) >= 5 * LEAST_ESS and work < _CHEAP and not self.factorises
        if not (self._curved or cheap) or self.settings.draws < 500 or sampled.divergences:
            return False
        found = np.array([convergence(sampled.by_chain(x)) for x in sampled.draws.theta.T])
        few = self._curved and np.any(found[:, :2] < LEAST_ESS)
        return bool(few or np.any(found[:, 2] > MOST_R_HAT))

    def _best(self) -> Sampled:
        accept, best = min(self._tried[::-1], key=lambda tried: tried[1].divergences)
        if len(self._tried) > 1:
            first = self._tried[0][1].divergences
            self._notes.append(
                f"'{self.name}' had {first} divergence{'s' * (first > 1)}, so it was sampled again "
                f"with smaller steps. The draws kept have target_accept={accept} and "
                f"{best.divergences} divergence{'s' * (best.divergences != 1)}."
            )
        return replace(best, notes=(*self._notes, *hidden.doubts(self._built.district, best.draws)))

    def _with_pymc(self) -> Trace:
        if not self._model.free_RVs:
            shape = self.settings.chains, self.settings.draws * self._thin
            return {}, {name: np.zeros(shape, dtype=bool) for name in STATS}
        start = self._space.split(self._space.values(self._space.start)[0])
        # A process in which JAX has run cannot be forked.
        cores = self._cores if self.settings.sampler in ("nutpie", "pymc") else 1
        return sample_with(self._sampler, self._model, start, self._seed, cores, self._asked())

    def _sampled(self, values: Mapping[str, Array], stats: dict[str, Array]) -> Sampled:
        plan, count = self.plan, self.settings.chains * self.settings.draws
        if (thin := self._thin) > 1:
            values = {name: drawn[::thin] for name, drawn in values.items()}
            diverging: Any = stats["diverging"].reshape(self.settings.chains, -1, thin).any(axis=-1)
            stats = {name: x[:, ::thin] for name, x in stats.items()} | {"diverging": diverging}
        draws = as_draws(plan, values, count)
        if self._tiers:
            nested.restore(draws, self._tiers, self._rng)
        return Sampled(draws, stats, (), {node: values[n] for node, (n, _) in plan.gaps.items()})


def sample_districts(
    plans: Sequence[Plan],
    settings: Settings,
    cores: int,
    finished: Callable[[Plan, Sampled], None],
) -> None:
    """Call `finished` with each district's draws as soon as they exist."""
    width, waiting = max(1, cores // settings.chains), deque(plans)
    running: list[Job] = []
    ready: Job | None = None
    each, ended = settings.chains * (settings.draws + settings.tune), 0
    with double_precision(), ExitStack() as stack, progress.task("", each * len(plans)) as task:
        try:
            while waiting or ready or running:
                if ready and len(running) < width:
                    if ready.factorises:
                        stack.enter_context(threadpool_limits(1))
                    ready.begin(min(cores, settings.chains))
                    running, ready = [*running, ready], None
                    continue
                task.title = "sampling " + ", ".join(job.name for job in running)
                for job in list(running):
                    if (sampled := job.poll()) is not None:
                        running.remove(job)
                        finished(job.plan, sampled)
                        ended += each
                task.done = ended + sum(min(j.run.drawn, each - 1) for j in running if j.run)
                if waiting and not ready:
                    # The next district is built and compiled while this one's chains run.
                    district = waiting[0].district
                    with progress.task(f"preparing {district.name}"), threads_for(district.work):
                        ready = Job(waiting.popleft(), settings)
        except BaseException:
            for job in running:
                if job.run and (trace := _last_look(job)) is not None:
                    finished(job.plan, trace)
            raise


def _last_look(job: Job) -> Sampled | None:
    """A district's draws if its chains have just ended cleanly; otherwise stop them."""
    sampled = None
    try:
        sampled = job.poll()
    except FitError:
        return None
    if sampled is None and job.run:
        job.run.cancel()
    return sampled
