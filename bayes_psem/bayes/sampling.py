"""Sample districts one after another, or side by side where there are cores to spare."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from bayes_psem.bayes import nested
from bayes_psem.bayes.compat import convergence
from bayes_psem.bayes.density import Density
from bayes_psem.bayes.diagnostics import LEAST_ESS, MOST_R_HAT
from bayes_psem.bayes.nuts import STATS, Run
from bayes_psem.bayes.plan import Plan
from bayes_psem.bayes.sampled import Sampled
from bayes_psem.bayes.settings import Settings
from bayes_psem.bayes.submodel import Builder, typical_point
from bayes_psem.effects.draws import Draws
from bayes_psem.errors import FitError, SpecError, printable
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array
from bayes_psem.parallel import progress
from bayes_psem.seeds import stream

SAFER = (0.95, 0.99)
"""The acceptance rates at which a district that diverged is sampled again."""

THIN = 4

Trace = tuple[Mapping[str, Array], dict[str, Array]]


def _off_zero(plan: Plan, typical: Optimum) -> Array:
    """A smooth's estimated deviation can be all but zero, where its log is no place to start."""
    theta = typical.theta.copy()
    for smooth in (s for s in plan.district.smooths if plan.district.source[s.sd] >= 0):
        least = plan.start.units[smooth.channel] / np.sqrt(plan.district.n_obs)
        theta[smooth.sd] = max(theta[smooth.sd], least)
    return theta


class Job:
    """One district's sampling, with its second and third tries."""

    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.settings, self.name = plan, settings, plan.district.name
        typical, self._tiers = typical_point(plan), nested.hierarchy(plan.district)
        self._model = Builder(
            pm.Model(model=None), plan, typical, self._tiers, whitened=True
        ).build()
        self._start = plan.values(_off_zero(plan, typical))
        self._rng = stream(settings.seed, self.name)
        self._tried: list[tuple[float, Sampled]] = []
        self._notes: list[str] = []
        self._curved = curved = any(margin.curve for margin in plan.district.margins)
        self._thin = 1
        funnel = len(plan.district.random) > len(self._tiers) or bool(plan.district.smooths)
        self._accept = settings.options.get("target_accept", 0.9 if curved or funnel else 0.8)
        self._density = None
        if settings.sampler == "nutpie" and self._model.free_RVs:
            self._density = Density(self._model, self._start)
            if not np.isfinite(self._density(np.zeros(self._density.size))[0]):
                raise FitError(f"No starting point was found for '{self.name}'. {typical.failure}")
            self._density.whiten()
        self.run: Run | None = None

    def begin(self, cores: int) -> None:
        """Start the chains."""
        s, self._cores = self.settings, cores
        self._options = {
            "draws": s.draws * self._thin,
            "tune": s.tune,
            "chains": s.chains,
            **s.options,
        }
        self._options["target_accept"] = self._accept
        self._seed = int(self._rng.integers(2**31))
        if self._density is not None:
            self.run = Run(self._density, self._seed, cores, self._options)

    def poll(self) -> Sampled | None:
        """The draws, once the last try has ended."""
        trace = self.run.result(0.05) if self.run else self._with_pymc()
        if trace is None:
            return None
        sampled = self._sampled(*trace)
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

    def _crawls(self, sampled: Sampled) -> bool:
        """Whether a curve's parameters, which can lie along a bent ridge, need longer chains."""
        if not self._curved or self.settings.draws < 500 or sampled.divergences:
            return False
        found = np.array([convergence(sampled.by_chain(x)) for x in sampled.draws.theta.T])
        return bool(np.any(found[:, 2] > MOST_R_HAT) or np.any(found[:, :2] < LEAST_ESS))

    def _best(self) -> Sampled:
        accept, best = min(self._tried[::-1], key=lambda tried: tried[1].divergences)
        if len(self._tried) > 1:
            first = self._tried[0][1].divergences
            self._notes.append(
                f"'{self.name}' had {first} divergence{'s' * (first > 1)}, so it was sampled again "
                f"with smaller steps. The draws kept have target_accept={accept} and "
                f"{best.divergences}."
            )
        return replace(best, notes=tuple(self._notes))

    def _with_pymc(self) -> Trace:
        shape = self.settings.chains, self.settings.draws * self._thin
        if not self._model.free_RVs:
            return {}, {name: np.zeros(shape, dtype=bool) for name in STATS}
        start = {v.name: self._start[v.name] for v in self._model.free_RVs if v.name in self._start}
        for node, (name, _) in self.plan.gaps.items():
            start[name] = self.plan.district.table.values[node][self.plan.district.gaps[node]]
        try:
            trace = pm.sample(
                model=self._model, cores=self._cores, random_seed=self._seed, initvals=start,
                nuts_sampler="pymc", progressbar=False, compute_convergence_checks=False,
                **self._options,
            )  # fmt: skip
        except (TypeError, ValueError) as error:
            raise SpecError(f"pm.sample does not accept these options: {error}") from None
        except pm.exceptions.SamplingError as error:
            raise FitError(f"Sampling '{self.name}' failed: {str(error).splitlines()[0]}") from None
        if trace.sample_stats["diverging"].shape != shape:
            raise KeyboardInterrupt  # which pm.sample caught
        drawn = {name: v.values.reshape(-1, *v.shape[2:]) for name, v in trace.posterior.items()}
        return drawn, {name: trace.sample_stats[name].values for name in STATS}

    def _sampled(self, values: Mapping[str, Array], stats: dict[str, Array]) -> Sampled:
        plan, count = self.plan, self.settings.chains * self.settings.draws
        if (thin := self._thin) > 1:
            values = {name: drawn[::thin] for name, drawn in values.items()}
            diverging: Any = stats["diverging"].reshape(self.settings.chains, -1, thin).any(axis=-1)
            stats = {name: x[:, ::thin] for name, x in stats.items()} | {"diverging": diverging}
        effects = [
            t.uncentre(np.stack([values.get(n, np.zeros((count, len(t.levels)))) for n in own], -1))
            for t, own in zip(plan.district.random, plan.centred_effects, strict=True)
        ]
        draws = Draws(plan.district.complete, plan.theta(values, (count,)), effects)
        for term, z in zip(plan.district.random, effects, strict=True):
            if term.structure:
                sd = draws.theta[:, term.sd[term.stratum, 0]]
                z[..., 0] = sd * term.structure.colour(
                    term.structure.values(draws.theta), z[..., 0]
                )
        if self._tiers:
            nested.restore(draws, self._tiers, self._rng)
        return Sampled(draws, stats, (), {node: values[n] for node, (n, _) in plan.gaps.items()})


def sample_districts(
    plans: Sequence[Plan],
    settings: Settings,
    cores: int,
    progressbar: bool,
    finished: Callable[[Plan, Sampled], None],
) -> None:
    """Call `finished` with each district's draws as soon as they exist."""
    width, total = (
        max(1, cores // settings.chains),
        settings.chains * (settings.draws + settings.tune),
    )
    waiting = deque(plans)
    running: list[Job] = []
    ready: Job | None = None
    with progress(progressbar) as bar:
        names = [plan.district.name for plan in plans]
        tasks = {n: bar.add_task(printable(n)[:40], total=total, start=False) for n in names}
        try:
            while waiting or ready or running:
                if ready and len(running) < width:
                    ready.begin(min(cores, settings.chains))
                    running, ready = [*running, ready], None
                    continue
                for job in list(running):
                    if (sampled := job.poll()) is not None:
                        running.remove(job)
                        finished(job.plan, sampled)
                    done = total if sampled else min(job.run.drawn if job.run else 0, total - 1)
                    bar.update(tasks[job.name], completed=done)
                if waiting and not ready:
                    # The next district is built and compiled while this one's chains run.
                    bar.start_task(tasks[waiting[0].district.name])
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
    except (FitError, ValueError):
        return None
    if sampled is None and job.run:
        job.run.cancel()
    return sampled
